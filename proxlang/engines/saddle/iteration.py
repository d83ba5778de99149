"""The kernels of one primal-dual iteration (Chambolle and Pock 2011), with the diagonal steps of `stepsizes`:

    u' = prox of tau G      at  u - tau K^T y
    y' = prox of sigma F*   at  y + sigma K (u' + theta (u' - u))
    z <- z' + overshoot (z' - z)             for z = (u, y): over-relaxation by the factor 1 + overshoot
    z <- z + anchor_weight (anchor - z)      only in Halpern's iteration

The methods differ only in the numbers that they feed these kernels.
"""

from __future__ import annotations

from collections.abc import Callable, Collection, Mapping, Sequence
from dataclasses import dataclass

import numpy as np
from numpy.typing import ArrayLike

from proxlang.atoms.each import Each
from proxlang.engines.saddle.plan import Group, Plan, read
from proxlang.engines.saddle.stepsizes import step_sizes
from proxlang.graph.axes import Array
from proxlang.graph.node import Node
from proxlang.kernel.expr import TINY, Expr, add_up, clip, maximum, scalar, where
from proxlang.kernel.form import Step, Store
from proxlang.kernel.vector import Vector
from proxlang.split.flow import Forward, Steps, adjoint
from proxlang.split.layout import Block, Component
from proxlang.split.taps import Entry

INVERSE_TAU, SIGMA, THETA, OVERSHOOT, ANCHOR_WEIGHT = (
    scalar(k, name) for k, name in enumerate(("inverse_tau", "sigma", "theta", "overshoot", "anchor_weight"))
)


def schedule(
    count: int,
    inverse_tau: ArrayLike,
    sigma: ArrayLike,
    theta: ArrayLike,
    overshoot: ArrayLike = 0,
    anchor_weight: ArrayLike = 0,
) -> Array:
    """One row for each iteration. `inverse_tau` and `sigma` are factors on the diagonal steps."""
    rows = np.empty((count, 5))
    for k, column in enumerate((inverse_tau, sigma, theta, overshoot, anchor_weight)):
        rows[:, k] = column
    return rows


def settling(rows: Array) -> Array:
    """The same schedule with a plain last step: only the image of a prox is sure to be feasible."""
    rows = rows.copy()
    rows[-1, 3:] = 0
    return rows


@dataclass(frozen=True)
class Variant:
    anchored: bool = False  # Halpern's iteration, towards the `anchor` twins
    dual_momentum: bool = False  # `theta` extrapolates the duals instead of the unknowns


@dataclass(frozen=True)
class Coordinate:
    """One component of an unknown, and the data of its G."""

    block: Block
    at: Component
    curvature: Expr
    centre: Expr
    low: Expr
    high: Expr

    @property
    def value(self) -> Expr:
        return self.block.field(self.at).at()


def coordinates(plan: Plan, out: Steps) -> dict[Entry, Coordinate]:
    return {
        out.taps.entry(p.variable.node, at): Coordinate(
            plan.primals[p.variable.name],
            at,
            *(read(out, p.quadratic, "curvature", at), read(out, p.centre, "shift", at)),
            *(read(out, p.low, "low", at), read(out, p.high, "high", at)),
        )
        for p in plan.saddle.primals
        for at in plan.layout.components(p.variable.axes)
    }


def coefficients(out: Steps, group: Group) -> list[dict[Entry, Expr]]:
    """For each entry of an absorbed group, the unknowns in it and their factors."""
    forward, result = Forward(out, lambda *_: INVERSE_TAU), []
    for member in group.members:
        taps = out.taps(member.node, member.at)
        sources = dict.fromkeys(tap.source for tap in taps)
        result.append({s: add_up(forward.coefficient(tap) for tap in taps if tap.source == s) for s in sources})
    return result


def linear_seeds(plan: Plan, out: Steps) -> list[tuple[Node, Component, Expr]]:
    return [
        (node, at, read(out, weight, "weight", at))
        for node, weight in plan.saddle.linear
        for at in plan.layout.components(node.axes)
    ]


def dual_seeds(
    plan: Plan, value: Callable[[Block, Component], Expr], skipped: Collection[int] = ()
) -> list[tuple[Node, Component, Expr]]:
    return [
        (member.node, member.at, value(blocks[member.piece], member.at))
        for k, (term, blocks) in enumerate(zip(plan.saddle.duals, plan.duals, strict=True))
        if k not in skipped
        for group in plan.groups(term)
        for member in group.members
    ]


def _absorb(out: Steps, group: Group, points: dict[Entry, Expr], steps: dict[Entry, Expr]) -> dict[Entry, Expr]:
    """The prox of an absorbed group, at `points` and with these step lengths."""
    atom, weight, known = group.term.atom, group.weight(out), group.parameters(out)
    factors, offsets = coefficients(out, group), group.offsets(out)
    entries = (add_up(a * points[source] for source, a in own.items()) for own in factors)
    argument = Vector(tuple(entries), offsets.loops).plus(offsets)
    reach = add_up(a * a * steps[source] for source, a in factors[0].items())
    if all(len(own) == 1 and a.op == "const" for own in factors for a in own.values()):
        argument = group.stored(out, argument) if group.is_looped else argument
        moved = atom.prox(argument, weight * reach, known)
        if atom.describe().half_line:
            moved = moved.map(lambda new, old: where(weight > 0, new, old), argument)
        return {
            s: (z - b) / a
            for own, z, b in zip(factors, moved.entries, offsets.entries, strict=True)
            for s, a in own.items()
        }
    # Through the dual, the step along `a` needs no division by a factor that may be tiny.
    assert isinstance(atom, Each)
    sigma = 1 / maximum(reach, TINY)
    slope = where(reach > TINY, atom.f.dual_prox(argument.entries[0] * sigma, sigma, weight, known), 0.0)
    return {source: points[source] - steps[source] * a * slope for source, a in factors[0].items()}


