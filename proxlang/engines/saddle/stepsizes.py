"""Diagonal step sizes.

With a scale d for each unknown and e for each dual, `1 / tau = |K|^T e / d` and `1 / sigma = |K| d / e` meet the
convergence condition for any d, e > 0 (Pock and Chambolle 2011). Mostly they are one number for each
block, and only these few numbers change during a solve.
"""

from __future__ import annotations

from dataclasses import dataclass

from proxlang.engines.saddle.plan import Group, Member, Plan, read
from proxlang.kernel.expr import Expr, Field, add_up, fold, over, sqrt, walk, where
from proxlang.kernel.form import Step, Store
from proxlang.split.flow import Forward, Steps, adjoint
from proxlang.split.layout import Block, Component
from proxlang.split.taps import Entry

# A row or column of zeros puts no limit on its step, which is then this much longer than is usual.
UNCOUPLED = 1e4


@dataclass(frozen=True)
class StepSizes:
    refresh: list[Step]  # to run whenever a scale has changed
    stiffness: dict[Entry, Expr]  # 1 / tau
    sigma: list[list[Expr]]  # by term and group
    slope_scale: Field  # the size of a typical gradient; it stands in for the dual scale of an uncoupled unknown


def may_cancel(plan: Plan) -> bool:
    """Whether K holds a matrix, whose entries may have any signs and sizes."""
    taps = plan.saddle.taps
    for stage in taps.stages(piece.node for term in plan.saddle.duals for piece in term.pieces):
        operand = (tap for at in plan.layout.components(stage.axes) for tap in taps(stage.args[0], at))
        factors = (factor.node for tap in operand for factor in tap.factors)
        if getattr(stage.op, "cancels", False) or any(
            set(f.axes) & set(stage.axes) and set(f.axes) - set(stage.axes) for f in factors
        ):
            return True
    return False


def entry_scales(plan: Plan) -> list[Block]:
    """Under constraints with a matrix, each entry of an unknown and each group of a dual has a factor on its scale."""
    if not (any(term.atom.describe().is_set for term in plan.saddle.duals) and may_cancel(plan)):
        return []
    duals = zip(plan.saddle.duals, plan.duals, strict=True)
    own = [Block(f"{blocks[0].name}_entry_scale", term.axes, plan.dtype, plan.layout) for term, blocks in duals]
    return [block.twin("entry_scale") for block in plan.primals.values()] + own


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
    factors, names = entry_scales(plan), list(plan.primals)

    def scale(k: int, at: Component) -> Expr:
        own = [*plan.primal_scales.values(), *plan.dual_scales][k].at()
        return own * factors[k].field(at).at() if factors else own

    seeds = [(m.node, m.at, scale(k, g.at)) for k, own in enumerate(groups, len(names)) for g in own for m in g.members]
    columns, stiffness = adjoint(out, seeds, absolute=True), {}
    for k, primal in enumerate(saddle.primals):
        for at in plan.layout.components(primal.variable.axes):
            entry = saddle.taps.entry(primal.variable.node, at)
            column, curvature = add_up(columns.get(entry, [])), read(out, primal.quadratic, "curvature", at)
            held = where(column + curvature > 0, column, slope_scale.at() / UNCOUPLED)
            stiffness[entry] = held * (1 / scale(k, at))
    rows = Forward(out, lambda name, at: scale(names.index(name), at), absolute=True)
    smallest = fold("min", (own.at() for own in plan.primal_scales.values()))

    def sigma(k: int, group: Group) -> Expr:
        row = group.vector(lambda member: rows(member.node, member.at)).reduce("max")
        return scale(k, group.at) / where(row > 0, row, smallest / UNCOUPLED)

    sigmas = [_settled(out, [sigma(k, group) for group in own]) for k, own in enumerate(groups, len(names))]
    stiffness = dict(zip(stiffness, _settled(out, list(stiffness.values())), strict=True))
    return StepSizes(out.steps, stiffness, sigmas, slope_scale)


def absolute_sums(plan: Plan) -> list[Step]:
    """Sets the `sum` twins of the entry scales to `1 / tau` and `1 / sigma`."""
    out, sizes, blocks = plan.steps("sums"), plan.build(step_sizes), [own.twin("sum") for own in entry_scales(plan)]
    values = [*sizes.stiffness.values(), *(1 / sigma for own in sizes.sigma for sigma in own)]
    out.emit("store", map(Store, (field for block in blocks for field in block.fields), values))
    return out.steps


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
