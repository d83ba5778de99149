"""A pairwise model as numbers on a flat list of points: what all methods work on."""

import math
from collections.abc import Sequence

import numpy as np

from proxlang.engines.pairwise import native
from proxlang.engines.pairwise.penalties import Edges
from proxlang.graph.axes import Array
from proxlang.run.floor import Floor
from proxlang.run.precision import SUM_ROUNDING

CHUNK = 1 << 18  # entries of a large array that are converted at once


class Network:
    """The energy is `floor` plus the *height* `Σ table[p, label] + Σ min(slope[p, e] * distance, cap[p, e])`.

    Edge e of point p leads to `p + steps[e]` within the unknown `layers[e]`, and exists if its cap is positive.
    The least entry of each row of the table is zero, and a label that no optimum uses costs infinity.
    """

    def __init__(
        self,
        table: Array,
        counts: tuple[int, ...],
        shape: tuple[int, ...],
        edges: Sequence[Edges],
        floor: Floor,
        misfit: float = 0.0,
    ) -> None:
        """`floor` is that of the constants. The penalties as written may lie below the edges by the share `misfit`."""
        self.table, self.counts, self.shape, self.edges = table, counts, shape or (1,), edges
        self.size = len(table)
        strides = [math.prod(shape[k + 1 :]) for k in range(len(shape))]
        self.steps = np.array([np.dot(e.offsets, strides) if e.cap.any() else 1 for e in edges], np.int64)
        self.layers = np.array([e.layer for e in edges], np.int64)
        self.cap = self._by_point([each.cap for each in edges])
        self.slope = self.cap if all(e.slope is e.cap for e in edges) else self._by_point([e.slope for e in edges])
        self._points = np.arange(self.size)
        cheapest = table.argmin(axis=1)
        self.cheapest = np.array(np.unravel_index(cheapest, counts), np.int32)
        least = table[self._points, cheapest]
        table -= least[:, None]
        self.floor, self.misfit = floor.plus(least), misfit

    def _by_point(self, weights: Sequence[Array]) -> Array:
        return np.stack([each.ravel() for each in weights], axis=1) if weights else np.empty((self.size, 0))

    @property
    def arrays(self) -> tuple[Array, ...]:
        """As native code takes them."""
        return self.table.reshape(self.size, self.counts[0], -1), self.steps, self.layers, self.slope, self.cap

    def eliminate_dead_ends(self) -> None:
        native.load("dead_ends")(self.arrays, self.cheapest, 1 + SUM_ROUNDING + 2 * self.misfit)

    def chunks(self, by_point: Array) -> list[slice]:
        rows = max(1, CHUNK // max(1, by_point[0].size))
        return [slice(first, first + rows) for first in range(0, self.size, rows)]

    def around(self, weights: Array) -> Array:
        """For each point, the sum of `weights[p, e]` over the edges that meet there."""
        total: Array = weights.sum(axis=1)
        for e, step in enumerate(self.steps):
            total[step:] += weights[:-step, e]
        return total

    def _data(self, labelling: Array) -> Array:
        costs: Array = self.table[self._points, np.ravel_multi_index(tuple(labelling), self.counts)]
        return costs

    def revived(self, labelling: Array) -> Array:
        """With each dead label replaced by the cheapest one, which lowers the energy."""
        return np.ascontiguousarray(np.where(np.isinf(self._data(labelling)), self.cheapest, labelling), np.int32)

    def height(self, labelling: Array) -> float:
        total = float(self._data(labelling).sum())
        for edges, step in zip(self.edges, self.steps, strict=True):
            distance = abs(labelling[edges.layer, step:] - labelling[edges.layer, :-step])
            total += float(np.minimum(edges.slope.ravel()[:-step] * distance, edges.cap.ravel()[:-step]).sum())
        return total