def _advanced(block: Block, at: Component, old: Expr, new: Expr, variant: Variant) -> Store:
    value = new if variant.dual_momentum else new + OVERSHOOT * (new - old)
    if variant.anchored:
        value = value + ANCHOR_WEIGHT * (block.twin("anchor").field(at).at() - value)
    return Store(block.field(at), value)


def uniform_in_groups(plan: Plan, out: Steps, stiffness: dict[Entry, Expr]) -> dict[Entry, Expr]:
    """The prox of an absorbed group needs one step length for all its entries, so they take the shortest."""
    stiffness = dict(stiffness)
    for group in (g for term in plan.saddle.absorbed if not isinstance(term.atom, Each) for g in plan.groups(term)):
        sources = [source for own in coefficients(out, group) for source in own]
        loops = tuple(member.loops for member in group.members)
        stiffness |= dict.fromkeys(sources, Vector(tuple(stiffness[s] for s in sources), loops).reduce("max"))
    return stiffness


def primal_prox(
    plan: Plan, out: Steps, starts: dict[Entry, Expr], gradients: dict[Entry, Expr], stiffness: dict[Entry, Expr]
) -> dict[Entry, Expr]:
    """The minimiser of `G(u) + absorbed terms + gradient * u + stiffness / 2 * (u - start)^2`."""
    unknowns, stiffness = coordinates(plan, out), uniform_in_groups(plan, out, stiffness)
    steps = {entry: 1 / (stiffness[entry] + u.curvature) for entry, u in unknowns.items()}
    points = {
        entry: starts[entry] - (gradients[entry] + u.curvature * (starts[entry] - u.centre)) * steps[entry]
        for entry, u in unknowns.items()
    }
    for group in (group for term in plan.saddle.absorbed for group in plan.groups(term)):
        points |= _absorb(out, group, points, steps)
    return {entry: clip(points[entry], u.low, u.high) for entry, u in unknowns.items()}


def primal_update(plan: Plan, out: Steps, variant: Variant) -> None:
    duals = dual_seeds(plan, lambda block, at: (block.twin("ahead") if variant.dual_momentum else block).field(at).at())
    addends, unknowns = adjoint(out, duals + linear_seeds(plan, out)), coordinates(plan, out)
    stiffness = {entry: INVERSE_TAU * value for entry, value in plan.build(step_sizes).stiffness.items()}
    gradients = {entry: add_up(addends.get(entry, [])) for entry in unknowns}
    moved = primal_prox(plan, out, {entry: u.value for entry, u in unknowns.items()}, gradients, stiffness)
    stores = []
    for u, new in zip(unknowns.values(), moved.values(), strict=True):
        stores.append(_advanced(u.block, u.at, u.value, new, variant))
        if not variant.dual_momentum and plan.duals:
            stores.append(Store(u.block.twin("ahead").field(u.at), new + THETA * (new - u.value)))
    out.emit("primal", stores)


def dual_update(plan: Plan, out: Steps, variant: Variant, sigmas: Mapping[int, Sequence[Expr]]) -> None:
    """`sigmas` has the steps of the groups of each term that is to move."""
    ahead = {name: block if variant.dual_momentum else block.twin("ahead") for name, block in plan.primals.items()}
    forward, stores = Forward(out, lambda name, at: ahead[name].field(at).at()), []
    for k, own in sigmas.items():
        term, blocks = plan.saddle.duals[k], plan.duals[k]
        starts = [block.twin("ahead") if variant.dual_momentum else block for block in blocks]
        for group, base in zip(plan.groups(term), own, strict=True):
            sigma, weight = SIGMA * base, group.weight(out)
            image = group.vector(lambda member: forward(member.node, member.at)).plus(group.offsets(out))
            point = group.read(starts).plus(image.scaled(sigma))
            moved = term.atom.dual_prox(
                group.stored(out, point) if group.is_looped else point, sigma, weight, group.parameters(out)
            )
            for member, new in zip(group.members, moved.entries, strict=True):
                block = blocks[member.piece]
                old = block.field(member.at).at()
                new = where(weight > 0, new, 0.0) if term.atom.describe().half_line else new
                stores.append(_advanced(block, member.at, old, new, variant))
                if variant.dual_momentum:
                    stores.append(Store(block.twin("ahead").field(member.at), new + THETA * (new - old)))
    out.emit("dual", stores)


def iteration(plan: Plan, variant: Variant) -> list[Step]:
    out = plan.steps("step")
    primal_update(plan, out, variant)
    dual_update(plan, out, variant, dict(enumerate(plan.build(step_sizes).sigma)))
    return out.steps
