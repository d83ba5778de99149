"""Stacks of frames: their order, and joining them."""

import re
from collections.abc import Iterable, Sequence
from dataclasses import replace
from pathlib import Path

import numpy as np

from proxlang.io.description import Axis
from proxlang.io.stored import Array, Stored, describe_shape, warn

_DIGITS = re.compile(r"([0-9]+)")
_NUMBER = re.compile(r"([-+]?[0-9]+(?:\.[0-9]+)?)")


def natural_order(paths: Iterable[Path]) -> list[Path]:
    """frame2 comes before frame10."""

    def key(path: Path) -> tuple[list[int | str], str]:
        parts = _DIGITS.split(str(path).casefold())
        return [int(part) if index % 2 else part for index, part in enumerate(parts)], str(path)

    return sorted(paths, key=key)


def stack_order(paths: Iterable[Path]) -> list[Path]:
    """The natural order, unless the names differ in numbers with a sign or a decimal point, as in z-2.0 and z0.25."""
    counted = natural_order(paths)
    parts = [_NUMBER.split(str(path).casefold()) for path in counted]
    if len({tuple(own[::2]) for own in parts}) > 1:
        return counted
    columns, guessed = [], False
    for before, words in zip(parts[0][::2], zip(*(own[1::2] for own in parts), strict=True), strict=False):
        signed = len({word[0] == "-" for word in words}) > 1 or before.endswith(("_", "=", " "))  # else it is a hyphen
        values = [float(word) if signed else abs(float(word)) for word in words]
        guessed |= len(set(values)) > 1 and any("." in word for word in words) and min(values) >= 0
        columns.append(values)
    keys = list(zip(*columns, strict=True))
    measured = [path for _, path in sorted(zip(keys, counted, strict=False))]
    if len(set(keys)) < len(counted):  # 1.1 and 1.10 are two counters
        return counted
    if guessed and measured != counted:
        first, second = next((a, b) for a, b in zip(measured, counted, strict=True) if a != b)
        warn(f"the numbers in the frames' names are read as decimals, which puts {first.name} before {second.name}")
    return measured


def channels_last(frame: Stored) -> Stored:
    """In memory, and a picture with its channels last."""
    frame = frame.in_memory()
    axes = frame.description.axes
    names = [axis.name for axis in axes]
    if not frame.description.picture or names[-1] == "c":
        return frame
    place = names.index("c") if "c" in names else None

    def moved(array: Array | None) -> Array | None:
        return None if array is None else array[..., None] if place is None else np.moveaxis(array, place, -1)

    channels = Axis(1, "c") if place is None else axes[place]
    description = replace(frame.description, axes=(*(axis for axis in axes if axis is not channels), channels))
    return Stored(moved(frame.array), description, moved(frame.missing), moved(frame.alpha))


def stack_frames(frames: Sequence[Stored], names: Sequence[str]) -> Stored:
    """Join frames along a new first axis. Grey frames may stand among colour ones."""
    frames = [channels_last(frame) for frame in frames]
    first = frames[0]
    axes, is_picture = first.description.axes, first.description.picture
    if is_picture and any(frame.array.shape[-1:] == (3,) for frame in frames):
        axes = (*axes[:-1], replace(axes[-1], length=3))
    shape = tuple(axis.length for axis in axes)
    stacked = np.empty((len(frames), *shape), first.array.dtype.newbyteorder("="))
    for index, (frame, name) in enumerate(zip(frames, names, strict=True)):
        own, common = frame.description, first.description
        fits = frame.array.shape == shape or (own.picture and frame.array.shape == (*shape[:-1], 1))
        if not fits or own.picture != is_picture:
            raise ValueError(f"{name} is {_size(frame)}, but {names[0]} is {_size(first)}")
        if (frame.array.dtype.name, own.white) != (first.array.dtype.name, common.white):
            raise ValueError(f"{name} and {names[0]} differ in bit depth")
        if own.rescale != common.rescale or str(own.no_data) != str(common.no_data):
            raise ValueError(f"{name} and {names[0]} differ in the scale of their values, or in the mark for no data")
        if (own.palette is None) != (common.palette is None):
            raise ValueError(f"of {name} and {names[0]}, one holds indexed labels and the other grey levels")
        stacked[index] = frame.array
    missing = _joined([frame.missing for frame in frames], False, shape)
    alpha = _joined([frame.alpha for frame in frames], np.float32(1), (*shape[:-1], 1))
    description = replace(first.description, axes=(Axis(len(frames)), *axes))
    return Stored(stacked, description, missing, alpha)


def _joined(parts: Sequence[Array | None], otherwise: object, shape: tuple[int, ...]) -> Array | None:
    if all(part is None for part in parts):
        return None
    return np.stack([np.broadcast_to(np.asarray(otherwise if part is None else part), shape) for part in parts])


def _size(frame: Stored) -> str:
    shape = frame.array.shape
    return describe_shape(shape[:-1] if frame.description.picture and shape[-1] == 1 else shape)
