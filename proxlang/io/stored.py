"""What readers hand on: the numbers as a file holds them, with their description."""

from __future__ import annotations

import math
import warnings
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any, Protocol

import numpy as np

from proxlang.errors import ProxWarning
from proxlang.io.description import Array, Description, named_axes

__all__ = ["Array"]

Range = tuple[float, float]
Window = tuple[slice, ...]


@dataclass(frozen=True)
class OnDisk:
    """An array that is read only where it is asked for."""

    shape: tuple[int, ...]
    dtype: np.dtype[Any]
    read: Callable[[Window], Any]

    def __getitem__(self, window: Window) -> Array:
        return np.asarray(self.read(window))


@dataclass(frozen=True)
class Stored:
    """Numbers before they are scaled or fitted to an input's axes."""

    array: Any  # in memory or on disk; a sparse matrix; or a linear operator
    description: Description
    missing: Array | None = None  # true where there is no value
    alpha: Array | None = None  # from 0 to 1, with one channel

    def described(self, **changes: Any) -> Stored:
        return replace(self, description=replace(self.description, **changes))

    def in_memory(self) -> Stored:
        is_on_disk = isinstance(self.array, OnDisk)
        return replace(self, array=self.array[(slice(None),) * len(self.array.shape)]) if is_on_disk else self


def plain(array: Any, names: Sequence[str] = (), **meaning: Any) -> Stored:
    """Numbers whose last dimensions have these names."""
    return Stored(array, Description(named_axes(getattr(array, "shape", ()), names), **meaning))


def picture(pixels: Array, alpha: Array | None = None, **meaning: Any) -> Stored:
    """`pixels` is (*frames, rows, columns, channels)."""
    return replace(plain(pixels, "yxc", picture=True, **meaning), alpha=alpha)


@dataclass(frozen=True)
class Declared:
    """An input as the model declares it."""

    name: str
    axes: tuple[str, ...]
    kind: str | None
    grid: tuple[str, ...]
    split: str = ""  # the axis of which only some rows will be used

    def __str__(self) -> str:
        return f"{self.name}[{', '.join(self.axes)}]" if self.axes else self.name


@dataclass(frozen=True, eq=False)
class Origin:
    """What is known of an input once it is bound."""

    declared: Declared
    description: Description  # each axis says which of the model's it fills
    path: Path | None = None
    integer_type: str | None = None  # the NumPy name, if the values were integers
    extremes: Range | None = None  # of an image, in its own units
    scale: Range | None = None  # the values of an image that became 0 and 1
    chosen_scale: bool = False  # whether the user asked for that
    alpha: Array | None = None  # on the declared axes
    backwards: frozenset[int] = frozenset()  # the stored dimensions that were reversed

    @property
    def kind(self) -> str | None:
        return self.declared.kind

    def as_stored(self, array: Array) -> Array:
        """From the declared axes back to the dimensions that were given, as the adjoint of the way here."""
        stored, declared = self.description.axes, self.declared.axes
        used = [declared.index(axis.fills) for axis in stored if axis.fills]
        unused = tuple(index for index in range(array.ndim) if index not in used)
        array = array.transpose([*used, *unused]).sum(tuple(range(len(used), array.ndim)))
        array = np.flip(np.reshape(array, [axis.length if axis.fills else 1 for axis in stored]), tuple(self.backwards))
        copies = math.prod(self.description.shape) // array.size  # of grey that was stored as RGB
        return np.broadcast_to(array / copies, self.description.shape).copy()


class Together(Protocol):
    """The processes that each hold a part of an array."""

    def sum(self, values: Any) -> Any: ...

    def max(self, values: Any) -> Any: ...


class _Alone:
    def sum(self, values: Any) -> Any:
        return values

    max = sum


ALONE: Together = _Alone()


def describe_shape(shape: tuple[int, ...]) -> str:
    return " x ".join(map(str, shape)) or "a single number"


def warn(message: str) -> None:
    warnings.warn(message, ProxWarning, stacklevel=2)
