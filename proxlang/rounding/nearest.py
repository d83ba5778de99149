"""From relaxed values to zeros and ones: by a threshold, by the largest entry, or by sorting to meet a volume."""

from __future__ import annotations

import numpy as np

from proxlang.graph.axes import Array, Axes, aligned, without
from proxlang.graph.energy import Variable
from proxlang.graph.evaluate import Evaluator
from proxlang.graph.slab import Team
from proxlang.rounding.limits import Limits
from proxlang.rounding.selection import largest, ranked

PRICE_SWEEPS = 8  # a few bring the counts near their limits; single moves do the rest


class _Groups:
    """The parts of an unknown that have a volume each, one for each entry along `leading`.

    If they reach across slabs, each rank sees the rows that it owns. Otherwise it rounds those that it holds alone.
    """

    def __init__(self, limits: Limits, leading: Axes) -> None:
        self._axes, self._slab, inner = limits.variable.axes, limits.slab, without(limits.order, leading)
        self._order, self.team = (*leading, *inner), limits.slab.among(inner)

    def view(self, array: Array) -> Array:
        return aligned(self._slab.owned(array, self._axes) if self.team.ranks > 1 else array, self._axes, self._order)

    def mend(self, array: Array) -> None:
        if self.team.ranks > 1:
            self._slab.mend([(array, self._axes)])


def binary(soft: Array, limits: Limits, threshold: float = 0.5, count: int | None = None) -> Array:
    """Ones above the threshold, or at the `count` largest values, and then as few changes as the volume needs."""
    preference, volume = limits.preference(soft), limits.volume
    ones = np.asarray(preference > threshold)
    if count is not None:
        whole = _Groups(limits, ())
        whole.view(ones)[...] = largest(whole.view(preference), count, whole.team)
        whole.mend(ones)
        ones = np.asarray((ones | limits.never_zero) & ~limits.never_one)
    if volume is None:
        return ones
    groups = _Groups(limits, volume.kept)
    values, result = groups.view(preference), groups.view(ones)
    counted = None if volume.counted is None else groups.view(np.broadcast_to(volume.counted, soft.shape))
    for group in np.ndindex(volume.least.shape):
        own = (*group, ...)
        inside = ... if counted is None else counted[own]
        found = groups.team.sum(np.count_nonzero(result[own][inside]))
        if found != (wanted := np.clip(found, volume.least[group], volume.most[group])):
            result[own][inside] = largest(values[own][inside], int(wanted), groups.team)
    groups.mend(ones)
    return ones


def _first_largest(scores: Array) -> Array:
    """Along the first dimension. NumPy's own argmax would copy the array to make that the last."""
    top = scores.max(axis=0)
    chosen, open_ = np.empty(scores.shape, bool), np.ones(top.shape, bool)
    for label, score in enumerate(scores):
        chosen[label] = open_ & ~(score < top)
        open_ &= ~chosen[label]
    return chosen


def _priced(scores: Array, least: Array, most: Array, team: Team) -> Array:
    """Scores with a price for each label that brings its count near its limits, by ascent on the dual."""
    scores, points = scores.astype(np.float64), int(team.sum(scores.shape[1]))
    for _ in range(PRICE_SWEEPS):
        counts = team.sum(_first_largest(scores).sum(axis=1))
        for label in np.flatnonzero((counts < least) | (counts > most)):
            margin = scores[label] - np.delete(scores, label, axis=0).max(axis=0)
            wanted = int(np.clip(team.sum(np.count_nonzero(margin > 0)), least[label], most[label]))
            last_in, first_out = (ranked(margin, min(max(count, 1), points), team) for count in (wanted, wanted + 1))
            scores[label] -= np.clip((last_in + first_out) / 2, -1, 1)
    return scores


def _partition(scores: Array, least: Array, most: Array, team: Team) -> Array:
    """For (labels, points) scores. What prices cannot settle, the points that lose least by moving do."""
    scores = _priced(scores, least, most, team)
    chosen = _first_largest(scores)
    while True:
        counts = team.sum(chosen.sum(axis=1))
        surplus, lack = counts - most, least - counts
        if surplus.max() <= 0 and lack.max() <= 0:
            return chosen
        giving = surplus if surplus.max() > 0 else -lack
        taking = lack if lack.max() > 0 else -surplus
        source, targets = int(giving.argmax()), np.flatnonzero(taking > 0)
        members = np.flatnonzero(chosen[source])
        gains = scores[targets][:, members] - scores[source, members]
        best = int(team.max(gains.max(axis=1, initial=-np.inf)).argmax())
        moving = members[largest(gains[best], int(min(giving[source], taking[targets[best]])), team)]
        chosen[source, moving], chosen[targets[best], moving] = False, True


def onehot(soft: Array, limits: Limits) -> Array:
    """The first largest label at each point, or the nearest partition with the volumes asked for."""
    axes, label, volume = limits.variable.axes, limits.variable.domain.axis, limits.volume
    if volume is None:
        order = (label, *without(axes, [label]))
        return aligned(_first_largest(aligned(limits.preference(soft), axes, order)), order, axes)
    leading, ones = (*without(volume.kept, [label]), label), np.zeros_like(soft, bool)
    groups = _Groups(limits, leading)
    scores, chosen = groups.view(limits.preference(soft)), groups.view(ones)
    least, most = (aligned(limit, volume.kept, leading) for limit in (volume.least, volume.most))
    for group in np.ndindex(least.shape[:-1]):
        flat = scores[group].reshape(least.shape[-1], -1)
        chosen[group] = _partition(flat, least[group], most[group], groups.team).reshape(scores[group].shape)
    groups.mend(ones)
    return ones


def nearest(soft: Array, limits: Limits) -> Array:
    return onehot(soft, limits) if limits.variable.domain.axis else binary(soft, limits)


def inside(variable: Variable, value: Array, evaluate: Evaluator) -> Array:
    """A point of the unknown's domain, or of its hull, near `value`."""
    low, high = (aligned(evaluate(end), end.axes, variable.axes) for end in (variable.domain.low, variable.domain.high))
    if (np.isfinite(low).any() and (value < low).any()) or (np.isfinite(high).any() and (value > high).any()):
        value = np.asarray(np.clip(value, low, high))
    if variable.domain.axis:
        value = np.broadcast_to(value, evaluate.sizes.shape(variable.axes))
        along = variable.axes.index(variable.domain.axis)
        shortfall = 1 - value.sum(along, keepdims=True)
        value = (value + np.maximum(shortfall, 0) / value.shape[along]) / np.maximum(1 - shortfall, 1)
    return value
