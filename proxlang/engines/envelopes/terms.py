"""Splits the energy into local terms, and gathers them into the families that are tabulated."""

from __future__ import annotations

import functools
import itertools
from collections.abc import Iterator
from dataclasses import dataclass, replace

import numpy as np

from proxlang.engines.envelopes.cells import Cells
from proxlang.engines.envelopes.formulas import PATTERN, Index, Reader, leaves
from proxlang.graph import ops
from proxlang.graph.axes import Array, Axes, fixed_size, without
from proxlang.graph.energy import Constraint, Energy
from proxlang.graph.evaluate import Evaluator
from proxlang.graph.node import Node
from proxlang.graph.terms import addends, peel
from proxlang.run.accuracy import forbidding
from proxlang.run.floor import Floor


@dataclass(frozen=True)
class LocalTerm:
    """`node` at `position`, summed over `axes`."""

    node: Node
    axes: Axes
    position: Index
    source: Node  # what messages call it
    constraint: Constraint | None = None  # whose excess `node` is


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


class Families:
    """The energy with its constraints: `floor` plus the sum of `members`."""

    def __init__(self, energy: Energy, evaluate: Evaluator, cells: Cells, group: int) -> None:
        self._energy, self._evaluate, self._cells = energy, evaluate, cells
        self.reader = Reader(cells, evaluate)
        # An infinite weight is not multiplied out: inf * (1 - r) is not inf - inf * r.
        self._addends = list(addends(energy.objective, whole=lambda node: not evaluate.is_finite(peel(node)[0])))
        self.floor = Floor.of((a for a in self._addends if not a.node.unknowns), evaluate)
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

    def _terms(self) -> Iterator[LocalTerm]:
        energy = self._energy
        terms = [
            LocalTerm(ops.mul(a.weight, a.node), a.node.axes, {}, a.node) for a in self._addends if a.node.unknowns
        ]
        terms += [LocalTerm(c.excess, c.excess.axes, {}, c.excess.written_at(c.span), c) for c in energy.constraints]
        label_axes = {variable.domain.axis for variable in energy.variables}
        for term in terms:
            points = tuple(axis for axis in energy.grid if axis in term.axes)
            points = points or tuple(sorted(a for a in term.axes if fixed_size(a) is None and a not in label_axes))
            for position in self.reader.positions(without(term.axes, points)):
                yield replace(term, axes=points, position=position)

    def _index(self, axes: Axes) -> dict[str, Array]:
        return dict(zip(axes, np.indices(self._evaluate.sizes.shape(axes), sparse=True), strict=True))

    def _family(self, term: LocalTerm, index: Index) -> Family:
        formula = self.reader.read(term.node, {**index, **term.position})
        if term.constraint:
            formula = forbidding(formula, term.constraint.equality)
        return Family(formula, term.axes, (term.source,))

    def _shares(self, term: LocalTerm, side: int) -> Iterator[Family]:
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
