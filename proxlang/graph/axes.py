"""Named axes.

An axis is a string. Two kinds carry their size in it: `dir:2` always has two entries and is shown as `dir`;
`x+k` is the axis `x` padded for a kernel that runs along `k`.
"""

from collections.abc import Iterable, Sequence
from typing import Any, TypeAlias

import numpy as np
from numpy.typing import NDArray

from proxlang.graph.slab import Slab

Axes: TypeAlias = tuple[str, ...]
Array: TypeAlias = NDArray[Any]

PART = "re/im:2"  # the first axis of whatever was complex: its real and its imaginary part


class Sizes(dict[str, int]):
    """How many entries this process holds along each axis."""

    slab = Slab()

    def __missing__(self, axis: str) -> int:
        if (size := fixed_size(axis)) is not None:
            return size
        if "+" in axis:
            unpadded, _, kernel = axis.rpartition("+")
            return self[unpadded] + self[kernel] - 1
        raise KeyError(axis)

    def shape(self, axes: Iterable[str]) -> tuple[int, ...]:
        return tuple(self[axis] for axis in axes)

    def whole(self, axes: Iterable[str]) -> tuple[int, ...]:
        """The shape of an array that all processes hold together."""
        return tuple(self.slab.length if axis == self.slab.axis else self[axis] for axis in axes)

    def place(self, axes: Sequence[str], position: Sequence[Any]) -> str:
        """A position in an array, as the end of a message."""
        parts = [f"{shown(axis)} = {k + self.slab.offset(axis)}" for axis, k in zip(axes, position, strict=True)]
        return " at " + ", ".join(parts) if parts else ""


def fixed(name: str, size: int) -> str:
    return f"{name}:{size}"


def fixed_size(axis: str) -> int | None:
    return int(axis.partition(":")[2]) if ":" in axis and "+" not in axis else None


def padded(axis: str, kernel: str) -> str:
    return f"{axis}+{kernel}"


def shown(axis: str) -> str:
    return axis.partition(":")[0]


def listed(axes: Iterable[str]) -> str:
    return "[" + ", ".join(map(shown, axes)) + "]"


def fresh(name: str, size: int, taken: Axes) -> str:
    """`dir`, or else `dir2`, `dir3`, ..."""
    names = [name, *(f"{name}{k}" for k in range(2, len(taken) + 2))]
    return fixed(next(n for n in names if n not in map(shown, taken)), size)


def union(*groups: Sequence[str]) -> Axes:
    """All the axes, in the order of the longest group."""
    return tuple(dict.fromkeys(axis for group in sorted(groups, key=len, reverse=True) for axis in group))


def without(axes: Iterable[str], removed: Iterable[str]) -> Axes:
    gone = set(removed)
    return tuple(axis for axis in axes if axis not in gone)


def aligned(array: Array, axes: Sequence[str], target: Sequence[str]) -> Array:
    """A view of `array` with one dimension for each axis of `target`; those it lacks have length one."""
    ordered = np.asarray(array).transpose([axes.index(axis) for axis in target if axis in axes])
    return ordered[(*(slice(None) if axis in axes else None for axis in target), ...)]


def in_parts(array: Array) -> Array:
    """Complex or real numbers as real ones, with `PART` as a new first dimension. Complex ones are not copied."""
    array = np.asarray(array, np.result_type(array, np.complex64))
    return np.moveaxis(array[..., None].view(array.real.dtype), -1, 0)


def from_parts(array: Array, axes: Sequence[str]) -> Array:
    """Complex numbers if `PART` is among the array's axes, and otherwise the array itself."""
    if PART not in axes:
        return array
    real, imaginary = np.moveaxis(array, axes.index(PART), 0)
    joined = np.empty(real.shape, np.result_type(array, np.complex64))
    joined.real, joined.imag = real, imaginary
    return joined
