"""Completes a rounding: constraints that no threshold meets are searched for, and continuous unknowns, which suited
the relaxed values, are solved again for the rounded ones."""

from __future__ import annotations

import math
from dataclasses import replace

from proxlang.pipeline import Pipeline
from proxlang.reduce.base import Chain, Values
from proxlang.reduce.hold import Hold
from proxlang.reduce.hull import Hull
from proxlang.rounding.search import Candidate, RoundingSearch
from proxlang.run.monitor import Figures, Monitor
from proxlang.run.options import Options
from proxlang.run.result import Outcome
from proxlang.run.written import broken, missed, scored

TRIAL = 1000  # iterations for a candidate: enough to rank it, and one without a feasible point must not take them all


class Completion:
    def __init__(self, hull: Hull, roundings: RoundingSearch, options: Options, monitor: Monitor, figures: Figures):
        self._energy, self._evaluate, self._discrete = hull.source, hull.evaluate_source, hull.limits
        self._roundings, self._options, self._monitor, self._figures = roundings, options, monitor, figures
        self._is_mixed = len(hull.limits) < len(hull.source.variables)
        self._statuses: dict[tuple[float, float], str] = {}  # of the solve behind each candidate, by its rank

    def complete(self, relaxed: Outcome) -> Outcome:
        """Leaves the best point in the roundings, and returns the outcome with its status."""
        roundings, monitor, tol = self._roundings, self._monitor, self._options.tol
        if self._is_mixed and not monitor.stop:
            first, roundings.packed = self._score(roundings.best.values), None
            roundings.offer(first)
        for search in (roundings.by_count, roundings.by_integer_program):
            best, bound = roundings.packed, -math.inf if relaxed.lower_bound is None else relaxed.lower_bound
            assert best
            is_closed = best.feasible and relaxed.yardstick.error(best.energy - bound, best.energy, tol) <= tol
            if not (is_closed or (monitor.stop if self._is_mixed else monitor.cut)):
                search(relaxed.values, self._score)
        best = roundings.best
        if self._statuses.get(best.rank) == "max_iter" and not monitor.stop:
            best, roundings.packed = self._score(best.values, math.inf), None
            roundings.offer(best)
        return self._judged(relaxed, best)

    def _judged(self, relaxed: Outcome, best: Candidate) -> Outcome:
        """A relaxation without a least value proves nothing until a discrete point has none."""
        status = self._statuses.get(best.rank, "converged")
        if self._is_mixed and (stop := self._monitor.stop) and status != "unbounded":
            return replace(relaxed, status=stop)
        if best.feasible:
            return replace(relaxed, status=status if relaxed.status in ("converged", "unbounded") else relaxed.status)
        found = missed(self._energy, self._evaluate.having(best.values), 0.0)
        what = f"meets {found[0]}; the result misses it by {found[1]:.3g}" if found else "has a finite energy"
        status = "violated" if relaxed.status in ("converged", "unbounded") else relaxed.status
        return replace(relaxed, status=status, reason=f"no rounding was found that {what}")

    def _score(self, values: Values, iterations: float = TRIAL) -> Candidate:
        energy, monitor = self._energy, self._monitor
        if self._is_mixed:
            hold = Hold(energy, self._evaluate, {name: values[name].astype(float) for name in self._discrete})
            with monitor.inner(iterations, self._figures):
                solved = Pipeline(hold.energy, hold.evaluate, replace(self._options, start=hold.forward(values)))
                outcome = Chain(energy, self._evaluate).then(hold).back(solved.solve(monitor))
            values = {**outcome.values, **{name: values[name] for name in self._discrete}}
        else:
            outcome = scored(energy, self._evaluate, "converged", values)
        is_met = outcome.status not in ("infeasible", "diverged") and outcome.energy < math.inf
        is_met = is_met and not broken(energy, self._evaluate.having(values), self._options.tol)
        candidate = Candidate(
            values, outcome.energy, outcome.violation if is_met else outcome.violation or math.inf, is_met
        )
        self._statuses[candidate.rank] = outcome.status
        return candidate
