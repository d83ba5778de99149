"""From a result's numbers to those in its file. Values are clipped or stretched, never wrapped.

A format takes them in one of three ways:

    exact    as they were solved; but in the input's units if the user chose its range
    typed    the same, but intensities go back to the integers of the image that they are like
    levels   as the whole numbers of a picture, from black to white
"""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any

import numpy as np

from proxlang.io.blocks import in_blocks
from proxlang.io.lineage import Lineage
from proxlang.io.stored import ALONE, Array, Origin, Range, Together, warn

_KEEP_THEM = "write .npy or .tif to keep the numbers"
_STRAYS = 0.05  # the share of values that noise and ringing may take far beyond black and white
_FAINT = 1 / 32  # numbers that are like no image, and all below this, would be drawn as black


class Numbers:
    """A result's values, and what is true of all the ranks' parts together."""

    def __init__(self, array: Array, team: Together = ALONE) -> None:
        self.array, self.team = array, team
        self.low, self.high = -float(team.max(-float(array.min()))), float(team.max(float(array.max())))

    @property
    def are_finite(self) -> bool:
        return -np.inf < self.low <= self.high < np.inf

    @property
    def are_whole(self) -> bool:
        if self.array.dtype.kind != "f":
            return True
        may_be = self.low.is_integer() and self.high.is_integer()
        return may_be and not self.team.max(not np.array_equal(self.array, np.rint(self.array)))

    @property
    def are_labels(self) -> bool:
        return self.array.dtype.kind in "iu" or (self.high > 1 and self.are_whole)

    def mostly_within(self, low: float, high: float) -> bool:
        if low <= self.low and self.high <= high:
            return True
        strays = np.count_nonzero(self.array < low) + np.count_nonzero(self.array > high)
        return bool(self.team.sum(strays) <= _STRAYS * self.team.sum(self.array.size))

    @property
    def are_intensities(self) -> bool:
        return self.mostly_within(-1, 2)

    def quantised(self, shown: Range, levels: Range, dtype: str, target: str, advice: str) -> Array:
        """`shown` becomes `levels`, and what the type cannot hold is clipped."""
        limits, factor = np.iinfo(dtype), (levels[1] - levels[0]) / (shown[1] - shown[0])
        whole, working = np.empty(self.array.shape, dtype), np.result_type(self.array.dtype, dtype, np.float32)

        def convert(index: Any) -> int:
            block = self.array[index].astype(working)
            block -= shown[0]
            block *= factor
            block += levels[0]
            np.rint(block, out=block)
            count = np.count_nonzero(block < limits.min) + np.count_nonzero(block > limits.max)
            whole[index] = np.clip(block, limits.min, limits.max, out=block)
            return int(count)

        if clipped := int(self.team.sum(sum(in_blocks(convert, whole)))):
            black, white = (shown[0] + (end - levels[0]) / factor for end in (limits.min, limits.max))
            warn(
                f"'{target}': {clipped} of {int(self.team.sum(whole.size))} values were clipped to "
                f"[{black:g}, {white:g}] (they run from {self.low:.6g} to {self.high:.6g}); {advice}"
            )
        return whole


@dataclass(frozen=True)
class _Scale:
    """How the image that a result is like was brought to [0, 1]."""

    range: Range
    integer_type: str | None
    is_chosen: bool


def _deepest(origins: list[Origin]) -> Origin | None:
    return max(origins, key=lambda origin: np.dtype(origin.integer_type or float).itemsize, default=None)


def _image_type(lineage: Lineage) -> str | None:
    """The deepest integer type of any image."""
    image = _deepest([origin for origin in lineage.inputs if origin.scale and origin.integer_type])
    return image.integer_type if image else None


def _scale_of(lineage: Lineage) -> _Scale | None:
    """Integers are no option if any input in the same units has floats."""
    scaled = [origin for origin in lineage.alike if origin.scale]
    image = _deepest([origin for origin in scaled if origin.chosen_scale] or scaled)
    if image is None or image.scale is None:
        return None
    has_floats = any(not origin.integer_type and origin.description.axes for origin in lineage.alike)
    integer_type, (black, white) = None if has_floats else image.integer_type, image.scale
    if integer_type and not image.chosen_scale and white < 255 and not black:
        white = 255  # fewer than eight bits are packed grey, not a unit
    return _Scale((black, white), integer_type, image.chosen_scale)


def exact(values: Array, lineage: Lineage) -> Array:
    scale = _scale_of(lineage)
    if scale is None or not scale.is_chosen:
        return values
    black, white = scale.range
    return values * (white - black) + (0 if lineage.is_difference else black)


