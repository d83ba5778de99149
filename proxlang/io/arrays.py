"""NumPy's .npy and .npz, SciPy's sparse .npz and MATLAB's .mat. Pickles are never loaded."""

from collections.abc import Sequence
from pathlib import Path
from typing import Any, BinaryIO

import numpy as np

from proxlang.errors import suggestion
from proxlang.io.stored import Array, Stored

_MATLAB_NOT_NUMBERS = ("char", "cell", "struct", "object", "function", "opaque", "unknown")


def choose(names: Sequence[str], key: str | None, input_name: str, path: Path, what: str) -> str:
    """The entry that was asked for, or the one named like the input, or the only one."""
    if not names:
        raise ValueError(f"it holds no {what} of numbers")
    if key is not None and key not in names:
        raise ValueError(f"it has no {what} '{key}'{suggestion(key, names) or ', only ' + ', '.join(names)}")
    if key is not None:
        return key
    if input_name in names:
        return input_name
    if len(names) > 1:
        raise ValueError(f"it holds the {what}s {', '.join(names)}; pick one, as in {input_name}={path}:{names[-1]}")
    return names[0]


def read_numpy(path: Path, key: str | None, input_name: str, mapped: bool = False) -> Stored:
    """With `mapped`, a .npy file is read only where the array is looked at."""
    try:
        if mapped:
            return Stored(np.asarray(np.load(path, "r", allow_pickle=False)))
        with path.open("rb") as file:
            content = np.load(file, allow_pickle=False)
            if isinstance(content, np.ndarray):
                return Stored(content)
            if not {"format", "shape", "data"} <= set(content.files):
                return Stored(np.asarray(content[choose(content.files, key, input_name, path, "array")]))
        import scipy.sparse

        return Stored(_verified(scipy.sparse.load_npz(path)))
    except ValueError as error:
        if "allow_pickle" in str(error) or "Python objects" in str(error):
            raise ValueError("it holds Python objects, which are never loaded; save an array of numbers") from None
        raise


def read_mat(path: Path, key: str | None, input_name: str) -> Stored:
    import scipy.io

    with path.open("rb") as file:
        try:
            classes = {name: kind for name, _, kind in scipy.io.whosmat(file)}
        except NotImplementedError:
            raise ValueError("it is a MATLAB 7.3 file; save it with the option '-v7'") from None
        names = [name for name, kind in classes.items() if kind not in _MATLAB_NOT_NUMBERS]
        name = choose(names, key, input_name, path, "array")
        array = scipy.io.loadmat(file, variable_names=[name])[name]
    if not isinstance(array, np.ndarray):
        return Stored(_verified(array))
    if array.dtype.kind in "iu":
        # MATLAB stores whole doubles in the smallest integer type; that type is no bit depth.
        array = array.astype(bool if classes[name] == "logical" else classes[name], copy=False)
    return Stored(array)


def _verified(matrix: Any) -> Any:
    """SciPy trusts stored indices, and bad ones crash the process."""
    if hasattr(matrix, "check_format"):
        matrix.check_format(full_check=True)
    return matrix


def write_mat(file: BinaryIO, array: Array, name: str) -> None:
    import scipy.io

    scipy.io.savemat(file, {name if name.isascii() and name[0].isalpha() else "result": array}, oned_as="column")
