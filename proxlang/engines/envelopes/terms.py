"""Splits the energy into local terms, and gathers them into the families that are tabulated."""

from __future__ import annotations

import functools
import itertools
from collections.abc import Iterator
from dataclasses import dataclass, replace

import numpy as np

from proxlang.engines.envelopes.cells import Cells
from proxlang.engines.envelopes.reading import PATTERN, Index, Reader, leaves
from proxlang.graph import ops
from proxlang.graph.axes import Array, Axes, fixed_size, without
from proxlang.graph.energy import Energy
from proxlang.graph.evaluate import Evaluator
from proxlang.graph.node import Node

SLACK = 1e-9  # by which a pattern may miss a constraint: labels such as 0.1 are not exact


@dataclass(frozen=True)
class Term:
    """`node` at `position`, summed over `axes`."""

    node: Node
    axes: Axes
    position: Index
    source: Node  # what messages call it


@dataclass(frozen=True)
class Family:
    """One function of a few cells for each point of `axes`."""

    formula: Node
    axes: Axes
    sources: tuple[Node, ...]

    @functools.cached_property
    def slots(self) -> list[Node]:
        return leaves(self.formula, PATTERN)

    def __str__(self) -> str:
        names = list(dict.fromkeys(map(str, self.sources)))
        return ", ".join(names[:3]) + (f" and {len(names) - 3} more" if len(names) > 3 else "")

    def plus(self, other: Family) -> Family:
        return replace(self, formula=ops.add(self.formula, other.formula), sources=self.sources + other.sources)


def _addends(node: Node, weight: Node, axes: Axes, evaluate: Evaluator) -> Iterator[tuple[Node, Node, Axes]]:
    """Weights, nodes and the axes that they are summed over. Only finite weights are multiplied out."""
    op, inner = node.op, [arg for arg in node.args if arg.unknowns]
    factor = None
    if len(inner) == 1 and isinstance(op, ops.Neg | ops.Mul | ops.Div):
        data, rest = ops.factors(node, depth=1)
        factor = data if rest == tuple(inner) and np.isfinite(evaluate(data)).all() else None
    if factor is not None:
        yield from _addends(inner[0], ops.mul(weight, factor), axes, evaluate)
    elif inner and isinstance(op, ops.Add):
        for arg in node.args:
            yield from _addends(arg, weight, axes, evaluate)
    elif inner and isinstance(op, ops.Sum) and set(op.axes).isdisjoint(axes):
        yield from _addends(inner[0], weight, axes + op.axes, evaluate)
    else:
        yield weight, node, axes


class Families:
    """The energy with its constraints: `constant` plus the sum of `members`."""

    def __init__(self, energy: Energy, evaluate: Evaluator, cells: Cells, group: int) -> None:
        self._energy, self._evaluate, self._cells = energy, evaluate, cells
        self.reader, self.constant = Reader(cells, evaluate), 0.0
        single: dict[object, Family] = {}
        joint: list[Family] = []
        grouped: dict[Axes, Family] = {}
        for term in self._terms():
            family = self._family(term, self._index(term.axes))
            # A function of one cell with two states is linear: no envelope gains by it, and its data would be
            # spread over the whole table.
            if len(family.slots) <= 1 and (not group or all(self.states(slot) <= 2 for slot in family.slots)):
                key = term.axes, *family.slots
                single[key] = single[key].plus(family) if key in single else family
            elif group:
                for part in self._shares(term, group):
                    grouped[term.axes] = grouped[term.axes].plus(part) if term.axes in grouped else part
            else:
                joint.append(family)
        self.members = [*self._merged(joint), *grouped.values(), *single.values()]

    def states(self, slot: Node) -> int:
        return self._cells.layer_of(self.reader.arrays[slot].flat[0]).states

    def _terms(self) -> Iterator[Term]:
        energy = self._energy
        parts = list(_addends(energy.objective, ops.ONE, (), self._evaluate))
        sources = [node for _, node, _ in parts]
        for constraint in energy.constraints:
            excess = ops.ABS(constraint.excess) if constraint.equality else constraint.excess
            parts.append(
                (ops.ONE, ops.where(ops.compare(excess, ">", ops.const(SLACK)), ops.INF, ops.ZERO), excess.axes)
            )
            sources.append(constraint.excess.written_at(constraint.span))
        label_axes = {variable.domain.axis for variable in energy.variables}
        for (weight, node, axes), source in zip(parts, sources, strict=True):
            if not node.unknowns:
                self.constant += self._evaluate.number(ops.total(ops.mul(weight, node), axes))
                continue
            points = tuple(axis for axis in energy.grid if axis in axes)
            points = points or tuple(sorted(a for a in axes if fixed_size(a) is None and a not in label_axes))
            for position in self.reader.positions(without(axes, points)):
                yield Term(ops.mul(weight, node), points, position, source)

    def _index(self, axes: Axes) -> dict[str, Array]:
        return dict(zip(axes, np.indices(self._evaluate.sizes.shape(axes), sparse=True), strict=True))

    def _family(self, term: Term, index: Index) -> Family:
        return Family(self.reader.read(term.node, {**index, **term.position}), term.axes, (term.source,))

    def _shares(self, term: Term, side: int) -> Iterator[Family]:
        """A block starts at every point, so blocks overlap; each takes an equal share of the terms in it."""
        here, sizes = self._index(term.axes), self._evaluate.sizes
        sides = [min(side, sizes[axis]) if axis in self._energy.grid else 1 for axis in term.axes]
        for steps in itertools.product(*map(range, sides)):
            there, share = {}, np.array(1.0)
            for axis, step, length in zip(term.axes, steps, sides, strict=True):
                last_start = sizes[axis] - length
                there[axis] = np.minimum(here[axis] + step, sizes[axis] - 1)
                blocks = np.minimum(there[axis], last_start) - np.maximum(there[axis] - length + 1, 0) + 1
                share = share * (here[axis] <= last_start) / blocks
            family = self._family(term, there)
            yield replace(family, formula=ops.mul(self.reader.datum(share), family.formula))

    def _covers(self, host: Family, guest: Family) -> bool:
        arrays = self.reader.arrays
        return host.axes == guest.axes and all(
            slot in host.slots or functools.reduce(np.logical_or, (arrays[slot] == arrays[s] for s in host.slots)).all()
            for slot in guest.slots
        )

    def _merged(self, families: list[Family]) -> list[Family]:
        """A term joins another that reads all its cells at every point: that tightens at no cost."""
        hosts: list[Family] = []
        for family in sorted(families, key=lambda family: -len(family.slots)):
            k = next((k for k, host in enumerate(hosts) if self._covers(host, family)), None)
            if k is None:
                hosts.append(family)
            else:
                hosts[k] = hosts[k].plus(family)
        return hosts
