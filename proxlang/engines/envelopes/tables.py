"""Tabulates each family: the cost of every pattern of its cells."""

import itertools
import math
from collections.abc import Callable, Iterable, Iterator
from dataclasses import dataclass

import numpy as np

from proxlang.engines.envelopes.formulas import PATTERN, POINT, leaves
from proxlang.engines.envelopes.terms import Families, Family
from proxlang.graph import ops
from proxlang.graph.axes import Array, Sizes, fixed
from proxlang.graph.evaluate import Evaluator
from proxlang.graph.node import Node
from proxlang.run.accuracy import cancelled

MOST_KINDS = 32  # data with no more distinct values than this, such as a mask, gets a shared table for each
ENTRIES_AT_ONCE = 1 << 18


@dataclass(frozen=True)
class Table:
    """Factors of one kind. `costs` has one row for all of them or one for each, then a dimension for each cell."""

    cells: Array  # (factors, cells of a factor); those of one factor differ
    costs: Array
    family: Family
    owed: float  # by a bound, to cancellation within the costs

    @property
    def shared(self) -> bool:
        return len(self.costs) == 1

    @property
    def states(self) -> tuple[int, ...]:
        return self.costs.shape[1:]

    @property
    def rows(self) -> Array:
        return self.costs.reshape(len(self.costs), -1)

    def allowed(self) -> Array:
        """The patterns that some factor allows, as positions in a row."""
        return np.flatnonzero(np.isfinite(self.rows).any(0))


@dataclass(frozen=True)
class Draft:
    """A table before it is filled in: the points of a family at which the same slots coincide."""

    family: Family
    points: Array
    columns: dict[Node, int]  # for each slot, which of the distinct cells it is
    states: tuple[int, ...]
    shared: bool

    @property
    def patterns(self) -> int:
        return math.prod(self.states)

    @property
    def entries(self) -> int:
        return self.patterns * (1 if self.shared else len(self.points))


def _kinds(columns: Iterable[Array], shape: tuple[int, ...], most: float = math.inf) -> Array | None:
    """Numbers the points so that those with equal entries in all columns get one number; None if there are too many."""
    kinds = np.zeros((), np.int64)
    for column in columns:
        values, inverse = np.unique(column, return_inverse=True)
        if len(values) > most:
            return None
        if len(values) > 1:
            combined = kinds * len(values) + inverse.reshape(column.shape)
            kinds = np.unique(combined, return_inverse=True)[1].reshape(combined.shape)
    return np.broadcast_to(kinds, shape).ravel() if kinds.max() < most else None


def _groups(kinds: Array) -> list[Array]:
    order = np.argsort(kinds, kind="stable")
    return np.split(order, np.flatnonzero(np.diff(kinds[order])) + 1)


class Tabulator:
    def __init__(self, families: Families, sizes: Sizes) -> None:
        self._families, self._sizes = families, sizes

    def _at(self, leaf: Node, family: Family, points: Array) -> Array:
        shape = self._sizes.shape(family.axes) or (1,)
        return np.asarray(np.broadcast_to(self._families.reader.arrays[leaf], shape)[np.unravel_index(points, shape)])

    def _draft(self, family: Family, points: Array, shared: bool) -> Draft:
        cells = {slot: self._at(slot, family, points[:1]).item() for slot in family.slots}
        distinct = {cell: slot for slot, cell in cells.items()}
        columns = {slot: list(distinct).index(cell) for slot, cell in cells.items()}
        return Draft(family, points, columns, tuple(map(self._families.states, distinct.values())), shared)

    def middle(self, family: Family) -> Draft:
        """That of the point furthest from the borders. It shows at once whether the table is too large."""
        shape = self._sizes.shape(family.axes) or (1,)
        return self._draft(family, np.ravel_multi_index([[(length - 1) // 2] for length in shape], shape), True)

    def drafts(self, family: Family) -> Iterator[Draft]:
        arrays, data = self._families.reader.arrays, leaves(family.formula, POINT)
        coincide = (arrays[a] == arrays[b] for a, b in itertools.combinations(family.slots, 2))
        layouts = _kinds((same for same in coincide if same.any()), self._sizes.shape(family.axes))
        assert layouts is not None
        for points in _groups(layouts):
            kinds = _kinds((self._at(datum, family, points) for datum in data), points.shape, MOST_KINDS)
            for part in [points] if kinds is None else (points[group] for group in _groups(kinds)):
                yield self._draft(family, part, kinds is not None)

    def _costs(self, draft: Draft, check: Callable[[], None]) -> tuple[Array, float]:
        family, points = draft.family, draft.points[:1] if draft.shared else draft.points
        costs, data = np.empty((len(points), draft.patterns)), leaves(family.formula, POINT)
        owed, both = np.zeros(len(points)), fixed("#both", 2)
        formula = ops.Stack(both)(family.formula, cancelled(family.formula, self._families.reader.values))
        formula = ops.broadcast(formula, (both, POINT, PATTERN))
        width = min(draft.patterns, ENTRIES_AT_ONCE)
        height = ENTRIES_AT_ONCE // width
        for left, top in itertools.product(range(0, draft.patterns, width), range(0, len(points), height)):
            part = costs[top : top + height, left : left + width]
            states = np.unravel_index(left + np.arange(part.shape[1]), draft.states or (1,))
            values = {str(slot): states[column] for slot, column in draft.columns.items()}
            values |= {str(datum): self._at(datum, family, points[top : top + height]) for datum in data}
            part[...], error = Evaluator(Sizes(zip((POINT, PATTERN), part.shape, strict=True)), values)(formula)
            owed[top : top + height] = np.maximum(
                owed[top : top + height], error.max(1, where=part < np.inf, initial=0)
            )
            check()
        if not (costs > -np.inf).all():
            fault = "is not a number" if np.isnan(costs).any() else "is minus infinity"
            raise family.sources[0].error(
                f"the cost of {family} {fault} for some values of the unknowns; write inf where a pattern is forbidden"
            )
        return costs.reshape(len(points), *draft.states), float(owed.mean()) * len(draft.points)

    def table(self, draft: Draft, check: Callable[[], None]) -> Table:
        """Cells on which the cost does not depend, as under a mask or a zero weight, are left out."""
        (costs, owed), kept = self._costs(draft, check), list[Array]()
        slots = {column: slot for slot, column in draft.columns.items()}
        for column in range(len(draft.states)):
            first = costs.take([0], len(kept) + 1)
            if (costs == first).all():
                costs = first.squeeze(len(kept) + 1)
            else:
                kept.append(self._at(slots[column], draft.family, draft.points))
        cells = np.array(kept, np.int32).reshape(len(kept), len(draft.points)).T
        return Table(np.ascontiguousarray(cells), costs, draft.family, owed)
