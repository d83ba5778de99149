"""The tabulated energy: a floor, the costs of single two-state cells, and tables. No cost is negative."""

from collections.abc import Iterable
from dataclasses import replace

import numpy as np

from proxlang.engines.envelopes.cells import Cells
from proxlang.engines.envelopes.tables import Table
from proxlang.graph.axes import Array
from proxlang.run.floor import Floor

MOST_SAMPLED = 1 << 16  # costs of a table, for their median


class FactorGraph:
    def __init__(self, cells: Cells, floor: Floor, tables: Iterable[Table]) -> None:
        self.cells, self.floor = cells, floor
        self.unary = np.zeros((cells.count, 2))
        self.tables: list[Table] = []
        self.impossible = ""  # why no labelling is allowed, if that is plain to see
        for table in tables:
            self._lower(table.rows, len(table.cells), f"{table.family} forbids every pattern at some point")
            self.floor = self.floor.owing(table.owed)
            if table.states == (2,):
                for state, costs in enumerate(table.rows.T):
                    np.add.at(self.unary[:, state], table.cells[:, 0], np.broadcast_to(costs, len(table.cells)))
            elif table.states:
                self.tables.append(table)
        self._lower(self.unary, cells.count, "both values of an unknown are forbidden at some point")
        self.costs = np.concatenate([np.zeros(0), *(table.costs.ravel() for table in self.tables)])
        self.starts = np.cumsum([0, *(table.costs.size for table in self.tables)])
        for k, table in enumerate(self.tables):
            self.tables[k] = replace(
                table, costs=self.costs[self.starts[k] : self.starts[k + 1]].reshape(table.costs.shape)
            )

    def _lower(self, rows: Array, count: int, reason: str) -> None:
        """Moves the least cost of each row to the floor."""
        least = rows.min(1, keepdims=True)
        if np.isinf(least).any():
            self.impossible = reason
            return
        rows -= least
        self.floor = self.floor.plus(np.broadcast_to(least.ravel(), count))

    def typical_cost(self) -> float:
        """A median, so that huge costs which stand in for infinity do not count."""
        medians, weights = [], []
        for table in self.tables:
            sample = table.rows[:: max(1, table.costs.size // MOST_SAMPLED)]
            if (sample := sample[(sample > 0) & (sample < np.inf)]).size:
                medians.append(np.quantile(sample, 0.5, method="lower"))
                weights.append(table.cells.size * (len(table.states) > 1) + 1e-9)
        if medians:
            return float(np.quantile(medians, 0.5, weights=weights, method="inverted_cdf"))
        unary = self.unary[(self.unary > 0) & (self.unary < np.inf)]
        return float(np.median(unary)) if unary.size else 1.0
