"""The *symbol* of each term: the diagonal that is nearest to its `K^T K` under the cosine or the Fourier transform.

A term made of stencils and convolutions is evaluated on a small model grid. Its responses to impulses give the symbol,
and one random picture shows whether that is exact. So the spelling does not matter. Where a row of K reads several
components, each is charged for all, since `|a_1 + ... + a_n|^2 <= n (|a_1|^2 + ... + |a_n|^2)`.
"""

from __future__ import annotations

import functools
import itertools
from collections import Counter
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Literal, TypeAlias

import numpy as np

from proxlang.graph import ops
from proxlang.graph.axes import Array, Axes, Sizes, aligned, without
from proxlang.graph.evaluate import Evaluator
from proxlang.graph.node import Node, Unknown, walk
from proxlang.operators.convolution import Conv
from proxlang.operators.fourier import Dft
from proxlang.operators.remap import Remap
from proxlang.operators.stencil import Margins, Stencil, both, seen_from
from proxlang.split.layout import Layout
from proxlang.split.saddle import Saddle, Term

# How a symbol compares with K^T K. One that is only "near" may fall short at the border; a "probed" one is measured.
Fit: TypeAlias = Literal["exact", "above", "near", "probed"]
AGREEMENT = 1e-11  # two float64 results this close differ by rounding alone


class _Varies(Exception):
    """The operator is not the same at every point."""


class _LinearPart:
    """A term's pieces without their constants, and with data that does not depend on the grid."""

    def __init__(self, term: Term, layout: Layout) -> None:
        self._layout = layout
        self.data: dict[str, Node] = {}
        self.is_enlarged = False  # whether a weight that varies was replaced by its largest value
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


