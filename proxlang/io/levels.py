"""From a result's numbers to the whole levels of a picture. Values are clipped or stretched, never wrapped."""

from collections.abc import Sequence

import numpy as np

from proxlang.io.stored import Array, Origin, warn

_KEEP_THEM = "write .npy or .tif to keep the numbers"


def image_type(origins: Sequence[Origin]) -> str | None:
    """The deepest integer type among the inputs that were scaled to [0, 1]."""
    types = [origin.integer_type for origin in origins if origin.kind == "image" and origin.integer_type]
    return max(types, key=lambda name: np.dtype(name).itemsize, default=None)


def to_levels(values: Array, origins: Sequence[Origin], deepest: str, target: str) -> Array:
    """uint8, or uint16 if `deepest` allows it and the input or the labels need it."""
    if values.dtype.kind == "f" and not np.isfinite(values).all():
        warn(f"'{target}': NaN and infinite values are drawn as 0")
        values = np.nan_to_num(values, nan=0, posinf=0, neginf=0)
    low, high = float(values.min()), float(values.max())
    stored = image_type(origins) or _unscaled_picture_type(origins)
    dtype = deepest if stored and np.dtype(stored).itemsize > 1 else "uint8"
    white = np.iinfo(dtype).max
    if _are_labels(values) and low >= 0 and high <= np.iinfo(deepest).max:
        dtype = deepest if high > 255 else dtype if _unscaled_picture_type(origins) else "uint8"
        if 0 < high < 64:
            warn(f"'{target}' holds the whole numbers {low:g} to {high:g} as grey levels, so it looks nearly black")
        return values.astype(dtype)
    if image_type(origins) is None and _are_levels(values, stored):
        return _quantised(values, 0, np.iinfo(stored or dtype).max, dtype, target, "write .npy to keep the numbers")
    if _are_intensities(values):
        return _quantised(values, 0, 1, dtype, target, "write .npy to keep the numbers")
    low = min(low, 0) if low == high else low
    high = max(high, 0) if low == high else high
    warn(f"'{target}': values from {low:.6g} to {high:.6g} are stretched over 0 to {white}; {_KEEP_THEM}")
    return _quantised(values, low, high, dtype, target, _KEEP_THEM)


def in_input_type(values: Array, origins: Sequence[Origin], target: str) -> Array:
    """For formats that also hold floats: intensities go back to the image's type, and all else is kept."""
    if values.dtype.kind != "f":
        narrowest = np.result_type(np.min_scalar_type(int(values.min())), np.min_scalar_type(int(values.max())))
        return values.astype(narrowest)
    dtype = image_type(origins)
    keeps_depth = dtype is not None and np.dtype(dtype).itemsize <= 4 and np.isfinite(values).all()
    if dtype and keeps_depth and _are_intensities(values) and not _are_labels(values):
        return _quantised(values, 0, 1, dtype, target, "write .npy to keep the numbers")
    return values


def _unscaled_picture_type(origins: Sequence[Origin]) -> str | None:
    types = {origin.integer_type for origin in origins if origin.picture and origin.kind is None}
    return next((name for name in ("uint16", "uint8") if name in types), None)


def _are_labels(values: Array) -> bool:
    if values.dtype.kind == "f":
        return bool(values.max() > 1 and np.array_equal(values, np.rint(values)))
    return values.dtype.kind in "iu"


def _are_levels(values: Array, picture_type: str | None) -> bool:
    """Whether the numbers are on the scale of a picture that was taken as it is, or on the usual 0 to 255."""
    if picture_type:
        return bool(values.max() > 2) and _mostly_near(values, np.iinfo(picture_type).max)
    return bool(values.max() > 127) and _mostly_near(values, 255, slack=0.25)


def _are_intensities(values: Array) -> bool:
    return _mostly_near(values, 1)


def _mostly_near(values: Array, white: float, slack: float = 1) -> bool:
    """Noise and ringing overshoot black and white, but not by much or not often."""
    far = np.count_nonzero(values < -slack * white) + np.count_nonzero(values > (1 + slack) * white)
    return bool(far <= 0.05 * values.size)


def _quantised(values: Array, black: float, white: float, dtype: str, target: str, advice: str) -> Array:
    limits = np.iinfo(dtype)
    levels = np.subtract(values, black, dtype=np.result_type(values.dtype, dtype, np.float32))
    levels *= (limits.max - limits.min) / (white - black)
    levels += limits.min
    np.rint(levels, out=levels)
    clipped = np.count_nonzero(levels < limits.min) + np.count_nonzero(levels > limits.max)
    if clipped:
        warn(
            f"'{target}': {clipped} of {values.size} values were clipped to [{black:g}, {white:g}] "
            f"(they run from {values.min():.6g} to {values.max():.6g}); {advice}"
        )
    whole: Array = np.clip(levels, limits.min, limits.max, out=levels).astype(dtype)
    return whole
