"""An exhaustive search for a labelling without forbidden patterns, for when rounding has found none.

It takes the broken factor that has the fewest allowed patterns left, and tries each of them with its cells held fixed.
It so works only where something is broken, and if every branch fails then no such labelling exists.
"""

from collections.abc import Callable

import numpy as np

from proxlang.engines.envelopes.factors import FactorGraph
from proxlang.graph.axes import Array

MOST_LOOKS = 100_000  # at single factors; that takes a few seconds


class NoLabelling(Exception):
    pass


def allowed_labelling(factors: FactorGraph, start: Array, is_cut: Callable[[], object]) -> Array | None:
    """Near `start`. Returns None if it gives up."""
    fixed = np.isinf(factors.unary.max(axis=1))
    states = np.where(fixed, factors.unary.argmin(axis=1), start)
    tables = [table for table in factors.tables if np.isinf(table.costs).any()]
    readers = [np.argsort(table.cells, axis=None) for table in tables]
    read = [table.cells.ravel()[order] for table, order in zip(tables, readers, strict=True)]

    def broken_among(k: int, rows: Array) -> set[tuple[int, int]]:
        costs = tables[k].costs[(rows * (not tables[k].shared), *states[tables[k].cells[rows]].T)]
        return {(k, row) for row in rows[np.isinf(costs)].tolist()}

    def assign(cells: Array, new: Array) -> None:
        states[cells] = new
        for k, table in enumerate(tables):
            spans = np.searchsorted(read[k], [cells, cells + 1]).T
            rows = np.concatenate([readers[k][begin:end] for begin, end in spans]) // len(table.states)
            broken.difference_update((k, row) for row in rows.tolist())
            broken.update(broken_among(k, rows))

    def choices(k: int, row: int) -> tuple[Array, list[Array]]:
        """The factor's free cells, and the states that it allows them, with the fewest changes last."""
        cells, costs = tables[k].cells[row], tables[k].costs[0 if tables[k].shared else row]
        left = np.argwhere(np.isfinite(costs[tuple(states[c] if fixed[c] else slice(None) for c in cells)]))
        free = cells[~fixed[cells]]
        return free, list(left[np.argsort((left == states[free]).sum(axis=1))])

    broken = set[tuple[int, int]]().union(*(broken_among(k, np.arange(len(t.cells))) for k, t in enumerate(tables)))
    path, looks = list[tuple[Array, list[Array], Array]](), 0
    while broken:
        if (looks := looks + len(broken) + len(tables)) > MOST_LOOKS or is_cut():
            return None
        cells, options = min((choices(*factor) for factor in broken), key=lambda choice: len(choice[1]))
        before = states[cells]
        while not options:
            if len(cells):
                assign(cells, before)
            fixed[cells] = False
            if not path:
                raise NoLabelling
            cells, options, before = path.pop()
        assign(cells, options.pop())
        fixed[cells] = True
        path.append((cells, options, before))
    return states
