"""Judges a run from its stopping tests: done, hopeless, stuck at the working precision, or when to look again."""

from __future__ import annotations

import math
from collections.abc import Mapping
from dataclasses import asdict, dataclass
from typing import Any

from proxlang.engines.saddle.measure import Measure

FIRST_TEST = 12
PATIENCE = 500
USUAL_RATE = 2.5  # an accelerated method's error falls about as this power of the iterations
RUNAWAY = 1e10  # growth by this factor is taken for growth without end


@dataclass(frozen=True)
class Test:
    iterations: int
    measure: Measure
    error: float


class Verdict:
    def __init__(self, tol: float, bound: float | None, has_objective: bool) -> None:
        self.tol, self.bound, self._has_objective = tol, bound, has_objective
        self.tests: list[Test] = []
        self._scale = 0.0  # of the energy, early in the run

    def state(self) -> dict[str, Any]:
        return {"bound": self.bound, "scale": self._scale, "tests": [asdict(test) for test in self.tests]}

    def restore(self, saved: Mapping[str, Any]) -> None:
        self.bound, self._scale = saved["bound"], saved["scale"]
        self.tests = [Test(test["iterations"], Measure(**test["measure"]), test["error"]) for test in saved["tests"]]

    def record(self, iterations: int, measure: Measure) -> float:
        """Returns the error."""
        if measure.bound is not None:
            self.bound = measure.bound if self.bound is None else max(self.bound, measure.bound)
        if not self._scale and math.isfinite(measure.magnitude):
            self._scale = measure.magnitude
        if self.tests and self.tests[-1].iterations == iterations:  # a resumed run repeats its last test
            self.tests.pop()
        self.tests.append(Test(iterations, measure, self.error(measure)))
        return self.tests[-1].error

    def _relative(self, difference: float, energy: float) -> float:
        """No relative gap closes on an optimum of zero, so near zero the early energy is the yardstick."""
        negligible = max(self.tol**2, 1e-14) * self._scale
        if difference <= 0 or max(abs(energy), difference) <= negligible:
            return 0.0
        return difference / abs(energy) if energy and math.isfinite(difference) else math.inf

    def gap_error(self, measure: Measure) -> float:
        return math.inf if self.bound is None else self._relative(abs(measure.energy - self.bound), measure.energy)

    def error(self, measure: Measure) -> float:
        if not self._has_objective:
            return measure.infeasibility
        if not math.isfinite(measure.energy):
            return math.inf
        optimality = self.gap_error(measure)
        if measure.bound is None and not math.isnan(measure.dual):
            mismatch = abs(measure.energy - measure.dual) + measure.slack
            optimality = min(optimality, max(self._relative(mismatch, measure.energy), measure.residual))
        return max(optimality, measure.infeasibility, self._relative(measure.penalty, measure.energy))

    def hopeless(self) -> str | None:
        """The balance multiplies a runaway's step at each restart, so either fault shows within a few of them."""
        latest = self.tests[-1].measure
        if self.bound is None and latest.energy < -RUNAWAY * self._scale < 0 and latest.infeasibility <= 1e-4:
            return "unbounded"
        recent = [test.measure for test in self.tests[-4:]]
        if len(recent) == 4 and all(
            m.violation > 0.5 * recent[0].violation and m.infeasibility > self.tol for m in recent
        ):
            energies = (abs(m.energy) for m in recent if math.isfinite(m.energy))
            if latest.dual - 100 * latest.slack > 1e-4 * RUNAWAY * max(self._scale, *energies, 0.0) > 0:
                return "infeasible"
        return None

    def stalled(self, since: int) -> bool:
        """Whether the iterations from `since` on have stopped paying."""
        *earlier, latest = [test for test in self.tests if test.iterations > since]
        if earlier and earlier[-1].measure == latest.measure:
            return True
        before = [test.error for test in earlier if test.iterations - since <= (latest.iterations - since) / 2.5]
        best = min(test.error for test in (*earlier, latest))
        patience = 100 if best < 1e-3 else 3000
        return bool(before) and latest.iterations - since > patience and not best < 0.8 * min(before)

    def crawling(self) -> bool:
        """Whether the error has long fallen no faster than about 1 / k, as when iterates circle the optimum."""
        latest = self.tests[-1]
        before = [test.error for test in self.tests if test.iterations <= latest.iterations / 3]
        best = min(test.error for test in self.tests)
        return latest.iterations >= PATIENCE and bool(before) and best > max(min(before) / 4.5, 2 * self.tol)

    def next_stretch(self, spacing: float) -> int:
        """A test costs several iterations, so it is aimed where the error's decay so far would meet the tolerance."""
        if not self.tests:
            return FIRST_TEST
        latest = self.tests[-1]
        stretch = max(FIRST_TEST, spacing * latest.iterations) * (3 if spacing >= 1 and len(self.tests) == 1 else 1)
        if spacing >= 1 and len(self.tests) == 1 and 0 < self.tol < latest.error:
            stretch = min(stretch, latest.iterations * ((latest.error / self.tol) ** (1 / USUAL_RATE) - 1))
        if len(self.tests) > 1 and 0 < self.tol < latest.error < self.tests[-2].error < math.inf:
            earlier = self.tests[-2]
            rate = math.log(earlier.error / latest.error) / math.log(latest.iterations / earlier.iterations)
            rate *= 1.15 if spacing >= 1 else 1  # an accelerated method is still gathering pace
            growth = min(math.log(latest.error / self.tol) / max(rate, 1.0), 2.0)
            stretch = min(
                stretch * (2 if spacing >= 1 else 1), latest.iterations * max(1.02 * math.exp(growth) - 1, 0.06)
            )
        return max(4, round(stretch))
