"""Duals that a rule gives, and no iteration: those that cancel a linear term, and those of pivots."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass

from proxlang.atoms.each import Each
from proxlang.atoms.sets import Epigraph
from proxlang.engines.saddle.plan import Plan
from proxlang.graph import ops
from proxlang.graph.node import Node
from proxlang.graph.terms import addends
from proxlang.split.saddle import Saddle, Term
from proxlang.split.taps import Entry


def resting_dual(saddle: Saddle, term: Term) -> tuple[Node, Node] | None:
    """A linear term on the atom's own argument, as in `z - f log z`, and the dual that cancels it.

    The two are one function with a minimum, which this dual gives as a dual of zero gives that of other terms.
    """
    node, weights = term.pieces[0].node, dict(saddle.linear)
    if not weights or not isinstance(term.atom, Each) or term.atom.describe().is_set:
        return None
    for part in addends(node, ops.ONE, node.axes):
        if part.node in weights and set(part.node.axes) == set(node.axes):
            ratio = ops.neg(ops.div(weights[part.node], part.weight))
            return part.node, ops.where(ops.compare(part.weight, "!=", ops.ZERO), ratio, ops.ZERO)
    return None


@dataclass(frozen=True)
class Pivot:
    """A term that reads an unknown pointwise, so that its dual can cancel any force on it at the same point.

    `reads` has, for each entry of the unknown, the group, the member and the constant factor.
    """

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
