"""Follows an expression back to the cells and the data that it reads at each point."""

import hashlib
import itertools
import math
from collections.abc import Iterable, Mapping
from dataclasses import replace
from typing import TypeAlias

import numpy as np

from proxlang.engines.envelopes.cells import Cells
from proxlang.graph import ops
from proxlang.graph.axes import Array, Axes, fixed, listed, padded
from proxlang.graph.evaluate import Evaluator
from proxlang.graph.node import Node, Unknown, walk
from proxlang.operators.convolution import Slide
from proxlang.operators.differences import Shift
from proxlang.operators.remap import Remap, folded
from proxlang.operators.stencil import Stencil

POINT, PATTERN = "#point", "#pattern"
LONGEST_SUM = 256  # entries that one term may add up, or otherwise reduce

Index: TypeAlias = Mapping[str, Array]  # a position along each axis, broadcastable over the points


def _digest(array: Array) -> tuple[tuple[int, ...], bytes]:
    return array.shape, hashlib.blake2b(array.tobytes(), digest_size=16).digest()


def _squeezed(array: Array) -> Array:
    """With length one along every dimension on which it does not depend."""
    for dimension in range(array.ndim):
        first = array.take([0], dimension)
        if (array == first).all():
            array = first
    return array


def leaves(formula: Node, axis: str) -> list[Node]:
    """The slots (along PATTERN) or the data (along POINT) of a formula."""
    return [node for node in walk([formula]) if isinstance(node.op, ops.Input) and node.axes == (axis,)]


