"""The transform that suits a problem, and the terms that are the same filter at every point of the grid."""

from __future__ import annotations

import functools
import itertools

import numpy as np

from proxlang.graph import ops
from proxlang.graph.axes import Array, Axes
from proxlang.graph.node import Node, Unknown, walk
from proxlang.operators.convolution import Conv
from proxlang.operators.fourier import Dft
from proxlang.operators.remap import Remap
from proxlang.operators.stencil import Stencil
from proxlang.split.layout import Layout
from proxlang.split.saddle import Saddle, Term

AGREEMENT = 1e-11  # two float64 results this close differ by rounding alone


class _Varies(Exception):
    """The operator is not the same at every point."""


class LinearPart:
    """A term's pieces without their constants, and with data that does not depend on the grid."""

    def __init__(self, term: Term, layout: Layout) -> None:
        self._layout = layout
        self.data: dict[str, Node] = {}
        self.is_enlarged = False  # whether a weight that varies was replaced by its largest value
        if len({layout.loops(piece.node.axes) for piece in term.pieces if piece.node.unknowns}) > 1:
            raise _Varies
        self.nodes = [self._visit(piece.node, outermost=True) for piece in term.pieces if piece.node.unknowns]

    def _input(self, node: Node) -> Node:
        self.data[name := f"#{len(self.data)}"] = node
        return Node(ops.Input(name), [], node.axes)

    def _scaled(self, operand: Node, factor: Node, outermost: bool) -> Node:
        if looped := self._layout.loops(factor.axes):
            if not outermost:
                raise _Varies
            factor, self.is_enlarged = ops.largest(ops.folded(ops.ABS, factor), looped), True
        return ops.mul(self._input(factor), self._visit(operand, outermost))

    def _visit(self, node: Node, outermost: bool) -> Node:
        op, loops = node.op, self._layout.loops
        varying = [arg for arg in node.args if arg.unknowns]
        if not node.unknowns:
            return ops.broadcast(ops.ZERO, node.axes)
        if any(loops(arg.axes) != loops(node.axes) for arg in varying):
            raise _Varies
        if isinstance(op, Unknown):
            return node
        if isinstance(op, ops.Mul | ops.Div):
            (other,) = (arg for arg in node.args if not arg.unknowns)
            factor = other if isinstance(op, ops.Mul) else ops.div(ops.ONE, other)
            return ops.broadcast(self._scaled(varying[0], factor, outermost), node.axes)
        if isinstance(op, ops.Add | ops.Neg | ops.Broadcast | ops.Stack | ops.Pick | ops.Sum):
            outermost &= isinstance(op, ops.Stack) or (len(varying) == 1 and not isinstance(op, ops.Sum))
            return Node(op, [self._visit(arg, outermost) for arg in node.args], node.axes)
        if isinstance(op, Stencil | Conv | Remap) and not any(set(a.axes) & set(node.axes) for a in node.args[1:]):
            return Node(op, [self._visit(node.args[0], False), *map(self._input, node.args[1:])], node.axes)
        if expansion := op.expand(node):
            return self._visit(expansion, outermost)
        raise _Varies


def _primitives(roots: list[Node]) -> list[Node]:
    found = [node for node in walk(roots) if node.unknowns]
    expansions = [node.op.expand(node) for node in found if not isinstance(node.op, Conv)]
    return found + (_primitives(inner) if (inner := list(filter(None, expansions))) else [])


class Basis:
    """Which transform suits a problem, and along which axes of each unknown. It depends on no data."""

    def __init__(self, saddle: Saddle) -> None:
        self.saddle, layout = saddle, saddle.layout
        self.linear_parts: list[LinearPart | None] = []
        self.periodic = False
        self.term_axes: list[Axes] = []
        for term in saddle.duals:
            try:
                self.linear_parts.append(LinearPart(term, layout))
            except _Varies:
                self.linear_parts.append(None)
            along = set[str]()
            for node in _primitives([piece.node for piece in term.pieces]):
                op = node.op
                self.periodic |= isinstance(op, Dft) or (isinstance(op, Conv | Remap) and op.border == "periodic")
                own = op.axes if isinstance(op, Conv) else op.looped(node)
                along |= set(own if isinstance(op, Stencil | Conv | Remap) else set(own) & set(layout.grid))
            self.term_axes.append(layout.loops(along))
        self.axes = {
            p.variable.name: layout.loops(
                axis
                for term, along in zip(saddle.duals, self.term_axes, strict=True)
                for axis in along
                if p.variable.name in term.unknowns and axis in p.variable.axes
            )
            for p in saddle.primals
        }

    def frequencies(self, length: int) -> Array:
        return (2 if self.periodic else 1) * np.pi * np.arange(length) / length

    def diagonal(self, correlation: Array, shape: tuple[int, ...]) -> Array:
        """The transform of a filter's autocorrelation, with length one along the axes that the filter ignores.

        A cosine holds both signs of its frequency; where the filter tells them apart, the larger value counts.
        """
        spread = [k for k, length in enumerate(correlation.shape) if length > 1]
        if not spread:
            return correlation
        *leading, last = (
            np.outer(np.arange(correlation.shape[k]) - correlation.shape[k] // 2, self.frequencies(shape[k]))
            for k in spread
        )
        mirrored = [(1,) if self.periodic or not k or is_even(correlation) else (1, -1) for k in range(len(leading))]
        largest, half = np.zeros(()), len(last) // 2
        for signs in itertools.product(*mirrored):
            part = correlation.squeeze()
            for sign, angles in zip(signs, leading, strict=True):
                part = np.einsum("j...,jk->...k", part, np.exp(1j * sign * angles))
            part = np.moveaxis(part[half:], 0, -1) * np.append(1, [2] * half)  # the other lags are its conjugate
            values = np.einsum("...j,jk->...k", part.real.copy(), np.cos(last[half:]))
            if not is_even(correlation):
                odd = np.einsum("...j,jk->...k", part.imag.copy(), np.sin(last[half:]))
                values += -odd if self.periodic else np.abs(odd)
            largest = np.maximum(values, largest, out=values)
        return largest.reshape([n if k in spread else 1 for k, n in enumerate(shape)])


basis_of = functools.lru_cache(maxsize=64)(Basis)


def is_even(correlation: Array) -> bool:
    limit = AGREEMENT * np.abs(correlation).max()
    return all(np.abs(correlation - np.flip(correlation, k)).max() <= limit for k in range(correlation.ndim))
