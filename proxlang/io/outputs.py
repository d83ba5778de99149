"""Writing results, in the format that the file's extension names."""

import os
from collections.abc import Iterable, Iterator, Mapping
from contextlib import contextmanager
from pathlib import Path
from typing import BinaryIO

import numpy as np

from proxlang.errors import InputError
from proxlang.io.arrays import write_mat
from proxlang.io.atomic import check_writable, replacing
from proxlang.io.flow import flow_colours, write_flo
from proxlang.io.levels import in_input_type, to_levels
from proxlang.io.netpbm import write_netpbm, write_pfm
from proxlang.io.nifti import file_order, write_nifti
from proxlang.io.pictures import PILLOW_FORMATS, write_picture
from proxlang.io.reading import cause_of, suffix_of
from proxlang.io.stored import Array, Origin, describe_shape
from proxlang.io.tables import write_table
from proxlang.io.tiff import write_tiff

Origins = Mapping[str, Origin] | Iterable[Origin]

# Formats of one plane, with the channel counts that each takes. Two channels are a flow field.
_PLANES = dict.fromkeys(PILLOW_FORMATS, (1, 2, 3)) | {
    ".png": (1, 2, 3, 4),
    ".pgm": (1,),
    ".ppm": (1, 2, 3),
    ".pfm": (1, 3),
    ".flo": (2,),
}
_LONGEST_SIDE = {".jpg": 65500, ".jpeg": 65500, ".webp": 16383}
_SIXTEEN_BITS = (".png", ".pgm", ".ppm")
_TIFF = (".tif", ".tiff")
_NIFTI = (".nii", ".nii.gz")
_TABLES = {".csv": ",", ".tsv": "\t", ".txt": " "}
_FORMATS = (*_PLANES, *_TIFF, ".npy", ".npz", ".mat", *_NIFTI, *_TABLES)


def check_output(
    path: str | os.PathLike[str],
    axes: tuple[str, ...] | None = None,
    shape: tuple[int, ...] | None = None,
    origins: Origins = (),
) -> None:
    """Raise InputError unless the path can be written, and its format holds a result with these axes and shape."""
    target = Path(path).expanduser()
    with _reporting(path):
        if os.fspath(path).endswith(("/", os.sep)):
            raise ValueError("it names a folder")
        check_writable(target)
        suffix = suffix_of(target)
        if suffix not in _FORMATS:
            raise ValueError(f"its extension must be one of {' '.join(_FORMATS)}")
        if axes is not None and shape is not None:
            _check_shape(suffix, tuple(axes), tuple(shape), _grid(_listed(origins)))


def write_result(
    path: str | os.PathLike[str], array: Array, axes: tuple[str, ...], origins: Origins = (), name: str = "result"
) -> None:
    """Write the file whole or not at all. `name` labels the array in .npz and .mat."""
    array, inputs, target = np.asarray(array), _listed(origins), Path(path).expanduser()
    check_output(path, axes, array.shape, inputs)
    suffix = suffix_of(target)
    with _reporting(path), replacing(target) as file:
        if suffix == ".npy":
            np.save(file, array, allow_pickle=False)
        elif suffix == ".npz":
            _write_npz(file, array, name)
        elif suffix == ".mat":
            write_mat(file, array, name)
        elif suffix in _TABLES:
            write_table(file, array.squeeze() if array.ndim > 2 else array, _TABLES[suffix])
        elif suffix in _NIFTI:
            _write_volume(file, array, tuple(axes), inputs, target)
        else:
            _write_pixels(file, array, tuple(axes), inputs, target)


@contextmanager
def _reporting(path: str | os.PathLike[str]) -> Iterator[None]:
    try:
        yield
    except (OSError, ValueError, MemoryError) as error:
        raise InputError(f"cannot write '{os.fspath(path)}': {cause_of(error)}") from None


def _listed(origins: Origins) -> list[Origin]:
    return list(origins.values() if isinstance(origins, Mapping) else origins)


def _grid(origins: list[Origin]) -> tuple[str, ...]:
    return origins[0].grid if origins else ("t", "z", "y", "x")


def _channels_last(array: Array, axes: tuple[str, ...], grid: tuple[str, ...]) -> tuple[Array, bool]:
    """The array as (*frames, rows, columns[, channels]), and whether it has channels."""
    others = [axis for axis in axes if axis not in grid]
    if array.ndim < 3 or not ("c" in others or axes[-1] in others):
        return array, False
    pixels = np.moveaxis(array, axes.index("c") if "c" in others else -1, -1)
    return (pixels[..., 0], False) if pixels.shape[-1] == 1 else (pixels, True)


def _check_shape(suffix: str, axes: tuple[str, ...], shape: tuple[int, ...], grid: tuple[str, ...]) -> None:
    pixels, has_channels = _channels_last(np.broadcast_to(0, shape), axes, grid)
    plane = pixels.shape[: pixels.ndim - has_channels]
    if suffix in _PLANES:
        channels = pixels.shape[-1] if has_channels else 1
        fits = len(plane) == 2 and channels in _PLANES[suffix] and max(plane) <= _LONGEST_SIDE.get(suffix, 2**31)
    elif suffix in _TABLES:
        fits = sum(size > 1 for size in shape) <= 2
    elif suffix in _NIFTI:
        fits = 1 <= len(shape) <= 7 and max(shape) < 2**15
    else:
        fits = suffix not in _TIFF or len(plane) >= 2
    if not fits:
        result = f"{describe_shape(shape)} [{', '.join(axes)}]" if axes else "a single number"
        better = ".tif" if len(plane) >= 2 else ".csv"
        raise ValueError(f"a {suffix} file cannot hold this result, which is {result}; write {better} or .npy")


def _write_npz(file: BinaryIO, array: Array, name: str) -> None:
    import zipfile

    # numpy.savez would take a result called `file` for its own argument.
    with zipfile.ZipFile(file, "w") as archive, archive.open(f"{name}.npy", "w", force_zip64=True) as entry:
        np.save(entry, array, allow_pickle=False)


def _write_volume(file: BinaryIO, array: Array, axes: tuple[str, ...], origins: list[Origin], target: Path) -> None:
    volumes = [origin for origin in origins if origin.nifti_header is not None]
    header = min(volumes, key=lambda origin: origin.kind == "mask").nifti_header if volumes else None
    ordered = array.transpose([axes.index(axis) for axis in file_order(axes, _grid(origins))])
    write_nifti(file, in_input_type(ordered, origins, str(target)), header, suffix_of(target) == ".nii.gz")


def _write_pixels(file: BinaryIO, array: Array, axes: tuple[str, ...], origins: list[Origin], target: Path) -> None:
    suffix = suffix_of(target)
    pixels, has_channels = _channels_last(array, axes, _grid(origins))
    is_flow = has_channels and pixels.shape[-1] == 2
    profile = next((origin.icc_profile for origin in origins if origin.kind == "image"), None)
    if suffix == ".flo":
        write_flo(file, pixels)
    elif suffix == ".pfm":
        write_pfm(file, pixels)
    elif suffix in _TIFF:
        write_tiff(file, in_input_type(pixels, [] if is_flow else origins, str(target)), has_channels, profile)
    else:
        if is_flow:
            pixels, origins, profile = flow_colours(pixels), [], None
        levels = to_levels(pixels, origins, "uint16" if suffix in _SIXTEEN_BITS else "uint8", str(target))
        if suffix in PILLOW_FORMATS:
            write_picture(file, levels, suffix, profile)
        else:
            write_netpbm(file, np.dstack([levels] * 3) if suffix == ".ppm" and levels.ndim == 2 else levels)