class Reader:
    """Rewrites nodes as formulas without shifts or picks, in two kinds of leaves.

    A *slot* is the state of one cell for each point, and a *datum* is one number for each point. `arrays` holds those
    cells and numbers, broadcastable over the points. Borders are resolved here: there, two slots may be one cell.
    """

    def __init__(self, cells: Cells, evaluate: Evaluator) -> None:
        self._cells, self._evaluate = cells, evaluate
        self.arrays: dict[Node, Array] = {}
        self.values: dict[Node, None] = {}  # the nodes that stand for an unknown's value, which is exact by definition
        self._leaves: dict[object, Node] = {}
        self._done: dict[object, Node] = {}

    def _leaf(self, array: Array, axis: str) -> Node:
        key = axis, _digest(array)
        if key not in self._leaves:
            self._leaves[key] = Node(ops.Input(f"#{len(self._leaves)}"), [], (axis,))
            self.arrays[self._leaves[key]] = array
        return self._leaves[key]

    def datum(self, values: Array) -> Node:
        values = _squeezed(np.asarray(values, float))
        return ops.const(values.item()) if values.size == 1 else self._leaf(values, POINT)

    def read(self, node: Node, index: Index) -> Node:
        key = node, *(_digest(np.asarray(index[axis])) for axis in node.axes)
        if key not in self._done:
            self._done[key] = self._read(node, index)
        return self._done[key]

    def _read(self, node: Node, index: Index) -> Node:
        op = node.op
        if not node.unknowns:
            values = np.broadcast_to(self._evaluate(node), self._evaluate.sizes.shape(node.axes))
            return self.datum(values[tuple(index[axis] for axis in node.axes)])
        match op:
            case Unknown():
                return self._unknown(op.name, index)
            case ops.Entrywise():
                return ops.folded(op, *(self.read(arg, index) for arg in node.args))
            case ops.Broadcast():
                return self.read(node.args[0], index)
            case ops.Pick():
                position = op.position(self._evaluate.sizes[op.axes[0]])
                return self.read(node.args[0], {**index, op.axes[0]: np.array(position)})
            case ops.Stack():
                chosen = index[op.axis]
                parts = (self._masked(chosen == k, node.args[k], index) for k in np.unique(chosen))
                return ops.add(*parts)
            case ops.Reduce():
                return self._reduced(node, op, index)
            case Shift():
                return self._moved(node.args[0], index, {axis: index[axis] + k for axis, k in op.offsets}, op.border)
            case Remap():
                offsets = (int(self._evaluate.number(offset)) for offset in node.args[1:])
                moves = {s: index[t] + k for s, t, k in zip(op.sources, op.targets, offsets, strict=True)}
                return self._moved(node.args[0], index, moves, op.border)
            case Stencil():
                return self._stencil(node, op, index)
            case Slide() if not node.args[1].unknowns:
                return self._slide(node, op, index)
        if (expansion := op.expand(node)) is None:
            raise node.error(f"envelopes need terms over small, fixed neighbourhoods, and cannot tabulate {node}")
        return self.read(expansion, index)

    def _unknown(self, name: str, index: Index) -> Node:
        layer = self._cells.layers[name]
        cell = np.array(0)
        for axis, length in zip(layer.axes, layer.shape, strict=True):
            cell = cell * length + index[axis]
        state = self._leaf(np.asarray(cell + layer.first, np.int32), PATTERN)
        if layer.label_axis:
            return ops.compare(state, "==", self.datum(index[layer.label_axis]))
        domain = layer.variable.domain
        value = ops.add(self.read(domain.low, index), ops.mul(state, self.read(layer.step, index)))
        value = value if domain.kind == "binary" else ops.MIN(value, self.read(domain.high, index))
        self.values[value] = None
        return value

    def _masked(self, applies: Array, node: Node, index: Index) -> Node:
        return ops.where(self.datum(applies), self.read(node, index), ops.ZERO) if np.any(applies) else ops.ZERO

    def _moved(self, operand: Node, index: Index, positions: Index, border: str) -> Node:
        sources, applies = dict(index), np.array(True)
        for axis, position in positions.items():
            sources[axis] = folded(position, self._evaluate.sizes[axis], border)
            if border == "zero":
                applies = applies & (sources[axis] == position)
        return self._masked(applies, operand, sources)

    def _stencil(self, node: Node, stencil: Stencil, index: Index) -> Node:
        parts = []
        for point in stencil.points:
            applies, sizes = np.array(True), self._evaluate.sizes
            for axis, low, high in point.margins:
                applies = applies & (low <= index[axis]) & (index[axis] < sizes[axis] - high)
            there = {axis: folded(index[axis] + step, sizes[axis], "repeat") for axis, step in point.offsets}
            parts.append(ops.mul(ops.const(point.weight), self._masked(applies, node.args[0], {**index, **there})))
        return ops.add(*parts)

    def _slide(self, node: Node, slide: Slide, index: Index) -> Node:
        operand, kernel = node.args
        weights = np.flip(np.broadcast_to(self._evaluate(kernel), self._evaluate.sizes.shape(kernel.axes)))
        self._check_length(node, int(np.count_nonzero(weights)), kernel.axes)
        parts = []
        for tap in np.argwhere(weights):
            there = {padded(a, k): index[a] + j for a, k, j in zip(slide.axes, kernel.axes, tap, strict=True)}
            parts.append(ops.mul(ops.const(weights[tuple(tap)]), self.read(operand, {**index, **there})))
        return ops.add(*parts)

    def _check_length(self, node: Node, length: int, axes: Axes) -> None:
        if length > LONGEST_SUM:
            raise node.error(
                f"envelopes need terms over small neighbourhoods, but {node} combines {length:,} entries along "
                f"{listed(axes)}"
            )

    def _reduced(self, node: Node, reduce: ops.Reduce, index: Index) -> Node:
        shape = self._evaluate.sizes.shape(reduce.axes)
        self._check_length(node, math.prod(shape), reduce.axes)
        parts = [self.read(node.args[0], {**index, **position}) for position in self.positions(reduce.axes)]
        if isinstance(reduce, ops.Sum):
            return ops.add(*parts)
        stacked = [fixed(f"#reduced{k}", length) for k, length in enumerate(shape)]
        for axis, length in zip(stacked[::-1], shape[::-1], strict=True):
            parts = [ops.Stack(axis)(*parts[k : k + length]) for k in range(0, len(parts), length)]
        return replace(reduce, axes=tuple(stacked))(parts[0])

    def positions(self, axes: Axes) -> Iterable[Index]:
        for position in itertools.product(*map(range, self._evaluate.sizes.shape(axes))):
            yield dict(zip(axes, map(np.array, position), strict=True))
