"""Rounding for Potts regularisers, on the host. They charge for the least difference, so regions must be exactly flat,
and only a whole region can change its value."""

import math
from collections.abc import Callable, Iterator

import numpy as np
from scipy.sparse import coo_array

from proxlang.engines.lifting.components import Components
from proxlang.engines.lifting.moves import PointMoves
from proxlang.engines.lifting.penalties import Penalty
from proxlang.graph.axes import Array

THRESHOLDS = (1e-3, 1e-2, 0.03, 0.1)  # in label spacings: differences below one of them are no edge
MOST_MERGES = 30  # rounds; each about halves the small regions
# A region's value is searched for in so many steps. The first is this share of a label spacing; each next one is longer
# after a success, and shorter and reversed after a failure.
VALUE_STEPS, FIRST_STRIDE, LONGER, SHORTER = 24, 0.05, 1.5, -0.5


class Regions:
    """Works on channels that share their edges."""

    def __init__(self, mover: PointMoves, penalties: list[Penalty]) -> None:
        self.mover, model = mover, mover.model
        self.shape, self.members = model.shape, [model.number(name) for name in penalties[0].channels]
        points, edges = np.arange(math.prod(self.shape)).reshape(self.shape), []
        owned = np.zeros(points.size, bool)
        owned[model.owned(points)] = True
        for penalty in penalties:
            assert penalty.nu is not None
            # A slanted edge is crossed along several axes, but an isotropic term charges for it once.
            price = np.broadcast_to(penalty.nu, self.shape).ravel() / math.sqrt(len(penalty.axes))
            for along in (np.moveaxis(points, model.space.index(axis), 0) for axis in penalty.axes):
                paid = (price[along[:-1]] > 0) & owned[along[:-1]]
                edges.append((along[:-1][paid], along[1:][paid], price[along[:-1][paid]]))
        self.here, self.there, self.price = map(np.concatenate, zip(*edges, strict=True))

    def _regions(self, parts: list[Array], threshold: float) -> Components:
        close, model = np.ones(len(self.here), bool), self.mover.model
        for n in self.members:
            values = parts[n].ravel()
            close &= np.abs(values[self.here] - values[self.there]) <= threshold * model.channels[n].spacing
        return Components(model, self.here[close], self.there[close])

    def _means(self, parts: list[Array], regions: Components) -> dict[int, Array]:
        return {n: regions.sums(parts[n]) / regions.areas for n in self.members}

    def _painted(self, parts: list[Array], regions: Components, values: dict[int, Array]) -> list[Array]:
        painted = [regions.painted(values[n]) if n in values else part for n, part in enumerate(parts)]
        return self.mover.admissible(painted)

    def _cost(self, n: int, regions: Components, values: Array) -> Array:
        return regions.sums(self.mover.cost(n, regions.painted(values)))

    def flattenings(self, parts: list[Array]) -> Iterator[list[Array]]:
        for threshold in THRESHOLDS:
            regions = self._regions(parts, threshold)
            yield self._painted(parts, regions, self._means(parts, regions))

    def _dearest_borders(self, regions: Components) -> tuple[Array, Array]:
        """For each region, the price of its dearest border with a larger one in this slab, and that neighbour."""
        a, b, areas = regions.labels[self.here], regions.labels[self.there], regions.areas
        smaller = (areas[a] < areas[b]) | ((areas[a] == areas[b]) & (a < b))
        ends = np.where(smaller, a, b)[a != b], np.where(smaller, b, a)[a != b]
        borders = coo_array((self.price[a != b], ends), shape=(regions.count,) * 2)
        borders.sum_duplicates()
        order = np.argsort(borders.data, kind="stable")
        price, target = np.zeros(regions.count), np.arange(regions.count)
        price[borders.row[order]], target[borders.row[order]] = borders.data[order], borders.col[order]
        return price, target

    def merged(self, parts: list[Array]) -> list[Array]:
        """A region joins the larger neighbour with which it has the dearest border, if that is likely to pay."""
        regions, rank = self._regions(parts, 0), self.mover.model.team.rank
        values, (price, target) = self._means(parts, regions), self._dearest_borders(regions)
        gain = regions.joined(price, np.maximum)
        decides = regions.joined(np.where(price == gain, rank, 0), np.maximum) == rank  # one process for each region

        def of_target(array: Array) -> Array:
            return regions.joined(np.where(decides, array[target], 0))

        offers = {n: of_target(own) for n, own in values.items()}
        for n, own in values.items():
            with np.errstate(invalid="ignore"):  # both values may be forbidden
                gain += self._cost(n, regions, own) - self._cost(n, regions, offers[n])
        moves = (gain > 0) & (of_target(gain > 0) == 0)
        return self._painted(parts, regions, {n: np.where(moves, offers[n], own) for n, own in values.items()})

    def refitted(self, parts: list[Array]) -> list[Array]:
        regions = self._regions(parts, 0)
        values = self._means(parts, regions)
        for n, own in values.items():
            channel, paid = self.mover.model.channels[n], self._cost(n, regions, own)
            stride = np.full(len(own), FIRST_STRIDE * channel.spacing)
            for _ in range(VALUE_STEPS):
                trial = np.clip(own + stride, channel.low, channel.high)
                offered = self._cost(n, regions, trial)
                better = offered < paid
                own[better], paid[better] = trial[better], offered[better]
                stride *= np.where(better, LONGER, SHORTER)
        return self._painted(parts, regions, values)

    def improved(self, parts: list[Array], is_cut: Callable[[], object]) -> list[Array]:
        """No higher in energy than `parts`."""
        score = self.mover.start_at
        parts = min([parts, *self.flattenings(parts)], key=score)
        energy = score(parts)
        for _ in range(MOST_MERGES):
            if is_cut() or not (lower := score(trial := self.merged(parts))) < energy:
                break
            parts, energy = trial, lower
        return parts if is_cut() else min([parts, self.refitted(parts)], key=score)


def potts_regions(mover: PointMoves) -> list[Regions]:
    by_channels: dict[tuple[str, ...], list[Penalty]] = {}
    for penalty in mover.model.penalties:
        if penalty.kind == "Potts":
            by_channels.setdefault(penalty.channels, []).append(penalty)
    return [Regions(mover, penalties) for penalties in by_channels.values()]
