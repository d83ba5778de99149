"""From stored numbers to floats, as the input's kind asks."""

from typing import Any

import numpy as np

from proxlang.io.blocks import in_blocks
from proxlang.io.stored import Array, Declared, Range, Together, warn


def range_advice(name: str, found: Range) -> str:
    """The example is the nearest whole number of bits, if the values look like counts."""
    low, high = found
    low, high = (0, 2 ** int(high).bit_length() - 1) if high > 100 and low >= 0 else (low, high)
    return f"give its range, as in --range {name}=auto or --range {name}={low:.6g}:{high:.6g} (Data(range=) in Python)"


def float_type(array: Array) -> type[np.floating]:
    return np.float32 if array.dtype.kind == "f" and array.dtype.itemsize == 4 else np.float64


def extremes(array: Array, missing: Array | None, team: Together) -> Range | None:
    """The least and the greatest of the finite values, if there are any."""
    low, high = (float(array.min()), float(array.max())) if missing is None else (np.nan, np.nan)
    if not -np.inf < low <= high < np.inf:
        known = array[np.isfinite(array) if missing is None else np.isfinite(array) & ~missing]
        low, high = (float(known.min()), float(known.max())) if known.size else (np.inf, -np.inf)
    low, high = -float(team.max(-low)), float(team.max(high))
    return (low, high) if low <= high else None


def range_of_type(array: Array, white: int | None, found: Range | None, name: str) -> Range | None:
    """The values of an image that become 0 and 1 if the user says nothing. Floats are left alone."""
    if array.dtype.kind not in "iu":
        return None
    limits = np.iinfo(array.dtype)
    span = white or limits.max - limits.min
    if limits.bits > 16 and found and max(found[1], -found[0]) < span >> 16:
        raise ValueError(
            f"an image is scaled by the range of its type, which would flatten these {array.dtype.name} values "
            f"of {found[0]:.0f} to {found[1]:.0f}; {range_advice(name, found)}"
        )
    return limits.min, limits.min + span


def to_floats(array: Array, declared: Declared, scale: Range | None, missing: Array | None, team: Together) -> Array:
    """float32 stays float32 and all else becomes float64; so for complex numbers. `array` is never written to."""
    if declared.kind == "complex":
        is_single = array.dtype.name in ("float32", "complex64")
        floats = np.asarray(array, np.complex64 if is_single else np.complex128)
    elif declared.kind == "mask":
        floats = _mask(array if missing is None else np.where(missing, 0, array), declared, float_type(array), team)
    elif scale:
        floats = _scaled(array, *scale)
    else:
        floats = array if array.dtype == float_type(array) else array.astype(float_type(array), order="C")
    return floats if missing is None else np.where(missing, np.nan, floats)


def _scaled(array: Array, black: float, white: float) -> Array:
    floats = np.empty(array.shape, float_type(array))

    def convert(index: Any) -> None:
        block = floats[index]
        block[...] = array[index]
        if black:
            block -= black
        block /= white - black

    in_blocks(convert, floats)
    return floats


def _mask(array: Array, declared: Declared, dtype: type[np.floating], team: Together) -> Array:
    if array.dtype == bool:
        return array.astype(dtype, order="C")
    finite = np.isfinite(array)
    top = team.max(array.max(where=finite, initial=0))
    two_valued = not team.max(np.any((array != 0) & (array != top) & finite))
    if two_valued and top <= 1 and top == int(top) and array.dtype == dtype:
        return array
    if not two_valued:
        warn(f"the mask {declared.name} holds values other than 0 and {top:g}; those above {top / 2:g} count as 1")
    mask = np.array(array > top / 2, dtype, order="C")
    np.copyto(mask, array, where=~finite)  # left for the caller to report
    return mask
