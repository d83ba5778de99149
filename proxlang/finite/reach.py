"""Proves that some entries of data cannot reach a node, whatever values the unknowns take in their domains.

The node is rebuilt on three values: 0 for an entry that is surely zero, NaN for one that a marked entry may reach, and
1 for any other. Where in doubt, an entry is reached.
"""

from __future__ import annotations

import functools
import itertools
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from proxlang.graph import ops
from proxlang.graph.axes import Array, Axes, Sizes, aligned
from proxlang.graph.energy import Energy
from proxlang.graph.node import Node, Op, Unknown, rewriter, walk
from proxlang.operators.sampling import Sample


@dataclass(frozen=True)
class _Seen(ops.Entrywise):
    """Data on the three values. `marked` names the NumPy test for the entries that are traced."""

    marked: str = ""

    def apply(self, *args: Array) -> Any:
        return (
            np.where(getattr(np, self.marked)(args[0]), np.nan, args[0] != 0) if self.marked else 1.0 * (args[0] != 0)
        )


@dataclass(frozen=True)
class _Any(ops.Entrywise):
    """A function about which nothing is known."""

    def apply(self, *args: Array) -> Any:
        return np.where(functools.reduce(np.logical_or, map(np.isnan, args)), np.nan, 1.0)


@dataclass(frozen=True)
class _InBox(Op):
    """Whether interpolation anywhere between two positions on each of `axes` reads a marked entry."""

    axes: Axes

    def evaluate(self, node: Node, args: Sequence[Array], sizes: Sizes) -> Array:
        table, sides = np.isnan(args[0]).astype(np.int64), []
        ends = [aligned(value, arg.axes, node.axes) for value, arg in zip(args[1:], node.args[1:], strict=True)]
        for k, axis in enumerate(node.args[0].axes):
            if axis not in self.axes:
                sides.append([(1, aligned(np.arange(sizes[axis]), (axis,), node.axes))])
                continue
            table = np.cumsum(np.insert(table, 0, 0, k), k)  # a summed-area table
            low, high = (end - sizes.slab.offset(axis) for end in ends[2 * self.axes.index(axis) :][:2])
            first, last = np.fmax(np.floor(low), 0), np.fmin(np.ceil(high), sizes[axis] - 1)
            first, last = (np.clip(end, 0, sizes[axis] - 1).astype(np.intp) for end in (first, last))
            sides.append([(-1, first), (1, last + 1)])
        count = sum(
            np.prod([sign for sign, _ in corner]) * table[tuple(index for _, index in corner)]
            for corner in itertools.product(*sides)
        )
        return np.broadcast_to(np.where(count, np.nan, 1.0), sizes.shape(node.axes))


class Reach:
    """For the entries of `data` that pass the NumPy test `marked`. `data` is an argument of a node with unknowns."""

    def __init__(self, energy: Energy, data: Node, marked: str) -> None:
        self._energy, self._data, self._marked = energy, data, marked
        self._done: dict[Node, Node] = {}

    def __call__(self, node: Node) -> Node:
        """NaN wherever a marked entry may reach the node."""
        if node not in self._done:
            self._done[node] = ops.broadcast(self._traced(node), node.axes)
        return self._done[node]

    def _traced(self, node: Node) -> Node:
        op = node.op
        if not node.unknowns:
            return _Seen(self._marked if node == self._data else "")(node)
        if isinstance(op, Unknown):
            return ops.ONE
        if isinstance(op, ops.Neg) or op == ops.ABS:
            return self(node.args[0])
        if isinstance(op, ops.Add | ops.Mul | ops.Stack | ops.Broadcast | ops.Pick):
            return Node(op, map(self, node.args), node.axes)
        if isinstance(op, ops.Div):
            return ops.add(ops.mul(self(node.args[0]), _Any()(self(node.args[1]))), self._marks(node.args[1]))
        if isinstance(op, ops.Where):
            test, then, otherwise = map(self, node.args)
            if node.args[0].unknowns:
                return ops.add(self._marks(node.args[0]), ops.mul(test, then), otherwise)
            return op(test, then, otherwise)
        if isinstance(op, ops.Compare):
            return ops.add(self._may_hold(node, op), *map(self._marks, node.args))
        if isinstance(op, ops.Entrywise):
            return _Any()(*map(self, node.args))
        if isinstance(op, ops.Reduce):
            return _Any()(ops.total(self(node.args[0]), op.axes))
        return self._through_operator(node)

    def _marks(self, node: Node) -> Node:
        """NaN where the node is reached, and 0 elsewhere."""
        return ops.sub(_Any()(self(node)), ops.ONE)

    def _through_operator(self, node: Node) -> Node:
        op, (operand, *others) = node.op, node.args
        if isinstance(op, Sample):
            ends = (end for position in others for end in self._range(position))
            return _Any()(Node(_InBox(op.axes), [self(operand), *ends], node.axes), *map(self, others))
        if op.is_affine(node.args) and self._data not in others:
            return _Any()(Node(op, [self(operand), *others], node.axes))  # NaN passes through any linear map
        holders = (arg for arg in node.args if arg.unknowns or arg == self._data)
        return _Any()(*(ops.total(self(arg), arg.axes) for arg in holders))

    def _range(self, node: Node) -> tuple[Node, Node]:
        """The least and the largest value of each entry; all numbers, unless it is affine in one unknown's entry."""
        if not node.unknowns:
            return node, node
        parts = [part for part in walk([node]) if part.unknowns]
        if (
            not node.affine
            or len(node.unknowns) > 1
            or not all(isinstance(p.op, ops.Entrywise | Unknown) for p in parts)
        ):
            return ops.neg(ops.INF), ops.INF
        variable = self._energy.variable(min(node.unknowns))

        def at(end: Node) -> Node:
            return rewriter(lambda part: ops.broadcast(end, part.axes) if part == variable.node else None)(node)

        ends = at(variable.domain.low), at(variable.domain.high)
        return ops.MIN(*ends), ops.MAX(*ends)

    def _may_hold(self, node: Node, op: ops.Compare) -> Node:
        low, high = self._range(ops.sub(*node.args))
        if op.relation == "==":
            return _Seen()(ops.mul(ops.compare(low, "<=", ops.ZERO), ops.compare(high, ">=", ops.ZERO)))
        return _Seen()(ops.add(op(low, ops.ZERO), op(high, ops.ZERO)))
