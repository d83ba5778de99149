"""Diagonal step sizes.

With a scale d for each unknown and e for each dual, `1 / tau = |K|^T e / d` and `1 / sigma = |K| d / e` meet the
convergence condition for any d, e > 0 (Pock and Chambolle 2011). Only these few numbers change during a solve.
"""

from __future__ import annotations

from dataclasses import dataclass

from proxlang.engines.saddle.plan import Group, Member, Plan, read
from proxlang.kernel.expr import Expr, Field, add_up, fold, over, sqrt, walk, where
from proxlang.kernel.form import Step, Store
from proxlang.split.flow import Forward, Steps, adjoint
from proxlang.split.taps import Entry

# A row or column of zeros puts no limit on its step, which is then this much longer than is usual.
UNCOUPLED = 1e4


@dataclass(frozen=True)
class StepSizes:
    refresh: list[Step]  # to run whenever a scale has changed
    stiffness: dict[Entry, Expr]  # 1 / tau
    sigma: list[list[Expr]]  # by term and group
    slope_scale: Field  # the size of a typical gradient; it stands in for the dual scale of an uncoupled unknown


def _settled(out: Steps, values: list[Expr]) -> list[Expr]:
    """Values that take a loop to compute are stored; the others cost less to compute again than to read."""
    heavy = [value for value in dict.fromkeys(values) if any(n.op in ("over", "span") for n in walk([value]))]
    spaces = [tuple(axis for axis in out.layout.order if axis in value.free) for value in heavy]
    stored = dict(zip(heavy, out.stored(heavy, spaces), strict=True))
    return [stored.get(value, value) for value in values]


def step_sizes(plan: Plan) -> StepSizes:
    out, saddle = plan.steps("scale"), plan.saddle
    slope_scale = Field("slope_scale", (), plan.dtype)
    groups = [list(plan.groups(term)) for term in saddle.duals]
    seeds = [
        (member.node, member.at, scale.at())
        for own, scale in zip(groups, plan.dual_scales, strict=True)
        for group in own
        for member in group.members
    ]
    columns, stiffness = adjoint(out, seeds, absolute=True), {}
    for primal in saddle.primals:
        for at in plan.layout.components(primal.variable.axes):
            entry = saddle.taps.entry(primal.variable.node, at)
            column, curvature = add_up(columns.get(entry, [])), read(out, primal.quadratic, "curvature", at)
            held = where(column + curvature > 0, column, slope_scale.at() / UNCOUPLED)
            stiffness[entry] = held * (1 / plan.primal_scales[primal.variable.name].at())
    rows = Forward(out, lambda name, _: plan.primal_scales[name].at(), absolute=True)
    smallest = fold("min", (scale.at() for scale in plan.primal_scales.values()))

    def sigma(group: Group, scale: Field) -> Expr:
        row = group.vector(lambda member: rows(member.node, member.at)).reduce("max")
        return scale.at() / where(row > 0, row, smallest / UNCOUPLED)

    sigmas = [
        _settled(out, [sigma(g, scale) for g in own]) for own, scale in zip(groups, plan.dual_scales, strict=True)
    ]
    stiffness = dict(zip(stiffness, _settled(out, list(stiffness.values())), strict=True))
    return StepSizes(out.steps, stiffness, sigmas, slope_scale)


def conditioning(plan: Plan) -> tuple[list[Step], Field]:
    """The largest `1 / (tau * curvature)`, which limits the steps of the methods for strongly convex G."""
    out, stiffness, ratios = plan.steps("condition"), plan.build(step_sizes).stiffness, []
    for primal in plan.saddle.primals:
        for at in plan.layout.components(primal.variable.axes):
            ratio = stiffness[plan.saddle.taps.entry(primal.variable.node, at)] / read(
                out, primal.quadratic, "curvature", at
            )
            ratios.append(over("max", [axis for axis in plan.layout.order if axis in ratio.free], ratio))
    worst = Field("worst_ratio", (), plan.dtype)
    out.emit("worst", [Store(worst, fold("max", ratios))])
    return out.steps, worst


def first_probes(plan: Plan) -> list[Step]:
    """Sets the unknowns' `probe` twins to their `noise` twins."""
    out, blocks = plan.steps("probe"), plan.primals.values()
    out.emit("set", [Store(f, b.twin("noise").field(at).at()) for b in blocks for at, f in b.twin("probe").parts])
    return out.steps


def power_iteration(plan: Plan) -> tuple[list[Step], Field]:
    """One step of the power method for `tau K^T sigma K`, on the unknowns' `probe` twins.

    It divides them by the field returned, their squared length in the steps' metric, and then sets that anew.
    """
    out, sizes, saddle = plan.steps("power"), plan.build(step_sizes), plan.saddle
    probes, length = (
        {name: block.twin("probe") for name, block in plan.primals.items()},
        Field("probe_length", (), plan.dtype),
    )
    forward = Forward(out, lambda name, at: probes[name].field(at).at())
    members, images = list[Member](), list[Expr]()
    for term, sigmas in zip(saddle.duals, sizes.sigma, strict=True):
        for group, sigma in zip(plan.groups(term), sigmas, strict=True):
            members += group.members
            images += [sigma * forward(member.node, member.at) for member in group.members]
    images = out.stored(images, [member.space for member in members])
    seeds = [(member.node, member.at, image) for member, image in zip(members, images, strict=True)]
    back, stores, squares = adjoint(out, seeds), [], []
    for primal in saddle.primals:
        for at, field in probes[primal.variable.name].parts:
            entry = saddle.taps.entry(primal.variable.node, at)
            stiffness = sizes.stiffness[entry]
            stores.append(
                Store(field, where(stiffness > 0, add_up(back.get(entry, [])) / (stiffness * sqrt(length.at())), 0.0))
            )
            squares.append(over("sum", field.axes, stiffness * field.at() * field.at()))
    out.emit("image", stores)
    out.emit("length", [Store(length, add_up(squares))])
    return out.steps, length
