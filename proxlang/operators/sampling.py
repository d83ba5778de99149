"""Resampling: `sample` at real coordinates and `downsample` onto a coarser grid."""

import itertools
import math
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from typing import Any, ClassVar

import numpy as np

from proxlang.graph import ops
from proxlang.graph.axes import Array, Axes, Sizes, aligned, listed, union, without
from proxlang.graph.call import Call, axis_of, function
from proxlang.graph.node import Node, Op
from proxlang.operators.base import GROUP
from proxlang.operators.matrix import MatrixProduct
from proxlang.operators.remap import second_grid


def _corners(
    positions: dict[str, tuple[Node, Array]], sources: Axes, targets: Axes, sizes: Sizes
) -> Iterator[tuple[Array, tuple[Array, ...]]]:
    """The weight and the index of each neighbour of linear interpolation, as arrays over `targets`."""
    choices: list[list[tuple[Array, Array]]] = []
    for axis in sources:
        if axis in positions:
            node, value = positions[axis]
            position = np.clip(aligned(value, node.axes, targets), 0, sizes[axis] - 1)
            below = np.nan_to_num(position).astype(np.intp)
            share = position - below
            choices.append([(1 - share, below), (share, np.minimum(below + 1, sizes[axis] - 1))])
        else:
            choices.append([(np.array(1.0), aligned(np.arange(sizes[axis]), (axis,), targets))])
    for corner in itertools.product(*choices):
        yield np.asarray(math.prod(weight for weight, _ in corner)), tuple(index for _, index in corner)


@dataclass(frozen=True)
class Sample(Op):
    """The arguments after the operand are the coordinates along `axes`."""

    linear: ClassVar[bool] = True
    axes: Axes

    def evaluate(self, node: Node, args: Sequence[Array], sizes: Sizes) -> Array:
        positions = dict(zip(self.axes, zip(node.args[1:], args[1:], strict=True), strict=True))
        result = np.zeros(sizes.shape(node.axes))
        for weight, index in _corners(positions, node.args[0].axes, node.axes, sizes):
            result += ops.Mul().apply(weight, args[0][index])
        return result

    def expand(self, node: Node) -> Node:
        operand, *positions = node.args
        targets = union(*(position.axes for position in positions))
        sources = tuple(axis for axis in operand.axes if axis in self.axes + targets)
        matrix = Node(Interpolation(self.axes, sources, targets), positions, ())
        return ops.broadcast(MatrixProduct(sources, targets)(operand, matrix), node.axes)


@dataclass(frozen=True)
class Interpolation(Op):
    axes: Axes
    sources: Axes
    targets: Axes

    def evaluate(self, node: Node, args: Sequence[Array], sizes: Sizes) -> Any:
        from scipy import sparse

        positions = dict(zip(self.axes, zip(node.args, args, strict=True), strict=True))
        shape, lengths = sizes.shape(self.targets), sizes.shape(self.sources)
        weights, columns = [], []
        for weight, index in _corners(positions, self.sources, self.targets, sizes):
            weights.append(np.broadcast_to(weight, shape).ravel())
            columns.append(np.broadcast_to(np.ravel_multi_index(index, lengths), shape).ravel())
        rows = np.tile(np.arange(math.prod(shape)), len(weights))
        entries = np.concatenate(weights), (rows, np.concatenate(columns))
        matrix = sparse.csr_array(entries, shape=(math.prod(shape), math.prod(lengths)))
        matrix.eliminate_zeros()
        return matrix


@dataclass(frozen=True)
class Averaging(Op):
    """Each coarse cell takes the fine cells that it covers, by the length covered."""

    fine: str
    coarse: str

    def evaluate(self, node: Node, args: Sequence[Array], sizes: Sizes) -> Any:
        from scipy import sparse

        fine, coarse = sizes[self.fine], sizes[self.coarse]
        edges = np.union1d(np.arange(fine + 1) * coarse, np.arange(coarse + 1) * fine)
        return sparse.csr_array((np.diff(edges) / fine, (edges[:-1] // fine, edges[:-1] // coarse)), (coarse, fine))


@function("sample(e, ey, ex)", GROUP)
def _sample(call: Call) -> Node:
    """`e` interpolated linearly at real coordinates, clamped to the array. Give one coordinate for each grid axis of
    `e`, or for each of its axes, or name them: `sample(cost, l = d)`."""
    operand = call.value()
    if call.keywords:
        axes = tuple(axis_of(definition.name, operand) for definition in call.keywords.values())
        positions = [call.value(name) for name in list(call.keywords)]
    else:
        positions, grid = call.values(), tuple(axis for axis in call.scope.grid if axis in operand.axes)
        axes = grid if len(positions) == len(grid) else operand.axes
        if not positions or len(positions) != len(axes):
            raise call.error(f"give one coordinate for each of {listed(grid or operand.axes)}, not {len(positions)}")
    made = union(*(position.axes for position in positions))
    return Node(Sample(axes), [operand, *positions], (*made, *without(operand.axes, axes + made)))


@function("downsample(e, i, j)", GROUP)
def _downsample(call: Call) -> Node:
    """The mean of `e` over each cell of a second grid that covers the same area. The named axes take the place of the
    last grid axes of `e`, in order."""
    result = operand = call.value()
    pairs = second_grid(call, operand, [call.next() for _ in range(len(call.positional))])
    for fine, coarse in pairs.items():
        if fine != coarse:
            result = MatrixProduct((fine,), (coarse,))(result, Node(Averaging(fine, coarse), [], ()))
    return ops.broadcast(result, tuple(pairs.get(axis, axis) for axis in operand.axes))
