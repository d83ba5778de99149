"""The two programs that a backward pass adds to the solver's own.

A solve ends near the optimum, not at it. One plain step from there,

    u' = prox of tau G at u - tau K^T y             y' = prox of sigma F* at y + sigma (K u' + b),

is the exact optimum of a problem with the shifts `(y - y') / sigma` added to b, and the linear term
`(u' - u) / tau + K^T (y - y')`. That problem is the one that is differentiated.
"""

from __future__ import annotations

import functools
from dataclasses import dataclass, replace

from proxlang.atoms.each import Each
from proxlang.engines.saddle.iteration import (
    coefficients,
    coordinates,
    dual_seeds,
    linear_seeds,
    primal_prox,
    uniform_in_groups,
)
from proxlang.engines.saddle.plan import Group, Plan
from proxlang.engines.saddle.stepsizes import step_sizes
from proxlang.gradients.partials import DIFFERENCE_STEP
from proxlang.graph import ops
from proxlang.graph.axes import Axes
from proxlang.graph.node import Node
from proxlang.kernel.expr import TINY, Expr, add_up, maximum, where
from proxlang.kernel.form import Step, Store
from proxlang.kernel.vector import Vector
from proxlang.split.flow import Forward, Steps, adjoint
from proxlang.split.layout import Block, Component
from proxlang.split.saddle import Saddle
from proxlang.split.taps import Entry


def stand_in(role: str, *numbers: object, axes: Axes) -> Node:
    """The input that carries one of these programs' arrays on the host."""
    return Node(ops.Input(" ".join(map(str, (f"#{role}", *numbers)))), [], axes)


@functools.lru_cache(maxsize=16)
def with_corrections(saddle: Saddle) -> Saddle:
    """With a shift for each piece that has a dual, and a slope for each unknown."""
    duals = []
    for k, term in enumerate(saddle.duals):
        shifted = (ops.add(p.node, stand_in("shift", k, j, axes=p.node.axes)) for j, p in enumerate(term.pieces))
        duals.append(replace(term, pieces=tuple(replace(p, node=n) for p, n in zip(term.pieces, shifted, strict=True))))
    slopes = ((p.variable.node, stand_in("slope", p.variable.name, axes=p.variable.axes)) for p in saddle.primals)
    return replace(saddle, duals=tuple(duals), linear=(*saddle.linear, *slopes))


@dataclass(frozen=True)
class Program:
    steps: list[Step]
    results: dict[Node, Block]  # by their stand-ins


def _gradient(plan: Plan, out: Steps, twin: str = "") -> dict[Entry, Expr]:
    """`K^T y` and the linear terms; or, of the duals' twins, `K^T` alone."""
    duals = dual_seeds(plan, lambda block, at: (block.twin(twin) if twin else block).field(at).at())
    addends = adjoint(out, duals + ([] if twin else linear_seeds(plan, out)))
    return {entry: add_up(addends.get(entry, [])) for entry in coordinates(plan, out)}


def _argument(forward: Forward, out: Steps, group: Group) -> Vector:
    z = group.vector(lambda member: forward(member.node, member.at)).plus(group.offsets(out))
    return group.stored(out, z) if group.is_looped else z


def correction(plan: Plan) -> Program:
    """Takes the step, and keeps a copy of u' in the twins `optimum`."""
    out, sizes = plan.steps("correct"), plan.build(step_sizes)
    results: dict[Node, Block] = {}
    unknowns, stiffness = coordinates(plan, out), uniform_in_groups(plan, out, sizes.stiffness)
    moved = primal_prox(plan, out, {e: u.value for e, u in unknowns.items()}, _gradient(plan, out), stiffness)
    out.emit("primal", [Store(u.block.twin("optimum").field(u.at), moved[e]) for e, u in unknowns.items()])
    forward, stores = Forward(out, lambda name, at: plan.primals[name].twin("optimum").field(at).at()), []
    for k, (term, blocks) in enumerate(zip(plan.saddle.duals, plan.duals, strict=True)):
        results |= {stand_in("shift", k, j, axes=b.axes): b.twin("shift") for j, b in enumerate(blocks)}
        for group, sigma in zip(plan.groups(term), sizes.sigma[k], strict=True):
            old, weight = group.read(blocks), group.weight(out)
            point = old.plus(_argument(forward, out, group).scaled(sigma))
            point = group.stored(out, point) if group.is_looped else point
            new = term.atom.dual_prox(point, sigma, weight, group.parameters(out))
            for member, before, after in zip(group.members, old.entries, new.entries, strict=True):
                block, after = blocks[member.piece], where(weight > 0, after, 0.0)
                values = {block.twin("fall"): before - after, block.twin("shift"): (before - after) / sigma}
                stores += [Store(b.field(member.at), value) for b, value in (values | {block: after}).items()]
    out.emit("dual", stores)
    fall = _gradient(plan, out, "fall")
    optimum = {e: u.block.twin("optimum").field(u.at).at() for e, u in unknowns.items()}
    slopes = {e: (optimum[e] - u.value) * stiffness[e] + fall[e] for e, u in unknowns.items()}
    out.emit("slope", [Store(u.block.twin("slope").field(u.at), slopes[e]) for e, u in unknowns.items()])
    out.emit("move", [Store(u.block.field(u.at), optimum[e]) for e, u in unknowns.items()])
    results |= {stand_in("slope", name, axes=b.axes): b.twin("slope") for name, b in plan.primals.items()}
    return Program(out.steps, results)