def _own_reach(node: Node, evaluate: Evaluator) -> Counter[str]:
    op, reach = node.op, Counter[str]()
    if isinstance(op, Stencil):
        for point in op.points:
            reach |= Counter({axis: max(low, high) for axis, low, high in point.margins})
    elif isinstance(op, Conv):
        reach.update({axis: evaluate.sizes[k] // 2 for axis, k in zip(op.axes, node.args[1].axes, strict=True)})
    elif isinstance(op, Remap):
        reach.update({axis: abs(int(evaluate(by))) for axis, by in zip(op.sources, node.args[1:], strict=True)})
    return reach


def _reach(nodes: list[Node], evaluate: Evaluator) -> Counter[str]:
    """How far an impulse spreads along each axis, and how far from the border that border is felt."""

    @functools.cache
    def reach(node: Node) -> Counter[str]:
        return _own_reach(node, evaluate) + _reach_of(node.args)

    def _reach_of(args: tuple[Node, ...]) -> Counter[str]:
        return functools.reduce(Counter.__or__, map(reach, args), Counter())

    return _reach_of(tuple(nodes))


def _primitives(roots: list[Node]) -> list[Node]:
    found = [node for node in walk(roots) if node.unknowns]
    expansions = [node.op.expand(node) for node in found if not isinstance(node.op, Conv)]
    return found + (_primitives(inner) if (inner := list(filter(None, expansions))) else [])


class Basis:
    """Which transform suits a problem, and along which axes of each unknown. It depends on no data."""

    def __init__(self, saddle: Saddle) -> None:
        self.saddle, layout = saddle, saddle.layout
        self.linear_parts: list[_LinearPart | None] = []
        self.periodic = False
        self.term_axes: list[Axes] = []
        for term in saddle.duals:
            try:
                self.linear_parts.append(_LinearPart(term, layout))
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
        mirrored = [(1,) if self.periodic or not k or _is_even(correlation) else (1, -1) for k in range(len(leading))]
        largest, half = np.zeros(()), len(last) // 2
        for signs in itertools.product(*mirrored):
            part = correlation.squeeze()
            for sign, angles in zip(signs, leading, strict=True):
                part = np.einsum("j...,jk->...k", part, np.exp(1j * sign * angles))
            part = np.moveaxis(part[half:], 0, -1) * np.append(1, [2] * half)  # the other lags are its conjugate
            values = np.einsum("...j,jk->...k", part.real.copy(), np.cos(last[half:]))
            if not _is_even(correlation):
                odd = np.einsum("...j,jk->...k", part.imag.copy(), np.sin(last[half:]))
                values += -odd if self.periodic else np.abs(odd)
            largest = np.maximum(values, largest, out=values)
        return largest.reshape([n if k in spread else 1 for k, n in enumerate(shape)])


basis_of = functools.lru_cache(maxsize=64)(Basis)


def _is_even(correlation: Array) -> bool:
    limit = AGREEMENT * np.abs(correlation).max()
    return all(np.abs(correlation - np.flip(correlation, k)).max() <= limit for k in range(correlation.ndim))


@dataclass(frozen=True)
class Symbol:
    fit: Fit
    correlations: Mapping[str, list[Array]]  # by unknown, on its axes in the basis; components may differ

    def diagonal(self, basis: Basis, name: str, sizes: Sizes) -> Array:
        shape = sizes.shape(basis.axes[name])
        return functools.reduce(np.maximum, (basis.diagonal(own, shape) for own in self.correlations[name]))


class _Model:
    """A term on a grid just large enough to have an interior."""

    def __init__(self, basis: Basis, term: Term, linear: _LinearPart, evaluate: Evaluator) -> None:
        self._basis, self._layout, self._linear = basis, basis.saddle.layout, linear
        self._axes = {
            p.variable.name: p.variable.axes for p in basis.saddle.primals if p.variable.name in term.unknowns
        }
        data = {name: evaluate(node) for name, node in linear.data.items()}
        self._reach = _reach(linear.nodes, Evaluator(evaluate.sizes, data))
        looped = {axis for axes in self._axes.values() for axis in self._layout.loops(axes)}
        small = {axis: 2 * self._reach[axis] + 3 if self._reach[axis] else 1 for axis in looped}
        self._sizes = Sizes(evaluate.sizes | small)
        zeros = {name: np.zeros(self._sizes.shape(axes)) for name, axes in self._axes.items()}
        self._evaluate = Evaluator(self._sizes, data | zeros)

    def _on_basis(self, array: Array, axes: Axes, name: str) -> Array:
        """Components first, then the unknown's axes in the basis."""
        own = self._basis.axes[name]
        return aligned(array, axes, (*without(axes, own), *own)).reshape(-1, *self._sizes.shape(own))

    def _responses(self, name: str, at: Mapping[str, int]) -> Array:
        impulse = np.zeros(self._sizes.shape(self._axes[name]))
        impulse[tuple(at.get(axis, self._sizes[axis] // 2) for axis in self._axes[name])] = 1
        evaluate = self._evaluate.having({name: impulse})
        return np.concatenate([self._on_basis(evaluate(node), node.axes, name) for node in self._linear.nodes])

    def correlations(self) -> tuple[dict[str, list[Array]], bool]:
        """Also whether each filter has the same response to mirrored frequencies."""
        responses = [
            (name, self._responses(name, at))
            for name, axes in self._axes.items()
            for at in self._layout.components(axes)
        ]
        readers = sum(rows.reshape(len(rows), -1).any(axis=1) for _, rows in responses)
        found: dict[str, list[Array]] = {name: [] for name in self._axes}
        even = True
        for name, rows in responses:
            lags = [2 * self._reach[axis] for axis in self._basis.axes[name]]
            total = np.zeros([2 * lag + 1 for lag in lags])
            for row, count in zip(rows, np.asarray(readers), strict=True):
                if row.any():
                    own = _autocorrelation(row, lags)
                    total, even = total + count * own, even and _is_even(own)
            if not any(np.array_equal(total, known) for known in found[name]):
                found[name].append(total)
        return found, even

    def agrees(self, symbol: Symbol) -> bool:
        """Whether `|K v|^2` is what the symbol makes it, for a random v."""
        random = np.random.default_rng(0)
        values = {name: random.standard_normal(self._sizes.shape(axes)) for name, axes in self._axes.items()}
        evaluate, claimed = self._evaluate.having(values), 0.0
        for name, axes in self._axes.items():
            spectrum = self._on_basis(values[name], axes, name)
            for length in spectrum.shape[1:]:
                entries, frequencies = np.arange(length) + 0.5, self._basis.frequencies(length)
                waves = np.exp(1j * np.outer(entries, frequencies))
                waves = waves.conj() if self._basis.periodic else waves.real
                spectrum = np.einsum("cj...,jk->c...k", spectrum, waves / np.linalg.norm(waves, axis=0))
            claimed += (np.abs(spectrum) ** 2 * symbol.diagonal(self._basis, name, self._sizes)).sum()
        return bool(
            abs(sum(np.square(evaluate(node)).sum() for node in self._linear.nodes) - claimed) <= AGREEMENT * claimed
        )


def _autocorrelation(row: Array, lags: list[int]) -> Array:
    if not any(lags):
        return np.square(row)
    shape, dimensions = [2 * length - 1 for length in row.shape], range(row.ndim)
    wrapped = np.fft.irfftn(np.abs(np.fft.rfftn(row, shape, dimensions)) ** 2, shape, dimensions)
    return wrapped[np.ix_(*(np.arange(-lag, lag + 1) for lag in lags))]


def _only_drops_rows(term: Term, saddle: Saddle) -> bool:
    """Whether each filter is applied whole or not at all, so that the border takes from `K^T K` and adds nothing."""
    nodes = [piece.node for piece in term.pieces]
    for node, at in [(own, at) for own in nodes for at in saddle.layout.components(own.axes)]:
        margins: dict[object, Margins] = {}
        for tap in saddle.taps(node, at):
            own = both(tap.margins, seen_from((), tap.source.offsets))
            if margins.setdefault((tap.source.node, tap.source.component), own) != own:
                return False
    return not saddle.taps.stages(nodes)


def symbol_of(basis: Basis, index: int, evaluate: Evaluator) -> Symbol:
    """Of one of the saddle's dual terms."""
    term, linear = basis.saddle.duals[index], basis.linear_parts[index]
    if linear is None:
        return Symbol("probed", {})
    model = _Model(basis, term, linear, evaluate)
    correlations, even = model.correlations()
    agrees = model.agrees(Symbol("near", correlations))
    if agrees and not linear.is_enlarged:
        return Symbol("exact", correlations)
    is_above = agrees or ((even or basis.periodic) and _only_drops_rows(term, basis.saddle))
    return Symbol("above" if is_above else "near", correlations)
