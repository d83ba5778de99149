"""Rounding for Potts regularisers, on the host. They charge for the least difference, so regions must be exactly flat,
and only a whole region can change its value."""

from __future__ import annotations

import math
from collections.abc import Callable, Iterator

import numpy as np
from scipy.sparse import coo_array
from scipy.sparse.csgraph import connected_components

from proxlang.graph.axes import Array
from proxlang.relax.lifting.descent import Descent
from proxlang.relax.lifting.penalties import Penalty

THRESHOLDS = (1e-3, 1e-2, 0.03, 0.1)  # in label spacings: differences below one of them are no edge
MOST_MERGES = 30
VALUE_STEPS = 24


class Regions:
    """Works on channels that share their edges."""

    def __init__(self, descent: Descent, penalties: list[Penalty]) -> None:
        self.descent, model = descent, descent.model
        self.shape, self.members = model.shape, [model.number(name) for name in penalties[0].channels]
        points, edges = np.arange(math.prod(self.shape)).reshape(self.shape), []
        for penalty in penalties:
            assert penalty.nu is not None
            # A slanted edge is crossed along several axes, but an isotropic term charges for it once.
            price = np.broadcast_to(penalty.nu, self.shape).ravel() / math.sqrt(len(penalty.axes))
            for along in (np.moveaxis(points, model.space.index(axis), 0) for axis in penalty.axes):
                paid = price[along[:-1]] > 0
                edges.append((along[:-1][paid], along[1:][paid], price[along[:-1][paid]]))
        self.here, self.there, self.price = map(np.concatenate, zip(*edges, strict=True))

    def _labels(self, parts: list[Array], threshold: float) -> Array:
        close = np.ones(len(self.here), bool)
        for n in self.members:
            values = parts[n].ravel()
            close &= (
                np.abs(values[self.here] - values[self.there]) <= threshold * self.descent.model.channels[n].spacing
            )
        links = coo_array((close[close], (self.here[close], self.there[close])), shape=(parts[0].size,) * 2)
        return np.asarray(connected_components(links, directed=False)[1])

    def _means(self, parts: list[Array], labels: Array) -> dict[int, Array]:
        return {n: np.bincount(labels, parts[n].ravel()) / np.bincount(labels) for n in self.members}

    def _painted(self, parts: list[Array], labels: Array, values: dict[int, Array]) -> list[Array]:
        painted = [values[n][labels].reshape(self.shape) if n in values else part for n, part in enumerate(parts)]
        return self.descent.admissible(painted)

    def _cost(self, n: int, labels: Array, values: Array) -> Array:
        return np.bincount(labels, self.descent.cost(n, values[labels].reshape(self.shape)).ravel())

    def flattenings(self, parts: list[Array]) -> Iterator[list[Array]]:
        for threshold in THRESHOLDS:
            labels = self._labels(parts, threshold)
            yield self._painted(parts, labels, self._means(parts, labels))

    def merged(self, parts: list[Array]) -> list[Array]:
        """A region joins the larger neighbour with which it has the dearest border, if that is likely to pay."""
        labels = self._labels(parts, 0)
        areas, values = np.bincount(labels), self._means(parts, labels)
        a, b = labels[self.here], labels[self.there]
        smaller = (areas[a] < areas[b]) | ((areas[a] == areas[b]) & (a < b))
        ends = np.where(smaller, a, b)[a != b], np.where(smaller, b, a)[a != b]
        borders = coo_array((self.price[a != b], ends), shape=(len(areas),) * 2)
        borders.sum_duplicates()
        order = np.argsort(borders.data, kind="stable")
        target, gain = np.arange(len(areas)), np.zeros(len(areas))
        target[borders.row[order]], gain[borders.row[order]] = borders.col[order], borders.data[order]
        for n, own in values.items():
            gain += self._cost(n, labels, own) - self._cost(n, labels, own[target])
        target = np.where((gain > 0) & ~(gain[target] > 0), target, np.arange(len(areas)))
        return self._painted(parts, labels, {n: own[target] for n, own in values.items()})

    def refitted(self, parts: list[Array]) -> list[Array]:
        labels = self._labels(parts, 0)
        values = self._means(parts, labels)
        for n, own in values.items():
            channel, paid = self.descent.model.channels[n], self._cost(n, labels, own)
            stride = np.full(len(own), 0.05 * channel.spacing)
            for _ in range(VALUE_STEPS):
                trial = np.clip(own + stride, channel.low, channel.high)
                offered = self._cost(n, labels, trial)
                better = offered < paid
                own[better], paid[better] = trial[better], offered[better]
                stride *= np.where(better, 1.5, -0.5)
        return self._painted(parts, labels, values)

    def improved(self, parts: list[Array], stopped: Callable[[], bool]) -> list[Array]:
        """No higher in energy than `parts`."""
        score = self.descent.start_at
        parts = min([parts, *self.flattenings(parts)], key=score)
        energy = score(parts)
        for _ in range(MOST_MERGES):
            if stopped() or not (lower := score(trial := self.merged(parts))) < energy:
                break
            parts, energy = trial, lower
        return min([parts, self.refitted(parts)], key=score)


def potts_regions(descent: Descent) -> list[Regions]:
    by_channels: dict[tuple[str, ...], list[Penalty]] = {}
    for penalty in descent.model.penalties:
        if penalty.kind == "Potts":
            by_channels.setdefault(penalty.channels, []).append(penalty)
    return [Regions(descent, penalties) for penalties in by_channels.values()]
