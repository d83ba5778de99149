"""Convolution: pad under the border rule, then slide the kernel over the padded array."""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any, ClassVar

import numpy as np

from proxlang.graph import ops
from proxlang.graph.axes import Array, Axes, Sizes, aligned, listed, padded
from proxlang.graph.call import Call, function
from proxlang.graph.evaluate import Evaluator
from proxlang.graph.node import Node, Op
from proxlang.kernel.expr import Expr, coord, maximum, minimum, span, where
from proxlang.operators.base import GROUP, Kit, Read, Staged
from proxlang.operators.remap import BORDERS, remap

LARGEST_DIRECT_KERNEL = 300  # entries; beyond that an FFT is faster on two cores


def _by_fft(array: Array, kernel: Array, valid: bool) -> Array:
    """Convolves the last dimensions: only where the kernel fits, or wherever it touches."""
    from scipy import fft

    sizes, dimensions = array.shape[-kernel.ndim :], range(-kernel.ndim, 0)
    stops = [n if valid else n + k - 1 for n, k in zip(sizes, kernel.shape, strict=True)]
    shape = [fft.next_fast_len(stop, real=True) for stop in stops]
    spectrum = fft.rfftn(array, shape, dimensions, workers=-1)
    spectrum *= fft.rfftn(kernel.astype(array.dtype), shape)
    window = (slice(k - 1 if valid else 0, stop) for k, stop in zip(kernel.shape, stops, strict=True))
    return np.asarray(fft.irfftn(spectrum, shape, dimensions, workers=-1)[(..., *window)])


@dataclass(frozen=True)
class Slide(Staged):
    """`result[x] = sum over j of kernel[j] * operand[x + size(j) - 1 - j]`, on an operand that is already padded."""

    axes: Axes

    def ends(self, node: Node) -> tuple[Axes, Axes]:
        return tuple(map(padded, self.axes, node.args[1].axes)), self.axes

    def looped(self, node: Node) -> Axes:
        return super().looped(node) + node.args[1].axes

    def evaluate(self, node: Node, args: Sequence[Array], sizes: Sizes) -> Array:
        array, kernel = args
        last = (*(axis for axis in node.axes if axis not in self.axes), *self.axes)
        array = aligned(array, node.axes, last)
        if kernel.size > LARGEST_DIRECT_KERNEL and np.isfinite(array).all():
            return aligned(_by_fft(array, kernel, valid=True), last, node.axes)
        result = np.zeros(sizes.shape(last))
        for position, weight in np.ndenumerate(np.flip(kernel)):
            if weight:
                window: list[Any] = [slice(j, j + sizes[axis]) for j, axis in zip(position, self.axes, strict=True)]
                result += weight * array[tuple([..., *window])]  # noqa: C409
        return aligned(result, last, node.axes)

    def _slide(self, node: Node, read: Read, kit: Kit, transposed: bool) -> Expr:
        kernel, sources = node.args[1], self.ends(node)[0]
        counters = [kit.counter(f"tap{k}") for k in range(len(self.axes))]
        index, limits = {}, []
        for axis, source, along, counter in zip(self.axes, sources, kernel.axes, counters, strict=True):
            reach = kit.size(along) - 1
            if transposed:
                index[axis] = kit.coord(source) - reach + coord(counter)
                limits.append(
                    (maximum(reach - kit.coord(source), 0), minimum(kit.size(source) - kit.coord(source), reach + 1))
                )
            else:
                index[source] = kit.coord(axis) + reach - coord(counter)
        value = kit.coefficient(kernel, dict(zip(kernel.axes, map(coord, counters), strict=True))) * read(index)
        for k in reversed(range(len(counters))):
            if transposed and k < len(counters) - 1:
                value = span("sum", counters[k], *limits[k], value)
                continue
            if transposed:  # along a row the lanes share one loop, so those that are outside are selected away
                value = where((index[self.axes[k]] >= 0) & (index[self.axes[k]] < kit.size(self.axes[k])), value, 0.0)
            value = span("sum", counters[k], 0, kit.size(kernel.axes[k]), value)
        return value

    def forward(self, node: Node, read: Read, kit: Kit) -> Expr:
        return self._slide(node, read, kit, transposed=False)

    def adjoint(self, node: Node, read: Read, kit: Kit) -> Expr:
        return self._slide(node, read, kit, transposed=True)

    def prefers_host(self, node: Node, sizes: Sizes) -> bool:
        return math.prod(sizes.shape(node.args[1].axes)) > LARGEST_DIRECT_KERNEL

    def on_host(self, node: Node, evaluate: Evaluator, array: Array, transposed: bool, absolute: bool) -> Array:
        kernel = evaluate(node.args[1])
        kernel = np.abs(kernel) if absolute else kernel
        result = _by_fft(array, np.flip(kernel) if transposed else kernel, valid=not transposed)
        return np.abs(result) if absolute else result

    def format(self, args: Sequence[str]) -> str:
        return f"convolution with {args[1]}"


@dataclass(frozen=True)
class Conv(Op):
    linear: ClassVar[bool] = True
    axes: Axes
    border: str

    def expand(self, node: Node) -> Node:
        operand, kernel = node.args
        moves: dict[str, Any] = {}
        for axis, along in zip(self.axes, kernel.axes, strict=True):
            centre = ops.Ufunc("floor")(ops.div(ops.size(along), ops.const(2)))
            moves[axis] = padded(axis, along), ops.sub(ops.add(centre, ops.ONE), ops.size(along))
        return Node(Slide(self.axes), [remap(operand, moves, self.border), kernel], node.axes)


@function("conv(e, k, axes..., border = repeat)", GROUP)
def _conv(call: Call) -> Node:
    """True convolution, of the same size as `e`, as `scipy.ndimage.convolve` computes it. The axes of `k` run, in
    order, along the last grid axes of `e`, or along those named. Large kernels go through an FFT."""
    operand, kernel = call.value(), call.value()
    if kernel.unknowns and not operand.unknowns:
        raise call.error(f"the kernel of conv must be data, but {kernel} is unknown; pass the unknown first")
    named = bool(call.positional)
    axes = call.grid_axes(operand)
    if not 0 < len(kernel.axes) <= len(axes) or (named and len(kernel.axes) != len(axes)):
        raise call.error(f"a kernel on {listed(kernel.axes)} does not fit a convolution along {listed(axes)}")
    return Node(Conv(axes[-len(kernel.axes) :], call.word("border", BORDERS)), [operand, kernel], operand.axes)
