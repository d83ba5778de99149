"""What the data says before the first iteration: whether it is admissible, where to start, and at what scale."""

from __future__ import annotations

import math
from dataclasses import dataclass

import numpy as np

from proxlang.atoms.each import Each
from proxlang.atoms.elementary import Square
from proxlang.errors import InputError
from proxlang.graph import ops
from proxlang.graph.axes import Array, Axes, Sizes, aligned
from proxlang.graph.evaluate import Evaluator
from proxlang.graph.node import Node, walk
from proxlang.machine import require_memory
from proxlang.split.affine import offset, pointwise
from proxlang.split.saddle import Check, Primal, Saddle

SAMPLE = 4096
EVEN_CURVATURE = 100  # beyond this ratio of curvatures, the smallest would slow an accelerated method down


def _place(axes: Axes, failing: Array, sizes: Sizes) -> tuple[tuple[int, ...], str]:
    position = tuple(map(int, np.unravel_index(np.argmax(failing), failing.shape)))
    return position, sizes.place(axes, position)


def _failure(check: Check, evaluate: Evaluator) -> str | None:
    needed = check.requirement
    values = evaluate(needed.node)
    params = (n for n in walk([needed.node]) if isinstance(n.op, ops.Input) and not n.axes and n != needed.node)
    least = values.min()
    if least > 0 or (least == 0 and not needed.strict):
        return None
    position, place = _place(needed.node.axes, ~(values > 0 if needed.strict else values >= 0), evaluate.sizes)
    given = ", ".join(f"{node} = {evaluate.number(node):g}" for node in params)
    found = (
        place
        if check.infeasible
        else f"; the value is {values[position]:g}{place}" + (f", with {given}" if given else "")
    )
    return str(check.blame.error(f"{check.blame}: {needed.message}{found}"))


def check_data(saddle: Saddle, evaluate: Evaluator) -> str | None:
    """Raises if the data makes the model non-convex, or too large.

    Returns why no point is feasible, if that is plain already.
    """
    team, shape = evaluate.team, evaluate.sizes.shape
    unknowns = sum(math.prod(shape(primal.variable.axes)) for primal in saddle.primals)
    duals = sum(math.prod(shape(piece.node.axes)) for term in saddle.duals for piece in term.pieces)
    require_memory(4 * (2 * unknowns + duals) * team.neighbours, "the solver")  # the least that any method takes
    failures = [(check, message) for check in saddle.checks if (message := team.first(_failure(check, evaluate)))]
    for check, message in failures:
        if not check.infeasible:
            raise InputError(message)
    for primal in (primal for primal in saddle.primals if primal.has_bounds):
        axes = primal.variable.axes
        low, high = (aligned(evaluate(end), end.axes, axes) for end in (primal.low, primal.high))
        if np.isnan(low).any() or np.isnan(high).any():
            raise InputError(str(primal.variable.node.error(f"a bound of {primal.variable.name} is not a number")))
        with np.errstate(invalid="ignore"):  # a bound worked out by division may be a last bit off
            empty = (low > high + 4e-16 * np.abs(high)) | (low == np.inf) | (high == -np.inf)
        if team.any(empty):
            position, place = _place(axes, empty, evaluate.sizes)
            least, most = (np.broadcast_to(end, empty.shape)[position] for end in (low, high))
            reason = f"{primal.variable.name} must be at least {least:g} and at most {most:g}{place}"
            return team.first(reason if empty.any() else None)
    return failures[0][1] if failures else None


def _sample(values: Array, axes: Axes, sizes: Sizes) -> Array:
    """Finite entries from all over the array, without copying it."""
    shape, slab = sizes.whole(axes), sizes.slab
    count = math.prod(shape)
    if axes and (count > SAMPLE or slab.axis in axes):
        # Multiples of the golden ratio fall in no pattern that an image could share.
        flat = (np.arange(SAMPLE) * 0.6180339887 % 1 * count).astype(int) if count > SAMPLE else np.arange(count)
        index = [along - slab.offset(axis) for axis, along in zip(axes, np.unravel_index(flat, shape), strict=True)]
        if slab.axis in axes:
            rows = index[axes.index(slab.axis)]
            owned = (slab.own.start <= rows) & (rows < slab.own.stop)
            values = slab.team.sum(np.where(owned, values[tuple(along * owned for along in index)], 0))
        else:
            values = values[tuple(index)]
    values = np.asarray(values, np.float64).ravel()
    return values[np.isfinite(values)]


