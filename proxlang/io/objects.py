"""From Python objects to stored numbers: arrays of any library, lists, numbers, pictures, matrices and operators."""

import sys
from dataclasses import replace
from typing import Any

import numpy as np

from proxlang.io.description import Axis, axis_with_coordinates
from proxlang.io.device_arrays import to_host
from proxlang.io.formats.conventions import with_attributes
from proxlang.io.formats.nifti import NIFTI, from_nibabel
from proxlang.io.formats.pictures import from_pillow
from proxlang.io.stored import Array, Declared, Stored, plain


def _is_a(value: object, module: str, name: str) -> bool:
    """Without importing the library: an instance cannot exist unless someone has."""
    return module in sys.modules and isinstance(value, getattr(sys.modules[module], name, ()))


def is_sparse(value: object) -> bool:
    return "scipy.sparse" in sys.modules and sys.modules["scipy.sparse"].issparse(value)


def is_operator(value: object) -> bool:
    return hasattr(value, "matvec") and hasattr(value, "rmatvec")


def from_object(value: Any, declared: Declared) -> Stored:
    if type(value) is np.ndarray or is_sparse(value) or is_operator(value):
        return plain(value)
    if _is_a(value, "PIL.Image", "Image"):
        return from_pillow(value, declared, f"input {declared.name}")
    if _is_a(value, "nibabel.nifti1", "Nifti1Pair"):
        return from_nibabel(value).described(format=NIFTI.name)
    if _is_a(value, "xarray", "DataArray"):
        return _from_xarray(value, declared)
    try:
        array = _as_array(value)
    except (RuntimeError, TypeError, BufferError) as error:
        cause = " ".join(str(error).split())
        if getattr(value, "requires_grad", False) or "requires grad" in cause:
            raise ValueError("it is a tensor that records gradients; detach it first") from error
        raise ValueError(f"it cannot be turned into an array: {cause}") from error
    if isinstance(value, int | np.integer) or (isinstance(value, list | tuple | range) and array.dtype == int):
        array = (
            _numbers(value, "float64") if array.dtype == object else array.astype(float)
        )  # no type's range scales them
    if _is_masked(array):
        return replace(
            plain(np.ma.getdata(array)), missing=np.ma.getmaskarray(array) if np.ma.is_masked(array) else None
        )
    return plain(array)


def _is_masked(value: object) -> bool:
    return _is_a(value, "numpy.ma", "MaskedArray")


def _holds_arrays(value: object) -> bool:
    """Whether a list has parts that NumPy would convert without their masks, or not at all."""
    if not isinstance(value, list | tuple):
        return _is_masked(value) or hasattr(value, "__dask_graph__") or _is_foreign(value)
    return any(not isinstance(part, float | int) and _holds_arrays(part) for part in value)


def _is_foreign(value: object) -> bool:
    is_on_device = hasattr(type(value), "__cuda_array_interface__")  # asking the instance may raise
    return not isinstance(value, np.ndarray) and (is_on_device or hasattr(value, "__dlpack__"))


def _as_array(value: Any) -> Array:
    if isinstance(value, list | tuple) and _holds_arrays(value):
        parts = [_as_array(part) for part in value]
        if len({part.shape for part in parts}) > 1:
            raise ValueError("its rows differ in length")
        return np.ma.stack(parts) if any(map(_is_masked, parts)) else np.stack(parts)
    value = to_host(value.compute() if hasattr(value, "__dask_graph__") else value)
    if _is_masked(value):
        return np.ma.asarray(value)
    if hasattr(value, "__dlpack__") and not isinstance(value, np.ndarray):
        try:
            return _from_dlpack(value)
        except (RuntimeError, TypeError, BufferError):
            if not hasattr(value, "__array__"):
                raise
    return _numbers(value, None)


def _from_dlpack(value: Any) -> Array:
    host = 1  # DLPack's number for the CPU
    is_elsewhere = hasattr(value, "__dlpack_device__") and value.__dlpack_device__()[0] != host
    return np.from_dlpack(value, device="cpu") if is_elsewhere else np.from_dlpack(value)


def _numbers(value: object, dtype: str | None) -> Array:
    try:
        return np.asarray(value, dtype)
    except OverflowError:
        raise ValueError("the number is too large") from None
    except ValueError:
        raise ValueError("its rows differ in length") from None


def _from_xarray(value: Any, declared: Declared) -> Stored:
    def axis(name: Any, length: int) -> Axis:
        if name not in value.coords:
            return Axis(length, str(name))
        return axis_with_coordinates(length, str(name), value[name].values, str(value[name].attrs.get("units", "")))

    stored = from_object(value.data, declared).described(axes=tuple(map(axis, value.dims, value.shape)))
    return with_attributes(stored, value.attrs)
