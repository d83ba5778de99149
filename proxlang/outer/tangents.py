"""The kernels that put each concave term's tangent at the present iterate into the surrogate."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass, replace

from proxlang.atoms.base import Match, Piece
from proxlang.atoms.norms import Euclidean
from proxlang.engines.saddle.plan import Plan, read
from proxlang.kernel.expr import ONE, Expr, Field, add_up, maximum, rebuild
from proxlang.kernel.form import Kernel, Step, Store, Total
from proxlang.reduce.concave import FLOOR, Concave, norm_in
from proxlang.reduce.tangent import size_node, slope_node
from proxlang.split.flow import Forward, Steps
from proxlang.split.layout import Block, Component
from proxlang.split.terms import make_term


@dataclass(frozen=True)
class Tangents:
    """`linear` rewrites `slopes`, the solver's own arrays. `reweight` fills the blocks of `weights`, by input name:
    the weight of a norm enters step sizes and merged terms, so it has to pass through the host."""

    linear: list[Step]
    reweight: list[Step]
    slopes: dict[str, Block]
    weights: dict[str, Block]


def _arguments(plan: Plan, out: Steps, term: Concave) -> Iterator[tuple[Component, Expr]]:
    norm, is_squared = norm_in(term.argument) or (Match(Euclidean(), (Piece(term.argument),)), False)
    forward = Forward(out, lambda name, at: plan.primals[name].field(at).at())
    for group in plan.groups(make_term(norm, term.node.axes)):
        z = group.vector(lambda member: forward(member.node, member.at)).plus(group.offsets(out))
        yield group.at, z.entries[0] if term.argument.affine else z.dot(z) if is_squared else z.norm()


def _data(out: Steps, term: Concave, at: Component) -> tuple[Expr, list[Expr]]:
    return read(out, term.depth, "weight", at), [read(out, node, "parameter", at) for node in term.parameters]


def tangents(plan: Plan, concave: tuple[Concave, ...]) -> Tangents:
    linear, reweight, slopes, weights = plan.steps("tangent"), plan.steps("reweight"), {}, {}
    for index, term in enumerate(concave):
        if term.argument.affine:
            out, block = linear, plan.data.slot(slope_node(index, term), "weight").block
            slopes[str(slope_node(index, term))] = block
        else:
            out, block = reweight, reweight.temporary(term.node.axes)
            weights[str(slope_node(index, term))] = block
        stores = []
        for at, z in _arguments(plan, out, term):
            depth, known = _data(out, term, at)
            size = read(out, size_node(index), "parameter", at) if term.floor == FLOOR else ONE
            stores.append(Store(block.field(at), -depth * term.slope(z, known, size)))
        out.emit("slope", stores)
    return Tangents(linear.steps, reweight.steps, slopes, weights)


def joined(tangent: list[Step], iteration: list[Step]) -> list[Step]:
    """An iteration on new tangents. If they need only a point's own values, the primal kernel itself takes them."""
    first = next((k for k, step in enumerate(iteration) if any(set(step.reads) & set(t.writes) for t in tangent)), None)
    if len(tangent) != 1 or first is None:
        return [*tangent, *iteration]
    slopes, primal, before = tangent[0], iteration[first], iteration[:first]
    if not (isinstance(slopes, Kernel) and isinstance(primal, Kernel) and slopes.space == primal.space):
        return [*tangent, *iteration]
    new = {store.field.at(): store.value for store in slopes.stores}

    def renewed(node: Expr) -> Expr:
        if node not in new:
            new[node] = rebuild(node, [renewed(arg) for arg in node.args])
        return new[node]

    stores = (*slopes.stores, *(replace(store, value=renewed(store.value)) for store in primal.stores))
    kernel = replace(primal, name=f"{primal.name}_on_tangent", stores=stores)
    if any(field in kernel.writes and any(offset != 0 for offset in offsets) for field, offsets in kernel.offsets()):
        return [*tangent, *iteration]
    return [*before, kernel, *iteration[first + 1 :]]


def shortfall(plan: Plan, concave: tuple[Concave, ...]) -> tuple[list[Step], list[Field]]:
    """Totals, in float64, that add up to the concave terms less the sloping parts of their lines."""
    out, totals = plan.steps("concave", "float64"), []
    for index, term in enumerate(concave):
        parts = []
        for at, z in _arguments(plan, out, term):
            depth, known = _data(out, term, at)
            value = term.f.value(maximum(z, 0.0) if term.f.describe().half_line else z, known)
            parts.append(-depth * value - read(out, slope_node(index, term), "weight", at) * z)
        field = Field(f"shortfall{index}", (), "float64")
        totals.append((plan.layout.space(term.node.axes), Total(field, "sum", add_up(parts))))
    out.emit("value", totals=totals)
    return out.steps, [total.field for _, total in totals]
