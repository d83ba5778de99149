"""Reads each pairwise term as `min(slope * |i - j|, cap)` on label numbers.

The term is evaluated on the labels rather than matched as text, so that every way of spelling it is understood.
"""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from typing import Literal

import numpy as np

from proxlang.engines.pairwise.labels import Labels, blur
from proxlang.engines.pairwise.terms import ELSEWHERE, TRIAL, Pair, reads_labels
from proxlang.errors import InputError
from proxlang.graph.axes import Array, Axes, Sizes, aligned
from proxlang.graph.evaluate import Evaluator

Kind = Literal["Potts", "absolute", "truncated"]
FIT = 1e-8  # the relative misfit that still counts as rounding; the bound allows for what there is
LOOSEST_FIT = 1e-2  # for labels so far from 0 that their differences have few digits
MOST_PAIRED = 4096  # labels of which all pairs are tried


@dataclass(frozen=True, eq=False)
class Edges:
    """The edges from each point to the one at `offsets`, which comes later. Where that is outside, `cap` is 0."""

    layer: int  # the number of the unknown
    offsets: tuple[int, ...]
    kind: Kind
    slope: Array
    cap: Array


class EdgePenalties:
    def __init__(self, pairs: Sequence[Pair], labels: Sequence[Labels], points: Axes, evaluate: Evaluator) -> None:
        self._points, self._evaluate = points, evaluate
        self.between_equals: list[Array] = []  # what the terms cost at the least, where that is not 0
        self.misfit = 0.0
        merged: dict[object, Edges] = {}
        for number, pair in enumerate(pairs):
            layer = [each.name for each in labels].index(pair.unknown)
            with np.errstate(all="ignore"):
                new = self._edges(pair, layer, labels[layer])
            key = number if new.kind == "truncated" else (layer, new.offsets, new.kind)
            if old := merged.get(key):
                new = replace(new, slope=old.slope + new.slope, cap=old.cap + new.cap)
            merged[key] = new
        self.edges = sorted(merged.values(), key=lambda edges: (edges.layer, edges.offsets, edges.kind))

    def _tried(self, pair: Pair, here: Array, there: Array) -> Array:
        """The penalty on the axes of the points, and then along the trials."""
        values = {"#here": here, "#there": there, "#difference": there - here}
        evaluate = Evaluator(Sizes({**self._evaluate.sizes, TRIAL: len(here)}), {**self._evaluate.values, **values})
        return aligned(evaluate(pair.penalty), pair.penalty.axes, (*self._points, TRIAL))

    def _fit(self, pair: Pair, labels: Labels, fit: float) -> tuple[Array, Array, Array]:
        """The penalty between equal labels, and what it adds to that for the nearest and for the furthest ones."""
        values = labels.values
        corners = self._tried(pair, values[[0, 0, 0]], values[[0, min(1, labels.count - 1), -1]])
        base = corners[..., :1]
        slope, cap = corners[..., 1:2] - base, corners[..., 2:] - base
        batch = max(1, 2**20 // base.size)
        for here, there, distance in _trials(pair, labels):
            for part in (slice(k, k + batch) for k in range(0, len(here), batch)):
                expected = np.sign(slope) * np.minimum(abs(slope) * distance[part], abs(cap))
                error = abs(self._tried(pair, here[part], there[part]) - base - expected) - 1e-14 * abs(base)
                if not (error <= fit * abs(expected)).all():
                    raise pair.written.error(
                        f"{pair.written} is none of the penalties for labels(...), which are nonzero(t), abs(t) and "
                        f"min(abs(t), limit) of a difference t, with finite weights; {ELSEWHERE}"
                    )
                self.misfit = max(self.misfit, float(np.max(error / abs(expected), where=error > 0, initial=0)))
        return base[..., 0], slope[..., 0], cap[..., 0]

    def _edges(self, pair: Pair, layer: int, labels: Labels) -> Edges:
        fit = min(FIT + 4 * blur(labels.low, labels.high, labels.step), LOOSEST_FIT)
        base, slope, cap = self._fit(pair, labels, fit)
        kind: Kind = "Potts" if (slope == cap).all() else "truncated"
        if kind != "Potts" and np.allclose(slope * (labels.count - 1), cap, fit, 0):
            kind = "absolute"
        shape = self._evaluate.sizes.shape(self._points)
        weight = np.broadcast_to(aligned(self._evaluate(pair.weight), pair.weight.axes, self._points), shape)
        weight = weight.astype(np.float64)
        least = np.where(base != 0, weight * base, 0.0)
        self.between_equals += [least] if least.any() else []
        offsets = tuple(dict(pair.offsets).get(axis, 0) for axis in self._points)
        forward = max(offsets, tuple(-step for step in offsets))
        slopes, caps = np.zeros(shape), np.zeros(shape)
        if any(offsets):
            slopes[_inside(forward, shape)] = (weight * slope)[_inside(offsets, shape)]
            caps[_inside(forward, shape)] = (weight * cap)[_inside(offsets, shape)]
        if not (np.isfinite(caps).all() and caps.min() >= 0 and np.isfinite(least).all()):
            message = f"{pair.written} must have a finite weight that does not reward unequal neighbours"
            raise InputError(str(pair.written.error(f"{message}, but it has {pair.weight}")))
        if kind == "absolute":
            slopes = np.minimum(slopes, caps / (labels.count - 1))
        return Edges(layer, forward, kind, caps if kind == "Potts" else slopes, caps)


def _inside(offsets: Sequence[int], shape: Sequence[int]) -> tuple[slice, ...]:
    """The points that have a neighbour at `offsets`."""
    return tuple(slice(max(0, -k), max(0, n - max(0, k))) for k, n in zip(offsets, shape, strict=True))


def _trials(pair: Pair, labels: Labels) -> Iterator[tuple[Array, Array, Array]]:
    """Values at the point and at its neighbour that cover every case, and how many labels apart they are."""
    values, numbers = labels.values, np.arange(labels.count)
    if reads_labels(pair.penalty):
        if labels.count > MOST_PAIRED:
            raise pair.written.error(f"with more than {MOST_PAIRED} labels, write {pair.written} with diff(...) alone")
        here, there = np.divmod(np.arange(labels.count**2), labels.count)
        yield values[here], values[there], abs(here - there)
        return
    # With a step such as 0.1, equal distances give differences that differ in their last digits.
    exact = not (values * 2**20 % 1).any() and abs(values).max() < 2**30
    rounding = 0.0 if exact else 4 * np.spacing(abs(values).max())
    for sign in (1, -1):
        for error in {rounding, -rounding}:
            yield np.zeros(labels.count), sign * (numbers * labels.step + error * (numbers > 0)), numbers
