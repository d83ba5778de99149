"""The connected parts of the grid under a set of links. Under MPI, such a region may lie on several slabs."""

import math

import numpy as np
from scipy.sparse import coo_array
from scipy.sparse.csgraph import connected_components

from proxlang.engines.lifting.model import LiftedModel
from proxlang.graph.axes import Array


def _connected(count: int, here: Array, there: Array) -> Array:
    links = coo_array((np.ones(len(here), bool), (here, there)), shape=(count, count))
    return np.asarray(connected_components(links, directed=False)[1])


class Components:
    """`labels` numbers the regions within this process. The others hear only of those that touch a seam."""

    def __init__(self, model: LiftedModel, here: Array, there: Array) -> None:
        """The links join flat positions; `here` is owned, and `there` is at most one row further on."""
        self.model, self.labels = model, _connected(math.prod(model.shape), here, there)
        self._shared = self._names = np.zeros(0, int)  # the regions at seams: their labels, and their common names
        if model.slab.halo:
            self._sew()
        self.count = int(self.labels.max()) + 1
        self.areas = np.maximum(self.sums(np.ones(model.shape)), 1)  # a copied row's region may have no owned point

    def _sew(self) -> None:
        slab, team = self.model.slab, self.model.team
        rows = self.labels.reshape(self.model.shape[0], -1)
        ends = rows[[slab.own.start, min(slab.own.stop, len(rows) - 1)]]
        touching, places = np.unique(ends, return_inverse=True)
        told = team.share((len(touching), places.reshape(ends.shape)))
        firsts = np.cumsum([0, *(count for count, _ in told)])
        seams = np.array([first + places for first, (_, places) in zip(firsts, told, strict=False)])
        names = _connected(firsts[-1], seams[:-1, 1].ravel(), seams[1:, 0].ravel())
        # Two parts of this slab may be one region by way of another slab.
        self._names, kept, same = np.unique(names[firsts[team.rank] :][: len(touching)], True, True)
        self._shared, renamed = touching[kept], np.arange(self.labels.max() + 1)
        renamed[touching] = self._shared[same]
        self.labels = renamed[self.labels]

    def joined(self, shares: Array, combine: np.ufunc = np.add) -> Array:
        """Combines, for each region, the values that the processes have for it. None is below 0, unless it is a sum."""
        shares = shares.astype(float)
        if self.model.slab.halo:
            told = self.model.team.share((self._names, shares[self._shared]))
            names, values = map(np.concatenate, zip(*told, strict=True))
            combined = np.zeros(names.max() + 1)
            combine.at(combined, names, values)
            shares[self._shared] = combined[self._names]
        return shares

    def sums(self, values: Array) -> Array:
        labels = self.model.owned(self.labels.reshape(self.model.shape))
        return self.joined(np.bincount(labels.ravel(), self.model.owned(values).ravel(), self.count))

    def painted(self, values: Array) -> Array:
        """Each point gets its region's value."""
        picture = values[self.labels].reshape(self.model.shape)
        self.model.slab.mend([(picture, self.model.space)])
        return picture
