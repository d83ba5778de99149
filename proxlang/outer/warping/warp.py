"""The kernels of one warp: they sample at the present estimate, and refill the solver's data from that."""

from __future__ import annotations

import functools
import operator
from collections.abc import Callable, Sequence
from dataclasses import dataclass

from proxlang.engines.saddle.choice import METHODS
from proxlang.engines.saddle.iteration import iteration
from proxlang.engines.saddle.plan import Plan, read
from proxlang.engines.saddle.stepsizes import step_sizes
from proxlang.graph import ops
from proxlang.graph.axes import Axes
from proxlang.graph.node import Node, walk
from proxlang.kernel import expr
from proxlang.kernel.expr import Expr, add_up, call, clip, coord, integer, lift, real, size, where
from proxlang.kernel.form import Step, Store
from proxlang.outer.warping.linearised import Linearised, MovingSample, Position, sampled, spacing
from proxlang.outer.warping.median import median_filter
from proxlang.split.affine import offset
from proxlang.split.data import Slot
from proxlang.split.flow import Forward, Steps
from proxlang.split.layout import Component


@dataclass(frozen=True)
class Warp:
    sample: list[Step]  # writes the live inputs
    refill: list[Step] | None  # writes the solver's data that depends on them; None if only NumPy can
    median: list[Step]


@dataclass(frozen=True)
class _Taps:
    """Interpolation along one axis."""

    axis: str
    indices: list[Expr]
    weights: list[Expr]
    slopes: list[Expr]  # the weights of the derivative, if the position moves
    inside: Expr


def _cubic(t: Expr) -> tuple[list[Expr], list[Expr]]:
    """The Catmull-Rom weights of the points -1, 0, 1 and 2 at the position t, and their derivatives."""
    s = 1 - t
    weights = [-0.5 * t * s * s, 1 + t * t * (1.5 * t - 2.5), 1 + s * s * (1.5 * s - 2.5), -0.5 * s * t * t]
    return weights, [s * (1.5 * t - 0.5), t * (4.5 * t - 5), s * (5 - 4.5 * s), t * (1.5 * t - 1)]


def _taps(out: Steps, position: Position, moving: Expr, at: Component) -> _Taps:
    axis = out.layout.name(sampled(position.axis))
    step, total = 1 / read(out, spacing(position.axis), "factor", at), moving + read(out, position.fixed, "shift", at)
    # Apart from the coordinate, a small displacement keeps all its digits.
    base = coord(out.layout.name(position.axis)) if position.relative else lift(0, "int")
    distance = total * step if position.relative else total * step + (0.5 * step - 0.5)
    low, high = real(-base), real(size(axis) - 1 - base)
    clamped = clip(distance, low, high)
    whole = call("floor", clamped)
    share, steps = clamped - whole, range(-1, 3) if position.slope else range(2)
    weights, slopes = _cubic(share) if position.slope else ([1 - share, share], [])
    indices = [clip(base + integer(whole) + k, 0, size(axis) - 1) for k in steps]
    inside = (distance >= low) & (distance <= high) if position.slope else expr.TRUE
    return _Taps(axis, indices, weights, [slope * step for slope in slopes], inside)


def _interpolated(entry: Callable[[dict[str, Expr]], Expr], axes: Sequence[_Taps], derived: _Taps | None) -> Expr:
    """One axis after another, so that the value and its derivatives share their partial sums."""

    def along(rest: Sequence[_Taps], index: dict[str, Expr]) -> Expr:
        if not rest:
            return entry(index)
        taps = rest[0]
        values = [along(rest[1:], index | {taps.axis: k}) for k in taps.indices]
        if taps is derived:  # from differences, the slope of a flat picture is exactly zero
            return add_up(w * (v - values[1]) for w, v in zip(taps.slopes, values, strict=True) if v is not values[1])
        return add_up(w * v for w, v in zip(taps.weights, values, strict=True))

    return along(axes, {})


def _linearised(out: Steps, forward: Forward, sample: MovingSample, at: Component) -> dict[Node, Expr]:
    operand = out.data.slot(sample.operand, "factor").block.field(at)
    moves = {p: forward(p.moving, at) + read(out, offset(p.moving), "shift", at) for p in sample.positions}
    axes = {p: _taps(out, p, moves[p], at) for p in sample.positions}
    interpolate = functools.partial(_interpolated, lambda index: operand.at(index, inside=True), list(axes.values()))
    # Outside the picture nothing is known, so the sample must not pull in any direction.
    inside = functools.reduce(operator.and_, (taps.inside for taps in axes.values()))
    slopes = {p.slope: where(inside, interpolate(axes[p]), 0.0) for p in sample.positions if p.slope}
    value = interpolate(None)
    intercept = value - add_up(slopes[p.slope] * moves[p] for p in sample.positions if p.slope)
    return {sample.value: value, sample.intercept: intercept, **slopes}


