"""What the numbers of an array mean: its axes, where its samples lie, and the scale of its values."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from numpy.typing import NDArray

Array = NDArray[Any]
Vector = tuple[float, ...]

PATIENT = "RAS"  # the world of medical images: x to the right, y to the front, z to the head
EVEN = 1e-3  # of a step: coordinates that stray less are evenly spaced, which leaves room for float32 and for decimals

# The usual sign of each unit of length, its size in metres, and its other spellings.
_LENGTHS = {
    "m": (1.0, "meter metre"),
    "inch": (0.0254, "in inches"),
    "cm": (1e-2, "centimeter centimetre"),
    "mm": (1e-3, "millimeter millimetre"),
    "µm": (1e-6, "micrometer micrometre micron um μm \\u00b5m"),
    "nm": (1e-9, "nanometer nanometre"),
    "Å": (1e-10, "angstrom å"),
}
_SIGNS = {word: sign for sign, (_, words) in _LENGTHS.items() for word in (sign, *words.split())}
_SYNONYMS = {
    "t": "time",
    "c": "channel channels band bands",
    "y": "row rows lat latitude",
    "x": "col column lon longitude",
}
_USUAL_NAMES = {word: name for name, words in _SYNONYMS.items() for word in words.split()}


def usual_name(name: str) -> str:
    """`t` for Time, `c` for band, and so on."""
    return _USUAL_NAMES.get(name.lower(), name.lower())


def usual_unit(unit: str) -> str:
    word = unit.strip().lower()
    return _SIGNS.get(word) or (len(word) > 3 and _SIGNS.get(word.removesuffix("s"))) or unit.strip()


def unit_in_words(unit: str) -> str:
    return _LENGTHS[unit][1].split()[0] if unit in _LENGTHS and unit != "inch" else unit


def is_length(unit: str) -> bool:
    return unit in _LENGTHS


@dataclass(frozen=True)
class Axis:
    """One dimension of an array. Sample k has the coordinate `start + k * step`."""

    length: int
    name: str = ""  # as the source calls it, if it does
    step: float | None = None
    start: float | None = None
    unit: str = ""
    direction: Vector | None = None  # of rising coordinates in the description's world, of length one
    ticks: tuple[Any, ...] = ()  # the names of channels, or coordinates as the source lists them
    fills: str | None = None  # the model's axis

    @property
    def role(self) -> str:
        return usual_name(self.name)

    @property
    def coordinates(self) -> Array | None:
        if self.ticks:
            return np.array(self.ticks)
        return None if self.step is None else (self.start or 0.0) + self.step * np.arange(self.length)

    def in_unit(self, unit: str) -> Axis:
        """Unchanged unless both units are lengths."""
        if self.step is None or unit == self.unit or not (is_length(unit) and is_length(self.unit)):
            return self
        factor = _LENGTHS[self.unit][0] / _LENGTHS[unit][0]
        return replace(self, step=self.step * factor, start=self.start and self.start * factor, unit=unit, ticks=())

    def reversed(self) -> Axis:
        if self.step is None:
            return replace(self, ticks=self.ticks[::-1])
        last = (self.start or 0.0) + (self.length - 1) * self.step
        return replace(self, step=-self.step, start=last, ticks=self.ticks[::-1])

    def resampled(self, length: int, first: float, stride: float) -> Axis:
        """The axis whose sample k lies where this one has the position `first + k * stride`."""
        if self.step is None:
            return replace(self, length=length, ticks=())
        start = None if self.start is None else self.start + first * self.step
        return replace(self, length=length, step=self.step * stride, start=start, ticks=())


def measured_axis(length: int, name: str, step: Any, unit: str = "", start: Any = None) -> Axis:
    """Files write 0 or NaN for a step that they do not know."""
    if step is None or not 0 < abs(float(step)) < np.inf:
        return Axis(length, name)
    return Axis(length, name, float(step), None if start is None else float(start), usual_unit(unit))


def axis_along(length: int, name: str, stride: Any, unit: str = "") -> Axis:
    """`stride` is the vector in the world from one sample to the next."""
    axis = measured_axis(length, name, np.linalg.norm(stride), unit, 0.0)
    return replace(axis, direction=tuple(map(float, np.divide(stride, axis.step)))) if axis.step else axis


def axis_with_coordinates(length: int, name: str, coordinates: Array, unit: str = "") -> Axis:
    """There may be a coordinate for each sample, or for each edge between samples."""
    if coordinates.dtype.kind in "iuf" and coordinates.shape == (length + 1,):
        coordinates = (coordinates[1:] + coordinates[:-1]) / 2
    if coordinates.shape != (length,) or coordinates.dtype.kind not in "iufU":
        return Axis(length, name)
    axis = Axis(length, name, unit=usual_unit(unit))
    if coordinates.dtype.kind != "U" and length > 1:
        values = coordinates.astype(float)
        step = (values[-1] - values[0]) / (length - 1)
        if np.abs(np.diff(values) - step).max() <= EVEN * abs(step) + 2 * np.spacing(np.abs(coordinates).max()):
            axis = measured_axis(length, name, step, unit, values[0])
    return replace(axis, ticks=tuple(coordinates.tolist()))


@dataclass(frozen=True)
class Description:
    """Every input has one, and each result gets one from them. What a source does not state is left out."""

    axes: tuple[Axis, ...]
    picture: bool = False  # it has rows `y`, columns `x` and perhaps channels `c`; any other axes count frames

    world: str = ""  # the coordinate system that `anchor` and the axes' directions are in
    anchor: Vector = (0.0, 0.0, 0.0)  # the point at which all coordinates are 0

    white: int | None = None  # where it is less than the integer type's largest value
    rescale: tuple[float, float] | None = None  # the slope and the intercept from stored numbers to values
    no_data: float | None = None  # the stored number that marks a missing value
    unit: str = ""  # of the values

    motion: bool = False  # its two channels are a displacement
    icc_profile: bytes | None = None
    palette: bytes | None = None  # RGB triples, for numbers that are indices
    premultiplied: bool = False  # by its alpha

    format: str = ""
    header: Any = None  # whatever else that format's writer carries over

    @property
    def shape(self) -> tuple[int, ...]:
        return tuple(axis.length for axis in self.axes)

    def axis(self, fills: str) -> Axis | None:
        return next((axis for axis in self.axes if axis.fills == fills), None)

    def first_point(self) -> Array:
        """Where in the world the first sample is."""
        moves = [np.multiply(axis.start or 0.0, axis.direction) for axis in self.axes if axis.direction]
        return np.asarray(sum(moves, np.array(self.anchor)))


def named_axes(shape: Sequence[int], names: Sequence[str] = ()) -> tuple[Axis, ...]:
    """The names are those of the last dimensions."""
    padded = ["", *[""] * len(shape), *names][len(names) + 1 :]
    return tuple(map(Axis, map(int, shape), padded))


def voxel_size(axes: Sequence[Axis]) -> list[float | None]:
    """Lengths are in the unit of the last of them."""
    unit = next((axis.unit for axis in reversed(axes) if is_length(axis.unit)), "")
    return [None if (step := axis.in_unit(unit).step) is None else abs(step) for axis in axes]
