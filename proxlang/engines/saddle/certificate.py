"""The kernels that compute the energy and a lower bound, in float64.

For any duals y, the least energy is at least `-sum F_i*(y_i) - G*(-K^T y)`. The iterate's duals are first moved into
the domain of each F_i*. Where G* is then still infinite, two repairs are tried: a *pivot* term whose dual can cancel
the excess at the same point, and one factor that shrinks all duals. Neither is trusted: the kernel reports the excess
that is left, and only a value with none at all is a bound.
"""

from __future__ import annotations

from collections import defaultdict
from collections.abc import Collection, Mapping, Sequence
from dataclasses import dataclass

from proxlang.atoms.each import Each
from proxlang.atoms.sets import Epigraph
from proxlang.engines.saddle.iteration import Coordinate, coefficients, coordinates, linear_seeds
from proxlang.engines.saddle.plan import Group, Plan, read
from proxlang.graph import ops
from proxlang.graph.axes import Axes
from proxlang.kernel.expr import (
    FALSE,
    INF,
    ONE,
    ZERO,
    Expr,
    Field,
    Reduction,
    add_up,
    clip,
    equal,
    fold,
    maximum,
    where,
)
from proxlang.kernel.form import Step, Total
from proxlang.kernel.vector import Vector
from proxlang.split.affine import offset
from proxlang.split.flow import Forward, adjoint
from proxlang.split.taps import Entry

SHRINK = Field("shrink", (), "float64")
MAXIMA = ("violation", "size", "excess", "overshoot")


@dataclass(frozen=True)
class Certificate:
    """The quantities are:

    `energy`, `dual` and `dual_magnitude` (of its addends, for the rounding margin); `violation k` and `size k` of each
    restricted term, and `penalty`, the violations times their multipliers; `excess`, the largest part of `-K^T y` or of
    a pivot that lies outside its domain, with `overshoot`, the share by which the duals must shrink to be rid of it;
    and, to judge a run without a bound, `slack`, `residual` and `force`.
    """

    steps: list[Step]
    totals: dict[Field, str]


@dataclass(frozen=True)
class Pivot:
    """For each entry of an unknown: the group, the member and the constant factor by which the term reads it."""

    unknown: str
    term: int
    reads: Mapping[Entry, tuple[int, int, float]]


def _pivot(plan: Plan, name: str, index: int) -> Pivot | None:
    taps, term, reads = plan.saddle.taps, plan.saddle.duals[index], dict[Entry, tuple[int, int, float]]()
    if not (term.atom.describe().absorbable or isinstance(term.atom, Epigraph | Each)):
        return None
    for g, group in enumerate(plan.groups(term)):
        for m, member in enumerate(group.members):
            own = [tap for tap in taps(member.node, member.at) if name in tap.source.node.unknowns]
            if own and (own[1:] or own[0].factors or not taps.is_local(own[0], member.node) or own[0].source in reads):
                return None
            if own and isinstance(term.atom, Epigraph) and m:
                return None
            reads |= {tap.source: (g, m, tap.weight) for tap in own}
    return Pivot(name, index, reads) if len(reads) == len(plan.primals[name].parts) else None


def choose_pivots(plan: Plan, bounded: frozenset[str]) -> list[Pivot]:
    """In an order in which no pivot disturbs an unknown that an earlier one has settled."""
    saddle, pivots = plan.saddle, list[Pivot]()
    absorbed = {name for term in saddle.absorbed for name in term.unknowns}
    order = sorted(range(len(saddle.duals)), key=lambda k: not isinstance(saddle.duals[k].atom, Epigraph))
    for name in reversed([name for name in plan.primals if name not in bounded | absorbed]):
        free = (k for k in order if not any(p.term == k or p.unknown in saddle.duals[k].unknowns for p in pivots))
        pivots += list(filter(None, (_pivot(plan, name, k) for k in free)))[:1]
    return pivots


