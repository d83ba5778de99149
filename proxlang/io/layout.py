"""Fitting the dimensions of stored numbers to the axes that an input declares."""

import numpy as np

from proxlang.io.nifti import file_order
from proxlang.io.pixels import is_grey
from proxlang.io.stored import Array, Declared, Stored, describe_shape, warn

Fitted = tuple[Array, tuple[str, ...]]  # the array, and the axes of size one that were added


def fit(stored: Stored, declared: Declared) -> Fitted:
    """A view with one dimension for each declared axis. Raises ValueError if there is none."""
    if stored.picture:
        return _fit_picture(stored.array, declared)
    if stored.nifti_header is None:
        return _fit_array(stored.array, declared.axes, declared)
    order = file_order(declared.axes, declared.grid)
    array = stored.array
    while array.ndim > 2 and array.shape[-1] == 1:
        array = array[..., 0]
    array, added = _fit_array(array, order, declared)
    return array.transpose([order.index(axis) for axis in declared.axes]), added


def _fit_array(array: Array, axes: tuple[str, ...], declared: Declared) -> Fitted:
    shape = array.shape
    channels = [axis for axis in axes if axis not in declared.grid and (declared.kind or axis == "c")]
    channels = ["c"] if "c" in channels else channels  # the others are then a second grid
    if array.ndim == len(axes):
        if channels and channels[-1] == axes[-1]:
            _warn_of_leading_channels(shape, declared)
        return array, ()
    if array.ndim == len(axes) - 1 and len(channels) == 1:
        return np.expand_dims(array, axes.index(channels[0])), (channels[0],)
    if declared.kind and not channels and array.ndim == len(axes) + 1 >= 3 and shape[-1] == 3:
        return _only_channel(array, declared), ()
    singles = [index for index, size in enumerate(shape) if size == 1]
    surplus = array.ndim - len(axes)
    if 0 < surplus <= len(singles):
        return array.squeeze(tuple(singles[-surplus:])), ()
    count = f"{len(axes)} {'axis' if len(axes) == 1 else 'axes'}"
    raise ValueError(f"its shape is {describe_shape(shape)}, but {declared} has {count}")


def _warn_of_leading_channels(shape: tuple[int, ...], declared: Declared) -> None:
    if len(shape) == 3 and shape[0] in (1, 3) and min(shape[1:]) > 16:
        warn(
            f"{declared} is {describe_shape(shape)}, so it has {shape[-1]} channels; are its channels first, not last?"
        )


def _fit_picture(pixels: Array, declared: Declared) -> Fitted:
    axes = declared.axes
    if len(axes) < 2:
        return _fit_array(_only_channel(pixels, declared), axes, declared)
    frames = pixels.shape[:-3]
    plane, channel = _plane_and_channel(declared, stacked=bool(frames))
    frame_axes = [axis for axis in axes if axis not in plane and axis != channel]
    while len(frames) > len(frame_axes) and 1 in frames:
        pixels = pixels.squeeze(frames.index(1))
        frames = pixels.shape[:-3]
    if len(frames) > len(frame_axes):
        raise ValueError(
            f"it holds {describe_shape(frames)} frames, and {declared} has no axis for them; "
            f"give one picture, use --each, or add an axis as in 'grid t, {', '.join(plane)}'"
        )
    added = frame_axes[: len(frame_axes) - len(frames)]
    pixels = pixels[(None,) * len(added)]
    order = [*frame_axes, *plane]
    if channel is None:
        pixels = _only_channel(pixels, declared)
    else:
        order.append(channel)
        added += [channel] if pixels.shape[-1] == 1 else []
    return pixels.transpose([order.index(axis) for axis in axes]), tuple(added)


def _plane_and_channel(declared: Declared, stacked: bool) -> tuple[list[str], str | None]:
    """The axes that take rows and columns, and the one that takes channels."""
    axes = declared.axes
    spatial = [axis for axis in axes if axis in declared.grid]
    if len(spatial) < 2:
        spatial = list(axes[:-1] if len(axes) > 2 and (axes[-1] == "c" or not stacked) else axes)
    others = [axis for axis in axes if axis not in spatial]
    if "c" in others:
        return spatial[-2:], "c"
    needed_for_frames = stacked and len(axes) == 3
    return spatial[-2:], axes[-1] if axes[-1] in others and not needed_for_frames else None


def _only_channel(pixels: Array, declared: Declared) -> Array:
    if is_grey(pixels):
        return pixels[..., 0]
    if declared.kind == "mask":
        raise ValueError("it is in colour; a mask must be black and white")
    with_channels = f"{declared.name}[{', '.join((*declared.axes, 'c'))}]"
    if pixels.shape[-1] != 3:
        raise ValueError(f"it has {pixels.shape[-1]} channels, and {declared} has none; declare {with_channels}")
    raise ValueError(
        f"it is in colour, and {declared} has no channel axis; "
        f"declare {with_channels} and write gray({declared.name}) where grey is meant, or save it in grey"
    )