def _typical(node: Node, evaluate: Evaluator, about_mean: bool = False) -> float:
    values = _sample(evaluate(node), node.axes, evaluate.sizes)
    if not values.size:
        return 0.0
    largest = float(np.abs(values).max()) or 1.0
    spread = float((values / largest).std()) if about_mean else 0.0
    return largest * (spread if spread > 1e-12 else math.sqrt(np.mean((values / largest) ** 2)))


def _guess(primal: Primal, saddle: Saddle) -> Node:
    if primal.centre != ops.ZERO:
        return primal.centre
    for term in (*saddle.absorbed, *saddle.duals):
        form = pointwise(term.pieces[0].node)
        if form and form.unknown == primal.variable.name and set(term.pieces[0].node.axes) == set(primal.variable.axes):
            if ops.literal(form.scale) and form.root != ops.ZERO:
                return form.root
            if term.atom.describe().half_line and form.scale == ops.ONE:
                return ops.broadcast(term.parameters[0] if term.parameters else ops.ONE, primal.variable.axes)
    middle = ops.mul(ops.const(0.5), ops.add(primal.low, primal.high))
    near = ops.compare(ops.folded(ops.ABS, ops.sub(primal.high, primal.low)), "<", ops.const(1e6))
    return ops.where(near, middle, ops.folded(ops.MIN, ops.folded(ops.MAX, ops.ZERO, primal.low), primal.high))


@dataclass(frozen=True)
class Survey:
    start: dict[str, Array]
    primal_scales: list[float]
    dual_scales: list[float]
    slope_scale: float
    strict: frozenset[str]  # unknowns with positive curvature everywhere
    bounded: frozenset[str]  # those whose G* is finite: strict, or in a bounded set
    evenly_curved: bool

    @property
    def strongly_convex(self) -> bool:
        return self.strict == set(self.start)


def survey(saddle: Saddle, evaluate: Evaluator) -> Survey:
    start, scales, strict, bounded, even = {}, {}, set(), set(), True
    for primal in saddle.primals:
        name, guess = primal.variable.name, _guess(primal, saddle)
        start[name] = evaluate(ops.broadcast(guess, primal.variable.axes))
        scales[name] = _typical(primal.variable.node, evaluate.having(start), about_mean=True)
        scales[name] = scales[name] or _typical(ops.sub(primal.high, primal.low), evaluate)
        if (flattest := evaluate.least(primal.quadratic)) > 0:
            strict.add(name)
            even &= evaluate.most(primal.quadratic) <= EVEN_CURVATURE * flattest
        if name in strict or all(map(evaluate.is_finite, (primal.low, primal.high))):
            bounded.add(name)
    for term in saddle.absorbed:
        bounded |= term.unknowns if term.atom.describe().is_set else set()
    shifts = [_typical(offset(piece.node), evaluate) for term in saddle.duals for piece in term.pieces]
    usual = max(scales.values()) or min((shift for shift in shifts if shift), default=1.0)
    primal_scales = [scale or usual for scale in scales.values()]

    def slope(term_weight: Node, is_square: bool) -> float:
        return _typical(term_weight, evaluate) * (usual if is_square else 1.0)

    duals = [0.0 if t.atom.describe().is_set else slope(t.weight, t.atom == Each(Square())) for t in saddle.duals]
    slopes = [slope(term.weight, False) for term in saddle.absorbed if not term.atom.describe().is_set]
    slopes += [slope(weight, False) for _, weight in saddle.linear] + [slope(p.quadratic, True) for p in saddle.primals]
    slope_scale = min((value for value in duals + slopes if value), default=1.0)
    dual_scales = [value or slope_scale for value in duals]
    return Survey(start, primal_scales, dual_scales, slope_scale, frozenset(strict), frozenset(bounded), even)
