"""The orthonormal wavelet transform (Mallat 1989), with periodic borders and PyWavelets' filters."""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any, ClassVar

import numpy as np

from proxlang.graph.axes import Array, Axes, Sizes
from proxlang.graph.call import Call, function, whole_number
from proxlang.graph.evaluate import Evaluator
from proxlang.graph.node import Node
from proxlang.operators.base import GROUP, Staged

FAMILIES = {"db": range(1, 39), "sym": range(2, 21), "coif": range(1, 18)}
NAMES = ("db4", "haar", *(f"{family}{order}" for family, orders in FAMILIES.items() for order in orders))
MOST_LEVELS = 31


def _split(lines: Array, family: str) -> None:
    """One level along the last dimension, in place. An odd last entry joins the approximation as it is."""
    import pywt

    half, odd = divmod(lines.shape[-1], 2)
    smooth, detail = pywt.dwt(lines[..., : 2 * half], family, "periodization")
    lines[..., half : half + odd] = lines[..., 2 * half :]
    lines[..., :half], lines[..., half + odd :] = smooth, detail


def _merge(lines: Array, family: str) -> None:
    import pywt

    half, odd = divmod(lines.shape[-1], 2)
    merged = pywt.idwt(lines[..., :half], lines[..., half + odd :], family, "periodization")
    lines[..., 2 * half :] = lines[..., half : half + odd]
    lines[..., : 2 * half] = merged


@dataclass(frozen=True)
class Wavelet(Staged):
    has_kernel: ClassVar[bool] = False
    cancels: ClassVar[bool] = True
    isometry: ClassVar[bool] = True
    axes: Axes
    family: str
    levels: int
    inverse: bool

    def ends(self, node: Node) -> tuple[Axes, Axes]:
        return self.axes, self.axes

    def _transform(self, array: Array, dimensions: Sequence[int], inverse: bool) -> Array:
        result = np.array(array)
        steps = [(level, dimension) for level in range(self.levels) for dimension in dimensions]
        for level, dimension in steps[::-1] if inverse else steps:
            corner: list[Any] = [slice(None)] * result.ndim
            for other in dimensions:
                corner[other] = slice(math.ceil(result.shape[other] / 2**level))
            lines = np.moveaxis(result[tuple(corner)], dimension, -1)
            if lines.shape[-1] > 1:
                (_merge if inverse else _split)(lines, self.family)
        return result

    def evaluate(self, node: Node, args: Sequence[Array], sizes: Sizes) -> Array:
        return self._transform(args[0], [node.axes.index(axis) for axis in self.axes], self.inverse)

    def on_host(self, node: Node, evaluate: Evaluator, array: Array, transposed: bool, absolute: bool) -> Array:
        if absolute:  # its norm, 1, bounds the steps as row sums would
            return np.array(array.max())
        return self._transform(array, range(-len(self.axes), 0), self.inverse != transposed)

    def format(self, args: Sequence[str]) -> str:
        return f"{'i' * self.inverse}wavelet({args[0]})"


def _build(call: Call, inverse: bool) -> Node:
    operand = call.value()
    axes, family = (
        call.grid_axes(operand),
        call.word("family", NAMES, "haar, db1 to db38, sym2 to sym20, coif1 to coif17"),
    )
    levels = whole_number(call.keywords.pop("levels").value, call.scope) if "levels" in call.keywords else 3
    if not 1 <= levels <= MOST_LEVELS:
        raise call.error(f"levels is from 1 to {MOST_LEVELS}, not {levels}")
    return Node(Wavelet(axes, family, levels, inverse), [operand], operand.axes)


@function("wavelet(e, axes..., family = db4, levels = 3)", GROUP)
def _wavelet(call: Call) -> Node:
    """The orthonormal wavelet transform over the grid axes, or those named, in the families `haar`, `dbN`, `symN` and
    `coifN`. Where `2^levels` divides the sizes it is PyWavelets' `periodization`, laid out as by `coeffs_to_array`.
    At an odd length the last entry passes to the next level as it is."""
    return _build(call, inverse=False)


@function("iwavelet(e, axes..., family = db4, levels = 3)", GROUP)
def _iwavelet(call: Call) -> Node:
    """The inverse of `wavelet`."""
    return _build(call, inverse=True)
