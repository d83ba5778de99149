"""Rounds a solver's iterate in several ways, and remembers the best discrete point that it has seen."""

from __future__ import annotations

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace

import numpy as np

from proxlang.engines.saddle.convex import ConvexSolver
from proxlang.graph.axes import Array
from proxlang.graph.energy import Energy
from proxlang.graph.evaluate import Evaluator
from proxlang.outer.entropy import rounding
from proxlang.outer.entropy.concave import Concave
from proxlang.outer.entropy.descent import with_concave_terms
from proxlang.outer.entropy.limits import Limits
from proxlang.outer.entropy.repair import Repair, can_repair
from proxlang.run.checkpoint import State
from proxlang.run.written import violation

FEASIBLE = 1e-7  # whole numbers meet a constraint exactly, but for the rounding of its sum
THRESHOLDS = (0.5, *(k / 20 for k in range(1, 20) if k != 10), 0.01, 0.99)


@dataclass(frozen=True)
class Candidate:
    values: Mapping[str, Array]  # the discrete unknowns as booleans, and any others
    energy: float
    violation: float
    feasible: bool

    @property
    def rank(self) -> tuple[float, float]:
        return 0.0 if self.feasible else self.violation, math.inf if math.isnan(self.energy) else self.energy


class Choice:
    def __init__(
        self, energy: Energy, evaluate: Evaluator, limits: Sequence[Limits], concave: tuple[Concave, ...]
    ) -> None:
        self._energy, self._evaluate, self._limits, self._concave = energy, evaluate, limits, concave
        self._repairs = {
            own.variable.name: Repair(own, energy.grid, evaluate) for own in limits if can_repair(own, evaluate)
        }
        self._best: Candidate | None = None  # with its discrete unknowns at one bit for each entry
        self.latest_energy = math.inf
        self.gains_by_thoroughness = bool(self._repairs) or any(own.has_free_threshold for own in limits)

    def _score(self, solver: ConvexSolver, values: Mapping[str, Array], slack: float) -> Candidate:
        """The certificate kernels are far faster and leaner than NumPy, but see only a stand-in for some energies."""
        if solver.saddle.lifted or len(solver.energy.variables) > len(self._energy.variables):
            at = self._evaluate.having(values)
            energy, excess = at.number(self._energy.objective), violation(self._energy, at)
        else:
            solver.session.set_state({own.variable.name: values[own.variable.name] for own in self._limits})
            measure = with_concave_terms(solver, self._concave)
            energy, excess = measure.energy, measure.violation
        return Candidate(values, energy, excess, excess <= FEASIBLE + slack)

    def consider(self, solver: ConvexSolver, soft: Mapping[str, Array], thorough: bool) -> None:
        """Rounds `soft`, and leaves the solver at it. `thorough` searches for thresholds and mends weighted sums."""
        soft = {variable.name: soft[variable.name] for variable in self._energy.variables}
        if self._evaluate.team.any([np.isnan(value.max()) for value in soft.values()]):
            return
        slack = self._slack(soft)
        current = self._score(
            solver, soft | {o.variable.name: rounding.nearest(soft[o.variable.name], o) for o in self._limits}, slack
        )
        for own in self._limits if thorough else ():
            name = own.variable.name
            if own.has_free_threshold:
                current = self._best_threshold(solver, current, soft[name], own, slack)
            if name in self._repairs and not current.feasible:
                mended = {**current.values, name: self._repairs[name](current.values[name], soft[name])}
                current = min(current, self._score(solver, mended, slack), key=lambda c: c.rank)
        solver.session.set_state({own.variable.name: soft[own.variable.name] for own in self._limits})
        self.latest_energy = current.energy
        if self._best is None or current.rank <= self._best.rank:
            bits = {own.variable.name: np.packbits(current.values[own.variable.name]) for own in self._limits}
            self._best = replace(current, values={**current.values, **bits})

    def state(self) -> State | None:
        return None if self._best is None else vars(self._best)

    def restore(self, saved: State | None) -> None:
        self._best = None if saved is None else Candidate(**saved)

    @property
    def best_energy(self) -> float:
        return math.inf if self._best is None else self._best.energy

    @property
    def best(self) -> Candidate | None:
        if self._best is None:
            return None
        values = dict(self._best.values)
        for own in self._limits:
            bits = np.unpackbits(values[own.variable.name], count=math.prod(own.shape))
            values[own.variable.name] = bits.view(bool).reshape(own.shape)
        return replace(self._best, values=values)

    def _slack(self, soft: Mapping[str, Array]) -> float:
        """Continuous unknowns meet their constraints only to the tolerance, which is no fault of a rounding."""
        discrete = {own.variable.name for own in self._limits}
        loose = tuple(c for c in self._energy.constraints if not c.excess.unknowns <= discrete)
        if len(discrete) == len(soft):
            return 0.0
        return 2 * violation(replace(self._energy, constraints=loose), self._evaluate.having(soft))

    def _best_threshold(
        self, solver: ConvexSolver, best: Candidate, soft: Array, own: Limits, slack: float
    ) -> Candidate:
        """Tries a grid of thresholds, and then halves the step round the best. Their sets are nested, so a count
        tells whether one is new."""
        name, centre = own.variable.name, 0.5
        seen = {own.count(best.values[name])}

        def attempt(threshold: float) -> None:
            nonlocal best, centre
            ones = rounding.binary(soft, own, threshold)
            if 0 < threshold < 1 and (count := own.count(ones)) not in seen:
                seen.add(count)
                candidate = self._score(solver, {**best.values, name: ones}, slack)
                if candidate.rank < best.rank:
                    best, centre = candidate, threshold

        for threshold in THRESHOLDS:
            if solver.monitor.stop in ("interrupted", "time_limit"):
                return best
            attempt(threshold)
        for step in (0.025, 0.0125, 0.00625):
            for threshold in (centre - step, centre + step):
                attempt(threshold)
        return best
