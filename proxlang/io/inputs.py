"""From whatever a user binds to an array that fits the declaration."""

import os
import sys
from collections.abc import Callable
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

import numpy as np

from proxlang.errors import InputError, ProxWarning
from proxlang.io.device_arrays import to_host
from proxlang.io.kinds import Largest, to_floats
from proxlang.io.layout import fit
from proxlang.io.pictures import from_pillow
from proxlang.io.reading import cause_of, read_source
from proxlang.io.stored import Array, Declared, Origin, Stored, describe_shape, warn


@dataclass(frozen=True)
class Loaded:
    """A bound input."""

    array: Any  # floats with a dimension for each axis or with none; a CSR matrix; or a linear operator
    dropped: tuple[str, ...]  # axes of size one that the data did not have
    origin: Origin
    to_floats: Callable[[Array, Largest], Array] | None = None  # if `array` is still as it was stored


def load_input(
    name: str, value: object, axes: tuple[str, ...], kind: str | None, grid: tuple[str, ...], in_parts: bool = False
) -> Loaded:
    """Read, fit and scale a path, array, list, number, sparse matrix or operator. NaN is passed on.

    With `in_parts`, the caller cuts a part out of the array first, and scales only that.
    """
    declared = Declared(name, tuple(axes), kind, tuple(grid), in_parts)
    source = os.fsdecode(value) if isinstance(value, str | os.PathLike) else None
    subject = f"input {name}" if source is None else f"input {name}, '{source}'"
    try:
        stored = _from_memory(to_host(value)) if source is None else read_source(source, declared)
    except ProxWarning:
        raise
    except Exception as error:  # decoders raise anything at all on a damaged file
        raise InputError(f"{subject}: {cause_of(error)}") from error
    origin = Origin(None if source is None else Path(source), kind, declared.grid)
    try:
        return _load(stored, declared, origin, subject)
    except (ValueError, MemoryError) as error:
        raise InputError(f"{subject}: {cause_of(error)}") from None


def _from_memory(value: object) -> Stored:
    if _is_sparse(value) or _is_operator(value):
        return Stored(value)
    if "PIL.Image" in sys.modules and isinstance(value, sys.modules["PIL.Image"].Image):
        return from_pillow(value)
    if "numpy.ma" in sys.modules and isinstance(value, np.ma.MaskedArray) and np.ma.is_masked(value):
        return Stored(np.ma.filled(_with_room_for_nan(value), np.nan))
    if isinstance(value, int | np.integer) or _holds_python_integers(value):
        return Stored(_as_array(value, "float64"))  # they have no type whose range could scale them
    return Stored(_as_array(value, None))


def _with_room_for_nan(array: Array) -> Array:
    if array.dtype.kind != "f":
        raise ValueError("a masked array must hold floats, as its masked entries become NaN")
    return array


def _holds_python_integers(value: object) -> bool:
    return isinstance(value, list | tuple | range) and np.dtype(int) == _as_array(value, None).dtype


def _as_array(value: object, dtype: str | None) -> Array:
    try:
        return np.asarray(value, dtype)
    except OverflowError:
        raise ValueError("the number is too large") from None
    except ValueError:
        raise ValueError("its rows differ in length") from None


def _is_sparse(value: object) -> bool:
    return "scipy.sparse" in sys.modules and sys.modules["scipy.sparse"].issparse(value)


def _is_operator(value: object) -> bool:
    return hasattr(value, "matvec") and hasattr(value, "rmatvec")


def _load(stored: Stored, declared: Declared, origin: Origin, subject: str) -> Loaded:
    value = stored.array
    if _is_operator(value):
        if len(declared.axes) < 2:
            raise ValueError(f"a linear operator has 2 axes, but {declared} has {len(declared.axes)}")
        return Loaded(value, (), origin)
    if value.dtype.kind == "c":
        raise ValueError("it holds complex numbers; give their real and imaginary parts, or their magnitude")
    if value.dtype.kind not in "biuf":
        raise ValueError("it is not a number, an array of numbers or a file name")
    if 0 in value.shape:
        raise ValueError(f"it is empty ({describe_shape(value.shape)})")
    if _is_sparse(value):
        if declared.kind is None and len(declared.axes) >= value.ndim == 2:
            return Loaded(_as_csr(value), (), origin)
        stored = replace(stored, array=value.toarray())
    array, dropped = (stored.array, ()) if stored.array.ndim == 0 else fit(stored, declared)
    if stored.transparent:
        if declared.kind == "mask" and array.min() == array.max():
            raise ValueError("its shape is drawn in transparency alone; save it as white on black")
        warn(f"{subject}: its transparency is ignored")
    origin = replace(
        origin,
        integer_type=array.dtype.name if array.dtype.kind in "iu" else None,
        picture=stored.picture,
        icc_profile=stored.icc_profile,
        nifti_header=stored.nifti_header,
    )
    white = stored.white
    if declared.in_parts and array.ndim:
        return Loaded(array, dropped, origin, lambda part, largest: to_floats(part, declared, white, largest))
    return Loaded(to_floats(array, declared, white), dropped, origin)


def _as_csr(matrix: Any) -> Any:
    import scipy.sparse

    csr = scipy.sparse.csr_array(matrix, dtype=np.float64)
    if not csr.has_canonical_format:
        csr = csr.copy()  # SciPy tidies in place, and the storage may be the caller's
        csr.sum_duplicates()
    return csr
