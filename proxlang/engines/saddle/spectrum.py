"""Finds the squares of a model that the Fourier or the cosine transform makes diagonal, and their eigenvalues."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any

import numpy as np

from proxlang.atoms.each import Each
from proxlang.atoms.elementary import Square
from proxlang.graph import ops
from proxlang.graph.axes import Array, Axes, aligned
from proxlang.graph.evaluate import Evaluator
from proxlang.graph.node import Node, Unknown, walk
from proxlang.operators.convolution import Conv
from proxlang.operators.differences import Diff, Grad, Laplacian, Shift
from proxlang.split.saddle import Saddle


class NotDiagonal(Exception):
    pass


class Spectrum:
    """Eigenvalues as arrays that broadcast against the transform of an array on `axes`."""

    def __init__(self, axes: Axes, periodic: bool, evaluate: Evaluator) -> None:
        self.axes, self.periodic, self.evaluate = axes, periodic, evaluate

    def _frequencies(self, axis: str) -> Array:
        if axis not in self.axes:
            raise NotDiagonal
        length = self.evaluate.sizes[axis]
        count = length // 2 + 1 if self.periodic and axis == self.axes[-1] else length
        return (2 if self.periodic else 1) * np.pi * np.arange(count) / length

    def _second_difference(self, axes: Axes, border: str) -> Any:
        if border not in (("periodic",) if self.periodic else ("repeat", "mirror")):
            raise NotDiagonal
        return sum(aligned(2 - 2 * np.cos(self._frequencies(axis)), (axis,), self.axes) for axis in axes)

    def _convolution(self, op: Conv, kernel: Array) -> Array:
        mirrored = op.border == "mirror" or (op.border == "repeat" and max(kernel.shape) <= 3)
        symmetric = all(n % 2 and np.array_equal(kernel, np.flip(kernel, k)) for k, n in enumerate(kernel.shape))
        if not (op.border == "periodic" if self.periodic else mirrored and symmetric):
            raise NotDiagonal
        for axis, length in zip(op.axes, kernel.shape, strict=True):
            angles = np.outer(np.arange(length) - length // 2, self._frequencies(axis))
            kernel = np.einsum("j...,jk->...k", kernel, np.exp(-1j * angles) if self.periodic else np.cos(angles))
        return aligned(kernel, op.axes, self.axes)

    def symbol(self, node: Node) -> Any:
        """The eigenvalues of the linear part of a node."""
        op = node.op
        if not node.unknowns or isinstance(op, Unknown):
            return float(bool(node.unknowns))
        if isinstance(op, ops.Add | ops.Broadcast):
            return sum(map(self.symbol, node.args))
        if isinstance(op, Conv):
            return self._convolution(op, self.evaluate(node.args[1])) * self.symbol(node.args[0])
        if isinstance(op, Laplacian):
            return -self._second_difference(op.axes, op.border) * self.symbol(node.args[0])
        if isinstance(op, Shift) and self.periodic and op.border == "periodic":
            phase = sum(aligned(step * self._frequencies(axis), (axis,), self.axes) for axis, step in op.offsets)
            return np.exp(1j * phase) * self.symbol(node.args[0])
        factor, operand = self._scaled(node)
        return factor * self.symbol(operand)

    def _scaled(self, node: Node) -> tuple[float, Node]:
        factor, parts = ops.factors(node)
        if factor.axes or parts == (node,):
            raise NotDiagonal
        return self.evaluate.number(factor), parts[0]

    def power(self, node: Node) -> Any:
        """The eigenvalues of `A^T A`. An outermost difference need not be diagonal itself for that."""
        op, varying = node.op, [arg for arg in node.args if arg.unknowns]
        if isinstance(op, Grad):
            return self._second_difference(op.axes, op.border) * np.abs(self.symbol(node.args[0])) ** 2
        if isinstance(op, Diff) and [abs(step) for _, step in op.offsets] == [1]:
            return self._second_difference((op.offsets[0][0],), "repeat") * np.abs(self.symbol(node.args[0])) ** 2
        if isinstance(op, ops.Add | ops.Broadcast) and len(varying) == 1 and set(varying[0].axes) == set(node.axes):
            return self.power(varying[0])
        if isinstance(op, ops.Mul | ops.Div | ops.Neg):
            factor, operand = self._scaled(node)
            return factor**2 * self.power(operand)
        return np.abs(self.symbol(node)) ** 2


@dataclass(frozen=True)
class DiagonalPart:
    terms: tuple[int, ...]  # among the saddle's duals
    periodic: bool
    eigenvalues: Array  # of the Hessian of those terms, on the unknown's looped axes
    pays: bool  # whether transforms beat stencils here


def _hessian(saddle: Saddle, index: int, spectrum: Spectrum) -> Any:
    term, own = saddle.duals[index], saddle.primals[0].variable.axes
    node = term.pieces[0].node
    directions = {part.axes[-1] for part in walk([node]) if isinstance(part.op, Grad) and part.unknowns}
    if term.atom != Each(Square()) or term.weight.axes or set(node.axes) - directions != set(own):
        return None
    try:
        return 2 * spectrum.evaluate.number(term.weight) * spectrum.power(node)
    except NotDiagonal:
        return None


def diagonal_part(saddle: Saddle, evaluate: Evaluator) -> DiagonalPart | None:
    axes = saddle.layout.loops(saddle.primals[0].variable.axes)
    if len(saddle.primals) > 1 or not axes:
        return None
    choices = []
    for periodic in (False, True):
        hessians = {k: _hessian(saddle, k, Spectrum(axes, periodic, evaluate)) for k in range(len(saddle.duals))}
        found = {k: hessian for k, hessian in hessians.items() if hessian is not None}
        nodes = list(walk(saddle.duals[k].pieces[0].node for k in found))
        blurs = any(isinstance(node.op, Conv) and node.unknowns for node in nodes)
        if found:
            pays = blurs or (len(found) == len(saddle.duals) and not saddle.primals[0].has_bounds)
            choices.append(
                (blurs, len(found), DiagonalPart(tuple(found), periodic, np.asarray(sum(found.values())), pays))
            )
    return max(choices, key=lambda choice: choice[:2])[2] if choices else None