def _sampling(plan: Plan, samples: tuple[MovingSample, ...]) -> list[Step]:
    out, stores = plan.steps("warp"), []
    forward = Forward(out, lambda name, at: plan.primals[name].field(at).at())
    for sample in samples:
        for at in plan.layout.components(sample.value.axes):
            for node, value in _linearised(out, forward, sample, at).items():
                stores.append(Store(live_slot(plan, node).block.field(at), value))
    out.emit("sample", stores)
    return out.steps


def live_slot(plan: Plan, node: Node) -> Slot:
    """Slopes are the factors of the unknowns, so the iteration reads them just where they are written."""
    return plan.data.slot(node, "factor")


class _NoKernel(Exception):
    pass


def _lowered(out: Steps, live: frozenset[Node], node: Node, at: Component) -> Expr:
    """An entry of a data node that the splitter has derived from live inputs."""
    op, layout = node.op, out.layout
    if node in live or live.isdisjoint(walk([node])):
        return read(out, node, "factor", at)
    if isinstance(op, ops.Sum) and not layout.loops(op.axes):
        return add_up(_lowered(out, live, node.args[0], {**at, **inner}) for inner in layout.components(op.axes))
    if isinstance(op, ops.Stack) and op.axis in layout.lengths:
        return _lowered(out, live, node.args[at[op.axis]], at)
    if isinstance(op, ops.Pick) and op.axes[0] in layout.lengths:
        return _lowered(out, live, node.args[0], {**at, op.axes[0]: op.position(layout.lengths[op.axes[0]])})
    if isinstance(op, ops.Pow) and ops.literal(node.args[1]) == 2:
        return _lowered(out, live, ops.mul(node.args[0], node.args[0]), at)
    if op not in _ENTRYWISE:
        raise _NoKernel
    return _ENTRYWISE[op](*(_lowered(out, live, arg, at) for arg in node.args))


_ENTRYWISE: dict[object, Callable[..., Expr]] = {
    ops.Add(): lambda *terms: add_up(terms),
    ops.Neg(): operator.neg,
    ops.Mul(): operator.mul,
    ops.Div(): operator.truediv,
    ops.Compare(">"): lambda a, b: real(a > b),
    ops.Where(): lambda test, then, otherwise: where(expr.equal(test, 0.0), otherwise, then),
    ops.Broadcast(): lambda value: value,
}


def _refilling(plan: Plan, live: frozenset[Node], slots: tuple[Slot, ...]) -> list[Step] | None:
    """Computes these slots from the live inputs; None if one of them takes more than arithmetic at a point."""
    out = plan.steps("refill")
    try:
        stores = [Store(f, _lowered(out, live, slot.node, at)) for slot in slots for at, f in slot.block.parts]
    except _NoKernel:
        return None
    out.emit("data", stores)
    return out.steps


def _dependent_slots(plan: Plan, live: frozenset[Node], method: str) -> tuple[Slot, ...]:
    """The data of the iteration that must follow each warp."""
    steps, slot_of = (
        [*plan.build(step_sizes).refresh, *plan.build(iteration, METHODS[method].variant)],
        plan.data.slot_of,
    )
    slots = dict.fromkeys(slot_of[field] for step in steps for field in step.reads if field in slot_of)
    written = {live_slot(plan, node) for node in live}
    return tuple(slot for slot in slots if slot not in written and not live.isdisjoint(walk([slot.node])))


def _warp(
    plan: Plan, samples: tuple[MovingSample, ...], method: str, filtered: frozenset[str], axes: Axes, width: int
) -> Warp:
    sample, live = _sampling(plan, samples), frozenset(node for sample in samples for node in sample.live)
    refill = _refilling(plan, live, _dependent_slots(plan, live, method))
    return Warp(sample, refill, median_filter(plan, filtered, axes, width))


def warp_steps(plan: Plan, model: Linearised, method: str, median_width: int) -> Warp:
    return plan.build(_warp, model.samples, method, model.displacements, model.spatial[-3:], median_width)