class _Builder:
    def __init__(self, plan: Plan, strict: frozenset[str], bounded: frozenset[str]) -> None:
        self.plan, self.out, self.strict, self.bounded = plan, plan.steps("check", "float64"), strict, bounded
        self.unknowns = coordinates(plan, self.out)
        self.parts: dict[tuple[Axes, str], list[Expr]] = defaultdict(list)
        self.groups = [list(plan.groups(term)) for term in plan.saddle.duals]
        self.forward = Forward(self.out, lambda name, at: plan.primals[name].field(at).at())
        self.extent = Forward(self.out, lambda name, at: abs(plan.primals[name].field(at).at()), absolute=True)
        self.fixed = adjoint(self.out, linear_seeds(plan, self.out))
        shrink = ONE if bounded == set(plan.primals) else SHRINK.at()
        self.duals = [
            [self._feasible(g, g.read(blocks).scaled(shrink)) for g in own]
            for own, blocks in zip(self.groups, plan.duals, strict=True)
        ]

    def count(self, space: Axes, quantity: str, value: Expr) -> None:
        if value is not ZERO:
            self.parts[space, quantity].append(value)
            if quantity == "dual":
                self.parts[space, "dual_magnitude"].append(abs(value))

    def _feasible(self, group: Group, y: Vector) -> Vector:
        atom = group.term.atom
        y = atom.into_domain(y, group.weight(self.out), group.parameters(self.out))
        return group.stored(self.out, y) if atom.describe().costly or group.is_looped else y

    def _forces(self, unknowns: Collection[str], absolute: bool = False) -> Mapping[Entry, list[Expr]]:
        """The addends of `K^T y`, or of `|K|^T |y|`, for at least these unknowns."""
        seeds = [
            (member.node, member.at, abs(entry) if absolute else entry)
            for own, duals in zip(self.groups, self.duals, strict=True)
            for group, y in zip(own, duals, strict=True)
            for member, entry in zip(group.members, y.entries, strict=True)
            if not member.node.unknowns.isdisjoint(unknowns)
        ]
        return adjoint(self.out, seeds, absolute)

    def _pull(self, entry: Entry, forces: Mapping[Entry, list[Expr]]) -> Expr:
        return -add_up([*forces.get(entry, []), *self.fixed.get(entry, [])])

    def _least(self, entry: Entry, pull: Expr) -> tuple[Expr, Expr]:
        """The least `G(u) - pull * u` without the part of `pull` that would make it infinite, and that part."""
        u, (name,) = self.unknowns[entry], entry.node.unknowns
        best = clip(u.centre + pull * (1 / u.curvature), u.low, u.high) if u.curvature is not ZERO else ZERO
        excess = ZERO
        if name not in self.strict:
            end, flat = where(pull > 0, u.high, u.low), ~(u.curvature > 0)
            finite = FALSE if u.low is -INF and u.high is INF else abs(end) < INF
            excess = ZERO if name in self.bounded else where(flat & ~finite, pull, 0.0)
            best = where(flat, where(finite, end, 0.0), best)
        return 0.5 * u.curvature * (best - u.centre) * (best - u.centre) - pull * best, excess

    def _count_excess(self, space: Axes, excess: Vector, pull: Vector) -> None:
        """`pull` is the part of the offending vector that shrinks with the duals."""
        squared, along = excess.dot(excess), excess.dot(pull)
        self.count(space, "excess", excess.map(lambda e: where(abs(e) < INF, abs(e), INF)).reduce("max"))
        self.count(space, "overshoot", where(squared > 0, where(along > squared, squared / along, 1.0), 0.0))

    def pivot(self, pivot: Pivot) -> None:
        forces, duals = self._forces([pivot.unknown]), self.duals[pivot.term]
        wanted = [list(y.entries) for y in duals]
        for entry, (g, m, factor) in pivot.reads.items():
            value, excess = self._least(entry, self._pull(entry, forces))
            wanted[g][m] += excess / factor
            self.count(self.groups[pivot.term][g].members[m].space, "dual", value)
        for g, group in enumerate(self.groups[pivot.term]):
            y = group.stored(self.out, Vector(tuple(wanted[g]), duals[g].loops))
            duals[g] = self._feasible(group, y)
            pinned = [m for own, m, _ in pivot.reads.values() if own == g]
            lost = y.map(lambda a, b: where(equal(a, b), 0.0, a - b), duals[g])
            lost = Vector(tuple(e if m in pinned else ZERO for m, e in enumerate(lost.entries)), y.loops)
            self._count_excess(group.space, lost, y)
            for entry, (own, m, factor) in pivot.reads.items():
                if own == g:
                    self._count_residual(entry, lost.entries[m] * factor, [y.entries[m] * factor])

    def _count_residual(self, entry: Entry, excess: Expr, forces: Sequence[Expr]) -> None:
        u = self.unknowns[entry]
        space, size = u.block.field(u.at).axes, add_up(map(abs, forces))
        self.count(space, "dual", -excess * u.value)
        self.count(space, "slack", abs(excess * u.value))
        self.count(space, "residual", excess * excess)
        self.count(space, "force", size * size)

    def term(self, group: Group, y: Vector, label: int, own: Vector | None = None) -> None:
        """Its energy, and its part of the dual value at `y`.

        `own` is the iterate's dual, before any pivot. What a pivot costs is the unknown's fault, and no lag.
        """
        atom, weight, known, offsets = (
            group.term.atom,
            group.weight(self.out),
            group.parameters(self.out),
            group.offsets(self.out),
        )
        z = group.vector(lambda member: self.forward(member.node, member.at)).plus(offsets)
        value, violation = atom.value(z, known), atom.violation(z, known)
        energy = value if value is ZERO else where(weight > 0, weight * value, 0.0)
        self.count(group.space, "energy", energy)
        self.count(group.space, "dual", -atom.conjugate(y, weight, known))
        self.count(group.space, "dual", y.dot(offsets))
        if own is not None:
            self.count(group.space, "lag", abs(energy + atom.conjugate(own, weight, known) - own.dot(z)))
        if violation is not ZERO:
            violation = where(weight > 0, violation, 0.0)
            extent = group.vector(lambda member: self.extent(member.node, member.at))
            size = extent.map(lambda a, b: maximum(a, abs(b)), offsets).reduce("max")
            self.count(group.space, f"violation {label}", violation)
            self.count(group.space, f"size {label}", fold("max", [size, *map(abs, known)]))
            if label >= 0:
                self.count(group.space, "penalty", violation * y.norm())

    def absorbed(self, group: Group, pulls: dict[Entry, Expr], label: int) -> None:
        """Gives the group a dual of its own, and takes that off the pulls on its unknowns."""
        atom, weight, known = group.term.atom, group.weight(self.out), group.parameters(self.out)
        factors, offsets = coefficients(self.out, group), group.offsets(self.out)
        net = {
            s: pulls[s] - u.curvature * (u.value - u.centre) for own in factors for s in own for u in [self.unknowns[s]]
        }
        lengths = [add_up(a * a for a in own.values()) for own in factors]
        shares = (
            where(n > 0, add_up(a * net[s] for s, a in own.items()) / n, 0.0)
            for own, n in zip(factors, lengths, strict=True)
        )
        wanted = Vector(tuple(shares), offsets.loops)
        wanted = group.stored(self.out, wanted) if group.is_looped else wanted
        y = atom.into_domain(wanted, weight, known)
        rest = {}
        for own, length, asked, given in zip(factors, lengths, wanted.entries, y.entries, strict=True):
            for source, a in own.items():
                rest[source] = pulls[source] - a * given
                if len(own) == 1:  # where the atom takes all of the pull, rounding must not leave a trace of it
                    spring = pulls[source] - net[source] if self.unknowns[source].curvature is not ZERO else ZERO
                    rest[source] = where(equal(asked, given) & (length > 0), spring, rest[source])
        source, u = next((s, self.unknowns[s]) for s in rest)
        if (
            isinstance(atom, Each)
            and len(rest) == 1
            and (u.low is not -INF or u.high is not INF or lengths[0].op != "const")
        ):
            y, rest[source] = self._or_slope(group, source, y, rest[source], pulls[source])
        pulls |= rest
        self.term(group, y, label)

    def _or_slope(self, group: Group, source: Entry, y: Vector, rest: Expr, pull: Expr) -> tuple[Vector, Expr]:
        """Where a bound holds the unknown or its factor is zero, the atom's own slope is the better dual."""
        atom, weight, known = group.term.atom, group.weight(self.out), group.parameters(self.out)
        assert isinstance(atom, Each)
        a, (b,) = coefficients(self.out, group)[0][source], group.offsets(self.out).entries
        other = atom.f.into_domain(weight * atom.f.slope(a * self.unknowns[source].value + b, known), weight, known)

        def worth(dual: Expr, left: Expr) -> tuple[Expr, Expr]:
            value, excess = self._least(source, left)
            return value + dual * b - atom.f.conjugate(dual, weight, known), abs(excess)

        # With a factor of zero both have the same excess, and the estimate that ends the run needs the better one.
        (offered, its_excess), (held, excess) = worth(other, pull - a * other), worth(y.entries[0], rest)
        better = ((its_excess < excess) | (equal(its_excess, excess) & (offered > held))) & (abs(other) < INF)
        return Vector.of(where(better, other, y.entries[0])), where(better, pull - a * other, rest)

    def unknown(self, entry: Entry, u: Coordinate, pull: Expr, forces: Sequence[Expr], sizes: Sequence[Expr]) -> None:
        value, excess = self._least(entry, pull)
        self.count(u.block.field(u.at).axes, "dual", value)
        if excess is not ZERO:
            self._count_residual(entry, excess, [*sizes, *self.fixed.get(entry, [])])
            self._count_excess(u.block.field(u.at).axes, Vector.of(excess), Vector.of(-add_up(forces)))

    def build(self) -> Certificate:
        plan, out = self.plan, self.out
        pivots, iterates = choose_pivots(plan, self.bounded), [list(duals) for duals in self.duals]
        for pivot in pivots:
            self.pivot(pivot)
        forces = self._forces(plan.primals)
        # Stencils show their addends one by one; a staged operator's have cancelled by the time they are stored.
        open_ended = set(plan.primals) - self.bounded - {pivot.unknown for pivot in pivots}
        staged = out.taps.stages(piece.node for term in plan.saddle.duals for piece in term.pieces)
        sizes = self._forces(open_ended, absolute=True) if staged else forces
        pulls = {entry: self._pull(entry, forces) for entry in self.unknowns}
        for k, term in enumerate(plan.saddle.absorbed, 1):
            for group in plan.groups(term):
                self.absorbed(group, pulls, -k)
        for k, groups in enumerate(self.groups):
            for group, y, own in zip(groups, self.duals[k], iterates[k], strict=True):
                self.term(group, y, k, own)
        for entry, u in self.unknowns.items():
            space = u.block.field(u.at).axes
            self.count(space, "energy", 0.5 * u.curvature * (u.value - u.centre) * (u.value - u.centre))
            self.count(
                space,
                "violation -0",
                fold(
                    "max",
                    [end - other for end, other in ((u.low, u.value), (u.value, u.high)) if INF not in (-end, other)]
                    or [ZERO],
                ),
            )
            if not any(entry in pivot.reads for pivot in pivots):
                self.unknown(entry, u, pulls[entry], forces.get(entry, []), sizes.get(entry, []))
        for node, at, weight in linear_seeds(plan, out):
            constant = weight * read(out, offset(node), "shift", at) if offset(node) != ops.ZERO else ZERO
            self.count(plan.layout.space(node.axes), "energy", weight * self.forward(node, at) + constant)
            self.count(plan.layout.space(node.axes), "dual", constant)
        totals, quantities = [], {}
        for k, ((space, quantity), values) in enumerate(self.parts.items()):
            reduction: Reduction = "max" if quantity.split()[0] in MAXIMA else "sum"
            field = Field(f"{quantity.split()[0]}{k}", (), "float64")
            totals.append((space, Total(field, reduction, fold(reduction, values))))
            quantities[field] = quantity
        out.emit("gap", totals=totals)
        return Certificate(out.steps, quantities)


def certificate(plan: Plan, strict: frozenset[str], bounded: frozenset[str]) -> Certificate:
    """`strict` names the unknowns whose curvature is positive everywhere, `bounded` all whose G* is finite."""
    return _Builder(plan, strict, bounded).build()
