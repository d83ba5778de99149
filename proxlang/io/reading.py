"""From a path to stored numbers: finding the file or the frames, and choosing the reader."""

import glob
import os
import re
from pathlib import Path

import numpy as np

from proxlang.errors import suggestion
from proxlang.io.arrays import read_mat, read_numpy
from proxlang.io.flow import FLO_TAG, read_flo
from proxlang.io.netpbm import read_netpbm
from proxlang.io.nifti import read_nifti
from proxlang.io.pictures import PILLOW_FORMATS, read_picture
from proxlang.io.pixels import stack_frames
from proxlang.io.stored import Declared, Stored
from proxlang.io.tables import read_table
from proxlang.io.tiff import read_tiff

_TABLES = (".csv", ".tsv", ".txt", ".dat")
_PICTURES = (*PILLOW_FORMATS, ".gif", ".tif", ".tiff", ".pbm", ".pgm", ".ppm", ".pnm", ".pfm", ".flo")
_KNOWN = (*_PICTURES, ".npy", ".npz", ".mat", ".nii", ".nii.gz", *_TABLES)
_PICTURE_START = re.compile(rb"\x89PNG|\xff\xd8\xff|GIF8[79]a|BM....\0\0\0\0|RIFF....WEBP", re.DOTALL)


def suffix_of(path: Path) -> str:
    return ".nii.gz" if path.name.lower().endswith(".nii.gz") else path.suffix.lower()


def read_source(source: str, declared: Declared) -> Stored:
    """Read a file, FILE:ENTRY, a folder of frames or a pattern of frames."""
    if not source:
        raise ValueError("the file name is empty")
    source = os.path.expanduser(source)
    path = Path(source)
    if path.is_dir():
        return _read_frames(_frames_in(path), declared)
    if path.exists():
        return _read_file(path, None, declared)
    container, _, key = source.rpartition(":")
    if os.path.isfile(container) and suffix_of(Path(container)) in (".npz", ".mat", *_TABLES):
        return _read_file(Path(container), key, declared)
    if re.search(r"[*?[]", source):
        matches = [Path(match) for match in glob.glob(source) if os.path.isfile(match)]
        if not matches:
            raise ValueError("no file matches")
        return _read_frames(matches, declared)
    raise ValueError(f"no such file{suggestion(path.name, os.listdir(path.parent) if path.parent.is_dir() else [])}")


def _read_file(path: Path, key: str | None, declared: Declared) -> Stored:
    """The first bytes decide where they can, since pictures often carry the wrong extension."""
    if not path.is_file():
        raise ValueError("it is not a regular file")
    with path.open("rb") as file:
        start = file.read(12)
    suffix = suffix_of(path)
    if not start:
        raise ValueError("the file is empty")
    if _PICTURE_START.match(start):
        return read_picture(path)
    if start.startswith((b"II*\0", b"MM\0*", b"II+\0", b"MM\0+")):
        return read_tiff(path, declared)
    if start.startswith(b"\x93NUMPY") or (suffix == ".npz" and start.startswith(b"PK")):
        return read_numpy(path, key, declared.name, declared.in_parts and start.startswith(b"\x93"))
    if suffix in _TABLES:
        return read_table(path, key, declared)
    if re.match(rb"P[1-6Ff][\s#]", start):
        return read_netpbm(path)
    if start.startswith(FLO_TAG):
        return read_flo(path)
    if suffix == ".mat":
        return read_mat(path, key, declared.name)
    if suffix in (".nii", ".nii.gz"):
        return read_nifti(path)
    if suffix in (".pkl", ".pickle") or re.match(rb"\x80[\x02-\x05]", start):
        raise ValueError("it is a pickle, and those are never loaded; save the array with numpy.save")
    if suffix in _KNOWN:
        raise ValueError(f"it is damaged, or not a {suffix} file")
    raise ValueError(f"its format is not one of {' '.join(_KNOWN)}")


def _frames_in(folder: Path) -> list[Path]:
    files = [path for path in folder.iterdir() if path.is_file() and not path.name.startswith(".")]
    frames = [path for path in files if suffix_of(path) in (*_PICTURES, ".npy")]
    suffixes = sorted({suffix_of(path).replace("jpeg", "jpg").replace("tiff", "tif") for path in frames})
    if not frames:
        raise ValueError("it is a folder with no pictures in it")
    if len(suffixes) > 1:
        raise ValueError(
            f"the folder mixes {' and '.join(suffixes)}; give a pattern such as '{folder}/*{suffixes[-1]}'"
        )
    return frames


def files_of(source: str) -> list[Path]:
    """The readable kinds of file in a folder, or all that match a pattern, in natural order."""
    if os.path.isdir(source):
        found = [path for path in Path(source).iterdir() if suffix_of(path) in _KNOWN and path.name[0] != "."]
    else:
        found = [Path(match) for match in glob.glob(source)]
    return sorted((path for path in found if not path.is_dir()), key=_natural_order)


def _natural_order(path: Path) -> tuple[list[int | str], str]:
    """frame2 comes before frame10."""
    parts = re.split(r"([0-9]+)", str(path).casefold())
    return [int(part) if index % 2 else part for index, part in enumerate(parts)], str(path)


def _read_frames(paths: list[Path], declared: Declared) -> Stored:
    paths = sorted(paths, key=_natural_order)
    frames = []
    for path in paths:
        try:
            frames.append(_read_file(path, None, declared))
        except Exception as error:
            raise ValueError(f"{path.name}: {cause_of(error)}") from error
        if not isinstance(frames[-1].array, np.ndarray) or frames[-1].nifti_header is not None:
            raise ValueError(f"{path.name} is not a picture or a dense array, so it cannot be a frame")
    return stack_frames(frames, [path.name for path in paths])


def cause_of(error: Exception) -> str:
    """A failed read or write in one line."""
    if isinstance(error, MemoryError):
        return "it does not fit in memory"
    if isinstance(error, OSError) and error.strerror:
        return error.strerror
    message = " ".join(str(error).split()) or type(error).__name__
    return message if isinstance(error, ValueError | OSError) else f"it is damaged ({message})"
