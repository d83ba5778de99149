"""From relaxed values to zeros and ones: by a threshold, by the largest entry, or by sorting to meet a volume."""

from __future__ import annotations

import numpy as np

from proxlang.graph.axes import Array, Axes, aligned, without
from proxlang.relax.entropy.limits import Limits, Volume

PRICE_SWEEPS = 8


def _cut(values: Array, count: int) -> Array:
    """The least of the `count` largest. Most relaxed values are 0 or 1, so only the others are copied and ordered."""
    sure, possible = np.count_nonzero(values >= 1), np.count_nonzero(values > 0)
    if sure < count <= possible:
        values, count = values[(values > 0) & (values < 1)], int(count - sure)
    elif count <= sure:
        values = values[values >= 1]
    elif count <= np.count_nonzero(values >= 0):
        return np.zeros((), values.dtype)
    cut: Array = np.partition(values, values.size - count, axis=None)[values.size - count]
    return cut


def largest(values: Array, count: int) -> Array:
    """Marks that many of the largest values. Of equal ones the first are taken: they lie together."""
    if count <= 0:
        return np.zeros(values.shape, bool)
    cut = _cut(values, count)
    chosen: Array = values > cut
    missing, tied = count - np.count_nonzero(chosen), values == cut
    # A list of all ties would be far larger than the values themselves, so it is made piece by piece.
    flat, tied = chosen.ravel(), tied.ravel()
    for start in range(0, flat.size, 1 << 16):
        taken = np.flatnonzero(tied[start : start + (1 << 16)])[:missing]
        flat[start + taken] = True
        missing -= taken.size
        if not missing:
            break
    return flat.reshape(values.shape)


def _leading(array: Array, axes: Axes, first: Axes) -> Array:
    return aligned(array, axes, (*first, *without(axes, first)))


def binary(soft: Array, limits: Limits, threshold: float) -> Array:
    """Ones above the threshold, and then as few changes as the volume needs."""
    preference, volume, axes = limits.preference(soft), limits.volume, limits.variable.axes
    ones = np.asarray(preference > threshold)
    if volume is not None:
        counted = np.broadcast_to(volume.counted, soft.shape)
        values, counted, result = (_leading(array, axes, volume.kept) for array in (preference, counted, ones))
        for group in np.ndindex(volume.least.shape):
            own = (*group, ...)
            inside = ... if volume.counted.all() else counted[own]
            count = np.count_nonzero(result[own][inside])
            if count != (wanted := np.clip(count, volume.least[group], volume.most[group])):
                result[own][inside] = largest(values[own][inside], int(wanted))
    return ones


def _first_largest(scores: Array) -> Array:
    """Along the first dimension. NumPy's own argmax would copy the array to make that the last."""
    top = scores.max(axis=0)
    chosen, open_ = np.empty(scores.shape, bool), np.ones(top.shape, bool)
    for label, score in enumerate(scores):
        chosen[label] = open_ & ~(score < top)
        open_ &= ~chosen[label]
    return chosen


def _priced(scores: Array, least: Array, most: Array) -> Array:
    """Scores with a price for each label that brings its count near its limits, by ascent on the dual."""
    scores, points = scores.astype(np.float64), scores.shape[1]
    for _ in range(PRICE_SWEEPS):
        counts = _first_largest(scores).sum(axis=1)
        for label in np.flatnonzero((counts < least) | (counts > most)):
            margin = scores[label] - np.delete(scores, label, axis=0).max(axis=0)
            wanted = int(np.clip(np.count_nonzero(margin > 0), least[label], most[label]))
            ranks = np.clip([points - wanted - 1, points - wanted], 0, points - 1)
            scores[label] -= np.clip(np.partition(margin, ranks)[ranks].mean(), -1, 1)
    return scores


def _partition(scores: Array, least: Array, most: Array) -> Array:
    """For (labels, points) scores. What prices cannot settle, the points that lose least by moving do."""
    scores = _priced(scores, least, most)
    chosen = _first_largest(scores)
    while True:
        counts = chosen.sum(axis=1)
        surplus, lack = counts - most, least - counts
        if surplus.max() <= 0 and lack.max() <= 0:
            return chosen
        giving = surplus if surplus.max() > 0 else -lack
        taking = lack if lack.max() > 0 else -surplus
        source, targets = int(giving.argmax()), np.flatnonzero(taking > 0)
        members = np.flatnonzero(chosen[source])
        gains = scores[targets][:, members] - scores[source, members]
        best = int(gains.max(axis=1).argmax())
        moving = members[largest(gains[best], int(min(giving[source], taking[targets[best]])))]
        chosen[source, moving], chosen[targets[best], moving] = False, True


def onehot(soft: Array, limits: Limits) -> Array:
    """The first largest label at each point, or the nearest partition with the volumes asked for."""
    axes, label, preference = limits.variable.axes, limits.variable.domain.axis, limits.preference(soft)
    volume: Volume | None = limits.volume
    groups = (*without(volume.kept if volume else (), [label]), label)
    scores = _leading(preference, axes, groups)
    if volume is None:
        chosen = _first_largest(scores)
    else:
        chosen = np.empty(scores.shape, bool)
        least, most = (aligned(limit, volume.kept, groups) for limit in (volume.least, volume.most))
        for group in np.ndindex(least.shape[:-1]):
            flat = scores[group].reshape(least.shape[-1], -1)
            chosen[group] = _partition(flat, least[group], most[group]).reshape(scores[group].shape)
    return aligned(chosen, (*groups, *without(axes, groups)), axes)


def nearest(soft: Array, limits: Limits, threshold: float = 0.5) -> Array:
    return onehot(soft, limits) if limits.variable.domain.axis else binary(soft, limits, threshold)


def has_free_threshold(limits: Limits) -> bool:
    volume = limits.volume
    settled = volume is not None and volume.counted.all() and np.array_equal(volume.least, volume.most)
    return not limits.variable.domain.axis and not settled


def entropy_of(soft: Array, is_binary: bool) -> float:
    total = 0.0
    for part in np.array_split(soft.ravel(order="K"), 1 + soft.size // (1 << 18)):
        inner = part[(part > 0) & (part < 1)].astype(np.float64)
        total -= sum(float(share @ np.log(share)) for share in (inner, 1 - inner)[: 1 + is_binary])
    return total
