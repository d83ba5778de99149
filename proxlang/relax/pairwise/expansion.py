"""Expansion moves: a local search whose every step is the best of exponentially many."""

import itertools
from collections.abc import Iterator

import numpy as np

from proxlang.graph.axes import Array
from proxlang.relax.pairwise import native
from proxlang.relax.pairwise.network import ROUNDING, Network


def bytes_per_point(edges: int) -> int:
    return 16 * edges + 32


class Expansion:
    def __init__(self, network: Network) -> None:
        self._network, self._expand = network, native.load("expand")
        from proxlang.relax.pairwise.native.maxflow import COLUMNS

        steps, arc_of = np.unique(network.steps, return_inverse=True)
        arcs, count = np.stack([steps, -steps], axis=1).ravel(), network.size + 2 * int(steps.max(initial=0))
        space = np.zeros((count, COLUMNS), np.int32), np.zeros((COLUMNS, 2), np.int64)
        self._graph = np.zeros((count, len(arcs))), np.zeros(count), arcs, *space, 2 * arc_of.astype(np.int64)
        # With two unknowns, each alone is offered each of its labels, and then both are offered each pair.
        first, second = range(network.counts[0]), range(network.counts[-1] * (len(network.counts) - 1))
        self.moves = [*((i, -1) for i in first), *((-1, j) for j in second), *itertools.product(first, second)]

    def improve(self, labelling: Array) -> Iterator[float]:
        """Changes the labelling in place until no move helps, and yields the gain of each. It has no dead labels."""
        above, idle = self._network.energy(labelling) - self._network.offset, 0
        for move in itertools.cycle(self.moves):
            gain = self._expand(*self._network.arrays, *self._graph, labelling, *move, ROUNDING * abs(above))
            above, idle = above - gain, 1 if gain else idle + 1
            yield gain
            if idle == len(self.moves):
                return
