"""NumPy's .npy and .npz, and SciPy's sparse .npz. Pickles are never loaded."""

import zipfile
from pathlib import Path
from typing import Any

import numpy as np

from proxlang.io.format import Format, Output, Source, Writer
from proxlang.io.formats.raw import fill_raw
from proxlang.io.stored import Stored, Window, plain


def _read(source: Source) -> Stored:
    """On MPI, a .npy file is read only where the array is looked at."""
    with source.path.open("rb") as file:
        is_single = file.read(1) == b"\x93"
    if not is_single and not zipfile.is_zipfile(source.path):
        raise ValueError("it is damaged, or not a .npz file")
    try:
        if is_single:
            return plain(np.asarray(np.load(source.path, "r" if source.declared.split else None, allow_pickle=False)))
        with np.load(source.path, allow_pickle=False) as content:
            if not {"format", "shape", "data"} <= set(content.files):
                return plain(np.asarray(content[source.choose(content.files, "array")]))
        import scipy.sparse

        return plain(verified(scipy.sparse.load_npz(source.path)))
    except ValueError as error:
        if "allow_pickle" in str(error) or "Python objects" in str(error):
            raise ValueError("it holds Python objects, which are never loaded; save an array of numbers") from None
        raise


def verified(matrix: Any) -> Any:
    """SciPy trusts stored indices, and bad ones crash the process."""
    if hasattr(matrix, "check_format"):
        matrix.check_format(full_check=True)
    return matrix


def _write_header(path: Path, output: Output) -> None:
    descr = np.lib.format.dtype_to_descr(output.array.dtype)
    with path.open("xb") as file:
        header = {"descr": descr, "fortran_order": False, "shape": output.description.shape}
        np.lib.format.write_array_header_1_0(file, header)


def _fill(path: Path, output: Output, window: Window) -> None:
    with path.open("rb") as file:
        np.lib.format.read_magic(file)
        np.lib.format.read_array_header_1_0(file)
        offset = file.tell()
    fill_raw(path, offset, output.description.shape, output.array, window)


def _write_archive(path: Path, output: Output) -> None:
    # numpy.savez would take a result called `file` for its own argument.
    with zipfile.ZipFile(path, "w") as archive, archive.open(f"{output.name}.npy", "w", force_zip64=True) as entry:
        np.save(entry, output.array, allow_pickle=False)


NPY = Format("NumPy", (".npy",), _read, rb"\x93NUMPY", Writer(_write_header, fill=_fill, complex=True), frames=True)
NPZ = Format("NumPy archive", (".npz",), _read, writer=Writer(_write_archive, complex=True), entries=True)
