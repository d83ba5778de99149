"""Reads a term's rows as stencils with their coefficients, to see what they say about the size of the unknowns."""

from __future__ import annotations

import math
from collections import defaultdict
from collections.abc import Iterator, Mapping
from dataclasses import dataclass
from typing import TypeAlias

import numpy as np

from proxlang.engines.saddle.normal import NormalEquations
from proxlang.graph import ops
from proxlang.graph.axes import Array, Axes, aligned
from proxlang.graph.node import Node, Unknown
from proxlang.operators.remap import Remap
from proxlang.operators.stencil import Margins, Offsets, Stencil, both, seen_from
from proxlang.split.layout import Component
from proxlang.split.taps import Entry, Tap

HIGHEST_ORDER = 2
Difference: TypeAlias = tuple[str, int]  # an axis and an order


@dataclass(frozen=True)
class Row:
    """One component of a piece, wherever all its neighbours are inside. The sum of its absolute values is `bound`."""

    axes: Axes
    coefficients: Mapping[Entry, Mapping[Offsets, Array]]  # zero where the term has no weight
    own_margins: Mapping[Entry, Margins]
    gains: Mapping[Entry, float]  # the most by which it multiplies an entry's 1-norm, border included
    bound: float

    @property
    def margins(self) -> Margins:
        return both(*(self.own_margins[entry] for entry in self.coefficients))


def _interior_taps(system: NormalEquations, node: Node, at: Component) -> Iterator[Tap]:
    """Away from the border, a shift under any rule is a stencil."""
    for tap in system.plan.saddle.taps(node, at):
        stage = tap.source.node
        steps = [ops.literal(step) for step in stage.args[1:]]
        if isinstance(stage.op, Remap) and stage.op.sources == stage.op.targets and None not in steps:
            offsets = tuple((axis, int(step or 0)) for axis, step in zip(stage.op.sources, steps, strict=True))
            (shift,) = Stencil.where_all_inside([(tap.weight, offsets + tap.source.offsets)]).points
            if not tap.source.offsets:
                for inner in _interior_taps(system, stage.args[0], dict(tap.source.component)):
                    moved = inner.through(shift)
                    yield Tap(moved.weight, moved.source, moved.factors + tap.factors, both(moved.margins, tap.margins))
                continue
        yield tap


def coefficient(system: NormalEquations, tap: Tap, axes: Axes) -> Array:
    product = aligned(np.array(tap.weight), (), axes)
    for factor in tap.factors:
        values = system.component(factor.node, dict(factor.component), axes)
        for axis, step in factor.offsets:
            values = np.roll(values, -step, axes.index(axis))
        product = product * values
    return product


def read_row(system: NormalEquations, node: Node, at: Component, used: Array, bound: float) -> Row | None:
    """None unless it is a stencil on unknowns with its own looped axes. `used` lies on those."""
    axes, margins, gains = (
        system.plan.layout.loops(node.axes),
        defaultdict[Entry, Margins](both),
        defaultdict[Entry, float](float),
    )
    coefficients: dict[Entry, dict[Offsets, Array]] = defaultdict(dict)
    for tap in _interior_taps(system, node, at):
        source = tap.source
        if not isinstance(source.node.op, Unknown) or system.axes(source) != axes:
            return None
        entry, factor = Entry(source.node, source.component), coefficient(system, tap, axes) * used
        coefficients[entry][source.offsets] = coefficients[entry].get(source.offsets, 0.0) + factor
        margins[entry] = both(margins[entry], tap.margins)
        gains[entry] += float(np.abs(factor).max()) * math.prod(1 + max(sides) for _, *sides in tap.margins)
    nonzero = {entry: {o: c for o, c in own.items() if c.any()} for entry, own in coefficients.items()}
    return Row(axes, nonzero, margins, gains, bound)


def is_pointwise(row: Row) -> bool:
    return not row.margins and all(list(own) == [()] for own in row.coefficients.values())


def as_difference(row: Row) -> tuple[Difference, dict[Entry, float]] | None:
    """The row as a combination of the same difference of several entries, on the whole grid."""
    if len(row.margins) != 1:
        return None
    ((axis, before, after),), factors = row.margins, {}
    order = before + after
    for entry, own in row.coefficients.items():
        steps = [((axis, step),) if step else () for step in range(-before, after + 1)]
        if order > HIGHEST_ORDER or set(own) != set(steps) or any(c.min() != c.max() for c in own.values()):
            return None
        factors[entry] = float(own[steps[-1]].max())
        if any(
            own[step].max() != factors[entry] * (-1) ** k * math.comb(order, k) for k, step in enumerate(steps[::-1])
        ):
            return None
    return (axis, order), factors


def edges(row: Row, shape: tuple[int, ...]) -> tuple[Array, Array, float] | None:
    """The pairs of points whose difference it holds, as flat indices, and the least factor on any."""
    (own, *others) = row.coefficients.values()
    if others or len(own) != 2:
        return None
    (first, a), (second, b) = own.items()
    inside = np.broadcast_to((a == -b) & (a != 0), shape).copy()
    for axis, before, after in both(row.margins, seen_from((), first), seen_from((), second)):
        along = np.moveaxis(inside, row.axes.index(axis), 0)
        along[:before], along[max(len(along) - after, 0) :] = False, False
    points = np.flatnonzero(inside)
    strides = {axis: math.prod(shape[k + 1 :]) for k, axis in enumerate(row.axes)}
    ends = (points + sum(strides[axis] * step for axis, step in offsets) for offsets in (first, second))
    return next(ends), next(ends), float(np.abs(np.broadcast_to(a, shape)[inside]).min(initial=np.inf))