def _by_parameter(group: Group, z: Vector, y: Vector, weight: Expr, known: list[Expr], position: int) -> Expr:
    """The derivative of `w f(z)`; for a set, which has no value to vary, that of minus its support function."""
    atom, value = group.term.atom, known[position]
    step = DIFFERENCE_STEP * where(abs(value) > 0, abs(value), maximum(z.norm(), DIFFERENCE_STEP))
    below = where(abs(value) > 0, step, 0.0)  # zero is the end of most parameters' range

    def at(moved: Expr) -> Expr:
        own = [*known[:position], moved, *known[position + 1 :]]
        if atom.describe().is_set:
            return -atom.conjugate(atom.into_domain(y, weight, own), weight, own)
        return where(weight > 0, weight * atom.value(z, own), 0.0)

    return (at(value + step) - at(value - below)) / (step + below)


def prices(plan: Plan) -> Program:
    """The derivatives of the Lagrangian by each piece, weight, parameter and bound, at the present state.

    Terms in the primal prox have no dual variable. Theirs is the force that the rest leaves on the unknown,
    `-(K^T y + linear terms + curvature (u - centre))`; at a bound, that has whatever the term's own slope does not.
    """
    out, saddle, results = plan.steps("price", "float64"), plan.saddle, dict[Node, Block]()
    unknowns, gradient = coordinates(plan, out), _gradient(plan, out)
    forward = Forward(out, lambda name, at: plan.primals[name].field(at).at())
    force = {e: -gradient[e] - u.curvature * (u.value - u.centre) for e, u in unknowns.items()}
    held, stores = {}, list[Store]()
    for e, u in coordinates(plan, plan.steps("price")).items():  # with the bounds rounded as the iteration has them
        optimum = u.block.twin("optimum").field(u.at).at()
        held[e] = (optimum <= u.low) | (optimum >= u.high)

    def store(role: str, *numbers: object, axes: Axes, at: Component, value: Expr) -> None:
        block = Block(f"price{len(results)}", axes, "float64", plan.layout)
        stores.append(Store(results.setdefault(stand_in(role, *numbers, axes=axes), block).field(at), value))

    for k, term in enumerate((*saddle.duals, *saddle.absorbed)):
        for group in plan.groups(term):
            z, weight, known = _argument(forward, out, group), group.weight(out), group.parameters(out)
            if k < len(saddle.duals):
                y = group.read(plan.duals[k])
            else:
                entries = []
                for own in coefficients(out, group):
                    length = add_up(a * a for a in own.values())
                    entry = add_up(a * force[e] for e, a in own.items()) / maximum(length, TINY)
                    if isinstance(term.atom, Each):
                        is_silent = functools.reduce(lambda a, b: a | b, (held[e] for e in own), length <= TINY)
                        slope = where(weight > 0, weight * term.atom.f.slope(z.entries[0], known), 0.0)
                        entry = where(is_silent & (abs(slope) < 1 / TINY), slope, entry)
                    force |= {e: force[e] - a * entry for e, a in own.items()}
                    entries.append(entry)
                y = Vector(tuple(entries), z.loops)
                y = group.stored(out, y) if group.is_looped else y
            for member, entry in zip(group.members, y.entries, strict=True):
                store("dual", k, member.piece, axes=member.node.axes, at=member.at, value=entry)
            if not term.atom.describe().is_set:
                # f(z) by Fenchel's equality, which unlike f itself is smooth at a kink.
                conjugate = term.atom.conjugate(term.atom.into_domain(y, weight, known), weight, known)
                value = where(weight > 0, (y.dot(z) - conjugate) / weight, term.atom.value(z, known))
                store("value", k, axes=term.axes, at=group.at, value=value)
            for j in range(len(known)):
                store(
                    "parameter", k, j, axes=term.axes, at=group.at, value=_by_parameter(group, z, y, weight, known, j)
                )
    for primal in (primal for primal in saddle.primals if primal.has_bounds):
        variable = primal.variable
        for at in plan.layout.components(variable.axes):
            e = out.taps.entry(variable.node, at)
            store("bound", variable.name, axes=variable.axes, at=at, value=where(held[e], force[e], 0.0))
    out.emit("all", stores)
    return Program(out.steps, results)
