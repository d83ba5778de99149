"""The best labelling so far, and the moves that improve it.

A move is the best of exponentially many labellings: each point keeps its label or takes that of a proposal.
"""

import functools
import itertools
from collections.abc import Callable, Iterator, Sequence
from typing import TypeAlias

import numpy as np

from proxlang.engines.pairwise import native
from proxlang.engines.pairwise.network import Network
from proxlang.graph.axes import Array
from proxlang.run.precision import SUM_ROUNDING

Move: TypeAlias = Callable[[Array], Array]  # from a labelling to a proposal
KEPT = -1


def bytes_per_point(edges: int) -> int:
    return 16 * edges + 48


def _expanded(labels: Sequence[int], labelling: Array) -> Array:
    offered = np.array(labels[: len(labelling)], np.int32)[:, None]
    return np.where(offered == KEPT, labelling, offered)


def _jumped(steps: Sequence[int], counts: Sequence[int], labelling: Array) -> Array:
    return np.asarray(np.clip(labelling + np.array(steps)[:, None], 0, np.array(counts)[:, None] - 1), np.int32)


class Incumbent:
    def __init__(self, network: Network, start: Array) -> None:
        self._network, self._fuse = network, native.load("fuse")
        from proxlang.engines.pairwise.native.maxflow import COLUMNS

        self.labelling = network.revived(start)
        self.height = network.height(self.labelling)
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

    def fuse(self, proposal: Array) -> float:
        """Returns a gain. The height falls by at least as much."""
        worthwhile = SUM_ROUNDING * self.height
        gain = float(self._fuse(self._network.arrays, self._graph, self.labelling, proposal, worthwhile))
        self.height -= gain
        return gain

    def recount(self) -> None:
        self.height = self._network.height(self.labelling)

    def offer(self, rounding: Array, fusing: bool) -> None:
        """Roundings err in different places, so their fusion is far better than the best of them."""
        other = self._network.revived(rounding)
        if (height := self._network.height(other)) < self.height:
            self.labelling, other, self.height = other, self.labelling, height
        if fusing and self.fuse(other):
            self.recount()

    def improve(self, moves: Sequence[Move]) -> Iterator[bool]:
        """Makes the moves in turn, and after each yields whether none is left that helps."""
        idle = 0
        for move in itertools.cycle(moves):
            # An expansion cannot help twice in a row.
            idle = int(moves is self.expansions) if self.fuse(move(self.labelling)) else idle + 1
            yield idle >= len(moves)
