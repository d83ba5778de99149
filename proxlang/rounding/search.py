"""Rounds relaxed values in several ways, and remembers the best discrete point that it has seen."""

from __future__ import annotations

import math
from collections.abc import Callable, Mapping
from dataclasses import dataclass, replace
from typing import TypeAlias

import numpy as np

from proxlang.graph import ops
from proxlang.graph.axes import Array, aligned, without
from proxlang.graph.energy import Energy
from proxlang.graph.evaluate import Evaluator
from proxlang.rounding.integer import feasible_points
from proxlang.rounding.limits import Limits
from proxlang.rounding.nearest import binary, nearest
from proxlang.rounding.repair import can_repair, repaired
from proxlang.run.checkpoint import State
from proxlang.run.monitor import Monitor

Values: TypeAlias = Mapping[str, Array]

# Each threshold costs one sum of the energy. The grid comes first, and then steps round its best.
THRESHOLDS, FINER_STEPS = (0.5, *(k / 20 for k in range(1, 20) if k != 10), 0.01, 0.99), (0.025, 0.0125, 0.00625)
# Each count costs a solve. Nine halvings place it within 0.2 % of the entries, by at most twenty solves.
HALVINGS = 9
MOST_IMPROVED = 256  # entries up to which an integer program is so cheap that it may try to beat a feasible point
DECIMALS = 2  # of a relaxed value that can be trusted when its share of the energy is as small as the tolerance


@dataclass(frozen=True)
class Candidate:
    values: Values  # the discrete unknowns as booleans, and any others
    energy: float
    violation: float
    feasible: bool

    @property
    def rank(self) -> tuple[float, float]:
        return 0.0 if self.feasible else self.violation, math.inf if math.isnan(self.energy) else self.energy

    def state(self) -> State:
        return {"values": self.values, "energy": self.energy, "violation": self.violation, "feasible": self.feasible}


Score: TypeAlias = Callable[[Values], Candidate]


class RoundingSearch:
    def __init__(self, energy: Energy, evaluate: Evaluator, limits: Mapping[str, Limits], monitor: Monitor) -> None:
        self._energy, self._evaluate, self._limits, self._monitor = energy, evaluate, limits, monitor
        self.packed: Candidate | None = None  # the best, with its discrete unknowns at one bit for each entry
        self.latest_rank = 0.0, math.inf

    @property
    def best(self) -> Candidate:
        assert self.packed
        return self.unpacked(self.packed, {name: own.shape for name, own in self._limits.items()})

    def unpacked(self, packed: Candidate, shapes: Mapping[str, tuple[int, ...]]) -> Candidate:
        values = dict(packed.values)
        for name in self._limits:
            values[name] = np.unpackbits(values[name], count=math.prod(shapes[name])).view(bool).reshape(shapes[name])
        return replace(packed, values=values)

    def keep(self, candidate: Candidate) -> None:
        bits = {name: np.packbits(candidate.values[name]) for name in self._limits}
        self.packed = replace(candidate, values={**candidate.values, **bits})

    def offer(self, candidate: Candidate) -> None:
        self.latest_rank = candidate.rank
        if self.packed is None or candidate.rank <= self.packed.rank:
            self.keep(candidate)

    def nearest(self, soft: Values) -> Values:
        return {**soft, **{name: nearest(soft[name], own) for name, own in self._limits.items()}}

    def thoroughly(self, soft: Values, score: Score) -> Candidate:
        """For each unknown in turn, the best threshold, and then weighted sums mended."""
        best = score(self.nearest(soft))
        for name, own in self._limits.items():
            if own.has_free_threshold:
                best = self._best_threshold(best, soft[name], own, score)
            if not best.feasible and can_repair(own, self._evaluate):
                mended = repaired(best.values[name], soft[name], own, self._energy.grid, self._evaluate)
                best = min(best, score({**best.values, name: mended}), key=lambda candidate: candidate.rank)
        return best

    def _best_threshold(self, best: Candidate, soft: Array, own: Limits, score: Score) -> Candidate:
        """The sets are nested, so a count tells whether one is new."""
        name, centre = own.variable.name, 0.5
        seen = {own.count(best.values[name])}

        def attempt(threshold: float) -> None:
            nonlocal best, centre
            if 0 < threshold < 1 and not self._monitor.cut:
                ones = binary(soft, own, threshold)
                if (count := own.count(ones)) not in seen:
                    seen.add(count)
                    if (candidate := score({**best.values, name: ones})).rank < best.rank:
                        best, centre = candidate, threshold

        for threshold in THRESHOLDS:
            attempt(threshold)
        for step in FINER_STEPS:
            for threshold in (centre - step, centre + step):
                attempt(threshold)
        return best

    def by_count(self, soft: Values, score: Score) -> None:
        """For switches of continuous unknowns, whose relaxed values say little by their size: under `v <= M * u` a
        switch that is wanted has the value v / M. Their order still counts, so this bisects on the number of ones."""
        mixed = [c.excess.unknowns for c in self._energy.constraints if c.excess.unknowns - self._limits.keys()]
        for name, own in self._limits.items():
            if own.has_free_threshold and any(name in unknowns for unknowns in mixed):
                self._best_count(self._needed(name, soft), own, score)

    def _needed(self, name: str, soft: Values) -> Array:
        """The relaxed values, with their last digits taken from what the constraints need."""
        axes, values = self._limits[name].variable.axes, np.round(soft[name].astype(np.float64), DECIMALS)
        ends = [self._evaluate.having({**soft, name: np.broadcast_to(end, values.shape)}) for end in (0.0, 1.0)]
        for excess in (c.excess for c in self._energy.constraints if name in c.excess.unknowns and not c.equality):
            if set(axes) <= set(excess.axes):
                worst = ops.largest(excess, without(excess.axes, axes))
                off, on = (aligned(at(worst), worst.axes, axes) for at in ends)
                crossing = off / np.where(off == on, 1, off - on)
                values = np.where((off > 0) & (on <= 0), np.maximum(values, crossing), values)
                values = np.where((off <= 0) & (on > 0), np.minimum(values, crossing), values)
        return values

    def _best_count(self, soft: Array, own: Limits, score: Score) -> None:
        name, entries = own.variable.name, math.prod(self._evaluate.sizes.whole(own.variable.axes))
        ranks: dict[int, tuple[float, float]] = {}
        centre, step = entries // 2, entries
        for _ in range(HALVINGS):
            step = (step + 1) // 2
            for count in (centre, max(centre - step, 0), min(centre + step, entries)):
                if count not in ranks and not self._monitor.stop:
                    self.offer(score({**self.best.values, name: binary(soft, own, count=count)}))
                    ranks[count] = self.latest_rank
            centre = min(ranks, key=ranks.__getitem__, default=centre)

    def by_integer_program(self, soft: Values, score: Score) -> None:
        """For constraints that tie entries together in ways that no threshold respects."""
        best, entries = self.best, sum(math.prod(own.shape) for own in self._limits.values())
        is_simple = all(own.is_simple for own in self._limits.values())
        if self._evaluate.team.ranks > 1 or (best.feasible and (is_simple or entries > MOST_IMPROVED)):
            return
        for ones in feasible_points(
            self._energy, self._evaluate.having(best.values), soft, self._limits, self._monitor
        ):
            self.offer(score({**best.values, **ones}))
