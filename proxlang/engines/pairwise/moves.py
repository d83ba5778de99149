"""A local search whose every step is the best of exponentially many: each point keeps its label or takes a proposal."""

import functools
import itertools
from collections.abc import Callable, Iterator, Sequence
from typing import TypeAlias

import numpy as np

from proxlang.engines.pairwise import native
from proxlang.engines.pairwise.network import ROUNDING, Network
from proxlang.graph.axes import Array

Move: TypeAlias = Callable[[Array], Array]  # from a labelling to a proposal
KEPT = -1


def bytes_per_point(edges: int) -> int:
    return 16 * edges + 48


def _expanded(labels: Sequence[int], labelling: Array) -> Array:
    offered = np.array(labels[: len(labelling)], np.int32)[:, None]
    return np.where(offered == KEPT, labelling, offered)


def _jumped(steps: Sequence[int], counts: Sequence[int], labelling: Array) -> Array:
    return np.asarray(np.clip(labelling + np.array(steps)[:, None], 0, np.array(counts)[:, None] - 1), np.int32)


class Moves:
    def __init__(self, network: Network) -> None:
        self._network, self._fuse = network, native.load("fuse")
        from proxlang.engines.pairwise.native.maxflow import COLUMNS

        steps, arc_of = np.unique(network.steps, return_inverse=True)
        arcs, count = np.stack([steps, -steps], axis=1).ravel(), network.size + 2 * int(steps.max(initial=0))
        space = np.zeros((count, COLUMNS), np.int32), np.zeros((COLUMNS, 2), np.int64)
        self._graph = np.zeros((count, len(arcs))), np.zeros(count), arcs, *space, 2 * arc_of.astype(np.int64)
        # With two unknowns, each alone is offered each of its labels, and then both are offered each pair.
        first, second = range(network.counts[0]), range(network.counts[-1] * (len(network.counts) - 1))
        offers = [*((i, KEPT) for i in first), *((KEPT, j) for j in second), *itertools.product(first, second)]
        self.expansions: list[Move] = [functools.partial(_expanded, labels) for labels in offers]
        # The next label up or down, and that of a neighbour. They are few, and find most of what expansions would.
        jumps = filter(any, itertools.product((-1, 0, 1), repeat=len(network.counts)))
        self.nudges: list[Move] = [functools.partial(_jumped, jump, network.counts) for jump in jumps]
        self.nudges += [functools.partial(np.roll, shift=arc, axis=1) for arc in arcs]

    def fuse(self, labelling: Array, proposal: Array, energy: float) -> float:
        """Changes the labelling, which has this energy and no dead labels. Its energy falls by at least the result."""
        worthwhile = ROUNDING * abs(energy - self._network.offset)
        return float(self._fuse(*self._network.arrays, *self._graph, labelling, proposal, worthwhile))

    def improve(self, labelling: Array, moves: Sequence[Move]) -> Iterator[float]:
        """Makes the moves in turn until none helps, and yields the gain of each."""
        energy, idle = self._network.energy(labelling), 0
        for move in itertools.cycle(moves):
            gain = self.fuse(labelling, move(labelling), energy)
            # An expansion cannot help twice in a row.
            energy, idle = energy - gain, int(moves is self.expansions) if gain else idle + 1
            yield gain
            if idle == len(moves):
                return
