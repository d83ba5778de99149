"""MATLAB's .mat: up to version 7 through SciPy, and 7.3, which is HDF5 with the dimensions reversed."""

import math
import warnings
from collections.abc import Iterator
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np

from proxlang.io.format import Format, Output, Source, Writer
from proxlang.io.formats.npy import verified
from proxlang.io.stored import Array, Stored, plain

_NOT_NUMBERS = ("char", "cell", "struct", "object", "function", "opaque", "unknown")
_NUMBERS = {"double", "single", "logical", *(f"{sign}int{bits}" for sign in ("", "u") for bits in (8, 16, 32, 64))}
_MOST_BYTES = 2**32 - 256  # a variable's length has 32 bits, and includes its header


def _choose(source: Source, names: list[str]) -> str:
    """Fields of structs are `s.a`. One is chosen unasked only if it has the input's name, or is all there is."""
    if source.entry is not None:
        return replace(source, entry=source.entry.strip("/").replace("/", ".")).choose(names, "array")
    variables = [name for name in names if "." not in name]
    is_field = any(name.endswith(f".{source.declared.name}") for name in names)
    return source.choose(variables if len(variables) == 1 or (variables and not is_field) else names, "array")


def _read(source: Source) -> Stored:
    import scipy.io

    with source.path.open("rb") as file:
        try:
            classes = {name: kind for name, _, kind in scipy.io.whosmat(file)}
        except NotImplementedError:
            return _read_hdf5(source)
        structs = [name for name, kind in classes.items() if kind == "struct"]
        names = [name for name, kind in classes.items() if kind not in _NOT_NUMBERS]
        is_variable = (source.entry or source.declared.name) in names
        fields = {} if is_variable or not structs else _fields_of(scipy.io.loadmat(file, variable_names=structs))
        name = _choose(source, [*names, *fields])
        array = fields[name] if name in fields else scipy.io.loadmat(file, variable_names=[name])[name]
        if not isinstance(array, np.ndarray):
            return plain(verified(array))
        # MATLAB stores whole doubles in the smallest integer type; that type is no bit depth.
        if array.dtype.kind in "iu" and name in fields:
            with warnings.catch_warnings(action="ignore"):  # of other fields, which lose their imaginary parts
                array = _fields_of(scipy.io.loadmat(file, variable_names=structs, mat_dtype=True))[name]
        elif array.dtype.kind in "iu":
            array = array.astype(bool if classes[name] == "logical" else classes[name], copy=False)
    return plain(array)


def _fields_of(variables: dict[str, Any]) -> dict[str, Any]:
    def leaves(name: str, value: Any) -> Iterator[tuple[str, Any]]:
        if getattr(getattr(value, "dtype", None), "names", None) and value.size == 1:
            for field in value.dtype.names:
                yield from leaves(f"{name}.{field}", value[field].item())
        elif hasattr(value, "dtype") and value.dtype.kind in "biufc":
            yield name, value

    return dict(leaf for name, value in variables.items() for leaf in leaves(name, value))


def _read_hdf5(source: Source) -> Stored:
    import h5py

    def leaves(group: Any, prefix: str) -> Iterator[tuple[str, Any]]:
        for name, item in group.items():
            kind = np.bytes_(item.attrs.get("MATLAB_class", b"")).decode()
            if kind == "struct" and isinstance(item, h5py.Group):
                yield from leaves(item, f"{prefix}{name}.")
            elif kind in _NUMBERS:
                yield prefix + name, item

    with h5py.File(source.path, "r") as file:
        items = dict(leaves(file, ""))
        item = items[_choose(source, list(items))]
        if "MATLAB_sparse" in item.attrs:
            return plain(_sparse(item))
        if item.attrs.get("MATLAB_empty"):
            return plain(np.zeros(tuple(item[()])))
        array = _values(item).T
        return plain(array.astype(bool) if item.attrs["MATLAB_class"] == b"logical" else array)


def _values(dataset: Any) -> Array:
    array = np.asarray(dataset[()])
    return np.asarray(array["real"] + 1j * array["imag"]) if array.dtype.names else array


def _sparse(group: Any) -> Any:
    import scipy.sparse

    shape = int(group.attrs["MATLAB_sparse"]), len(group["jc"]) - 1
    if "data" not in group:
        return scipy.sparse.csc_array(shape)
    rows, starts = (group[name][()].astype(np.int64) for name in ("ir", "jc"))
    return verified(scipy.sparse.csc_array((_values(group["data"]), rows, starts), shape))


def _write(path: Path, output: Output) -> None:
    import scipy.io

    name = output.name if output.name.isascii() and output.name[0].isalpha() else "result"
    with path.open("xb") as file:
        scipy.io.savemat(file, {name: output.array}, oned_as="column")


def _check(output: Output) -> None:
    size, dtype = math.prod(output.description.shape) * output.array.itemsize, output.array.dtype
    if size > _MOST_BYTES:
        single = ", or solve with --dtype float32" if size <= 2 * _MOST_BYTES and dtype.char in "dD" else ""
        raise ValueError(
            f"a .mat file holds less than 4 GiB, and this result takes {size / 2**30:.1f} GiB in {dtype}; "
            f"write .h5, which MATLAB reads with h5read{single}"
        )


MATLAB = Format("MATLAB", (".mat",), _read, writer=Writer(_write, check=_check, complex=True), entries=True)