def typed(values: Array, lineage: Lineage, target: str, team: Together = ALONE, no_data: float | None = None) -> Array:
    """NaN becomes `no_data`, and a value that would be taken for that moves to the next one."""
    if no_data is None or np.isnan(no_data) or values.dtype.kind != "f":
        return values if values.dtype.kind == "c" else _typed(values, lineage, target, team)
    missing = np.isnan(values)
    known = _typed(np.where(missing, 0.5, values), lineage, target, team)
    if known.dtype.kind == "f":
        mark = known.dtype.type(no_data)
        return np.where(missing, mark, np.where(known == mark, np.nextafter(mark, np.inf, dtype=mark.dtype), known))
    limits = np.iinfo(known.dtype)
    if not (limits.min <= no_data <= limits.max and no_data % 1 == 0):
        return np.where(missing, no_data, known) if team.max(missing.any()) else known
    known[known == no_data] = no_data + 1 if no_data < limits.max else no_data - 1
    known[missing] = no_data
    return known


def _typed(values: Array, lineage: Lineage, target: str, team: Together) -> Array:
    numbers, scale = Numbers(values, team), _scale_of(lineage)
    if values.dtype.kind != "f":
        return values.astype(np.result_type(*(np.min_scalar_type(int(end)) for end in (numbers.low, numbers.high))))
    is_binary = not lineage.alike and numbers.low >= 0 and numbers.high <= 1 and numbers.are_whole
    if is_binary and (stored := _image_type(lineage)):  # black and white lose nothing
        scale = _Scale((np.iinfo(stored).min, np.iinfo(stored).max), stored, False)
    dtype = scale.integer_type if scale and not lineage.is_difference and numbers.are_finite else None
    if scale and dtype and np.dtype(dtype).itemsize <= 4 and (scale.is_chosen or not numbers.are_labels):
        (black, white), limits = scale.range, np.iinfo(dtype)
        low, high = ((end - black) / (white - black) for end in (limits.min, limits.max))
        if numbers.mostly_within(low - _STRAYS, high + 1):  # a texture or a coefficient swings about zero
            return numbers.quantised((0, 1), scale.range, dtype, target, "write .npy to keep the numbers")
    return exact(values, lineage)


def levels(values: Array, lineage: Lineage, deepest: str, target: str, has_palette: bool = False) -> Array:
    """uint8, or uint16 if `deepest` allows it and the input or the labels need it."""
    if not (numbers := Numbers(values)).are_finite:
        warn(f"'{target}': NaN and infinite values are drawn as 0")
        numbers = Numbers(np.nan_to_num(values, nan=0, posinf=0, neginf=0))
    low, high, scale, unscaled = numbers.low, numbers.high, _scale_of(lineage), _unscaled_picture_type(lineage)
    stored = _image_type(lineage) or unscaled
    dtype = deepest if stored and np.dtype(stored).itemsize > 1 else "uint8"
    white = np.iinfo(dtype).max

    def drawn(shown: Range, advice: str = "write .npy to keep the numbers") -> Array:
        return numbers.quantised(shown, (0, white), dtype, target, advice)

    if scale and scale.is_chosen and not lineage.is_difference:
        is_on_levels = scale.range[0] >= 0 and (2 if scale.integer_type else 127) < scale.range[1] <= white
        return numbers.quantised((0, 1), scale.range, dtype, target, _KEEP_THEM) if is_on_levels else drawn((0, 1))
    if (numbers.are_labels or (has_palette and numbers.are_whole)) and low >= 0 and high <= np.iinfo(deepest).max:
        if 0 < high < 64 and not has_palette:
            warn(f"'{target}' holds the whole numbers {low:g} to {high:g} as grey levels, so it looks nearly black")
        return numbers.array.astype(deepest if high > 255 else dtype if unscaled else "uint8")
    if scale is None and (top := _top_level(numbers, unscaled)):
        return drawn((0, top))
    is_faint = scale is None and low < high and max(-low, high) < _FAINT
    if numbers.are_intensities and not is_faint:
        return drawn((0, 1))
    low, high = (min(low, 0), max(high, 0)) if low == high else (low, high)
    warn(f"'{target}': values from {low:.6g} to {high:.6g} are stretched over 0 to {white}; {_KEEP_THEM}")
    return drawn((low, high), _KEEP_THEM)


def _unscaled_picture_type(lineage: Lineage) -> str | None:
    types = {origin.integer_type for origin in lineage.inputs if origin.description.picture and origin.kind is None}
    return next((name for name in ("uint16", "uint8") if name in types), None)


def _top_level(numbers: Numbers, picture_type: str | None) -> int | None:
    """White, if the numbers are on the scale of a picture that was taken as it is, or on the usual 0 to 255."""
    white, least, slack = (np.iinfo(picture_type).max, 2, 1.0) if picture_type else (255, 127, 0.25)
    return white if numbers.high > least and numbers.mostly_within(-slack * white, (1 + slack) * white) else None
