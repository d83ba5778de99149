"""From stored numbers to floats, as the input's kind asks."""

from collections.abc import Callable
from typing import Any

import numpy as np

from proxlang.io.stored import Array, Declared, warn

Largest = Callable[[Any], Any]  # the largest of a number among the processes that each hold a part of an array


def to_floats(array: Array, declared: Declared, white: int | None, largest: Largest = np.asarray) -> Array:
    """float32 stays float32 and all else becomes float64. The given array is never written to."""
    dtype = np.float32 if array.dtype.name == "float32" else np.float64
    if declared.kind == "mask":
        return _mask(array, declared, dtype, largest)
    if declared.kind == "image" and array.dtype.kind in "iu":
        return _scaled(array, white, largest)
    return array if array.dtype == dtype else array.astype(dtype, order="C")


def _scaled(array: Array, white: int | None, largest: Largest) -> Array:
    limits = np.iinfo(array.dtype)
    span = white or limits.max - limits.min
    if limits.bits > 16:
        low, high = -int(largest(-float(array.min()))), int(largest(array.max()))
        if max(high, -low) < span >> 16:
            raise ValueError(
                f"an image is scaled by the range of its type, which would flatten these {array.dtype.name} values "
                f"of {low} to {high}; convert them to uint8, uint16 or floats"
            )
    scaled = array.astype(np.float64, order="C")
    if limits.min:
        scaled -= limits.min
    scaled /= span
    return scaled


def _mask(array: Array, declared: Declared, dtype: type[np.floating], largest: Largest) -> Array:
    if array.dtype == bool:
        return array.astype(dtype, order="C")
    finite = np.isfinite(array)
    top = largest(array.max(where=finite, initial=0))
    two_valued = not largest(np.any((array != 0) & (array != top) & finite))
    if two_valued and top <= 1 and top == int(top) and array.dtype == dtype:
        return array
    if not two_valued:
        warn(f"the mask {declared.name} holds values other than 0 and {top:g}; those above {top / 2:g} count as 1")
    mask = np.array(array > top / 2, dtype, order="C")
    np.copyto(mask, array, where=~finite)  # left for the caller to report
    return mask
