"""DC programming on a running solver: a few primal-dual iterations, then new tangents, and so on."""

from __future__ import annotations

import math
from collections.abc import Iterator
from dataclasses import replace

import numpy as np

from proxlang.kernel.form import Step
from proxlang.relax.entropy.concave import Concave
from proxlang.relax.entropy.surrogate import OFFSET
from proxlang.relax.entropy.tangents import joined, shortfall, tangents
from proxlang.solve.convex import ConvexSolver
from proxlang.solve.iteration import iteration
from proxlang.solve.measure import Measure
from proxlang.solve.methods import Balanced
from proxlang.solve.plan import Plan
from proxlang.solve.verdict import RUNAWAY, Verdict

PERIOD = 4  # iterations between tangents
REWEIGHTING_PERIOD = 40  # the same for a norm's weight, which passes through the host
# Tangents that come so soon let the iterate roam, which takes it off plateaus but need not end. After this many
# iterations for each point along the grid, the period grows towards that of exact DC steps, which only descend.
ROAMING, SETTLING_PERIOD = 8, 256
# With its rounding, a stopping test costs about twenty iterations.
FIRST_TEST, LEAST_STRETCH, SPACING = 48, 128, 0.4


class Damped(Balanced):
    """Full over-relaxation leaves too little damping for the waves that a concave term feeds."""

    overshoot = 0.5


def period(plan: Plan, concave: tuple[Concave, ...]) -> list[Step]:
    """One program, so that its kernels share the sweep that keeps rows in the cache."""
    plain = plan.build(iteration, Damped.variant)
    return [*joined(plan.build(tangents, concave).linear, plain), *plain * (PERIOD - 1)]


def with_concave_terms(solver: ConvexSolver, concave: tuple[Concave, ...]) -> Measure:
    """The solver's measure, moved by the constant that makes its lines touch the concave terms at the iterate."""
    measure = solver.gauge.measure()
    if not concave:
        return measure
    steps, totals = solver.session.build(shortfall, concave)
    solver.session.run(steps)
    parts = [*solver.session.workspace.read(totals), -solver.evaluate.number(OFFSET)]
    shift, magnitude = sum(parts), measure.magnitude + sum(map(abs, parts))
    bound = None if measure.bound is None else measure.bound + shift
    return replace(measure, energy=measure.energy + shift, dual=measure.dual + shift, bound=bound, magnitude=magnitude)


class Descent:
    def __init__(self, solver: ConvexSolver, concave: tuple[Concave, ...]) -> None:
        self._solver, self._concave, self._session = solver, concave, solver.session
        self._tangents = solver.session.build(tangents, concave)
        self._period = solver.session.build(period, concave)
        # Momentum and anchors remember a problem that the next tangent replaces.
        solver.method = Damped(solver.session, solver.scales)
        self._session.program(self._period)
        self._batch = 1
        # With every unknown in a bounded set, no fall of the energy is one without end.
        self._is_confined = all(
            v.domain.axis
            or np.isfinite([solver.evaluate(v.domain.low).min(), solver.evaluate(v.domain.high).max()]).all()
            for v in solver.energy.variables
        )
        self.status: str | None = None
        self.is_settling = False

    def _renew(self) -> None:
        self._session.run(self._tangents.linear)
        if self._tangents.weights:
            self._session.run(self._tangents.reweight)
            weights = {name: self._session.get(block) for name, block in self._tangents.weights.items()}
            self._solver.rebind({name: np.maximum(w, max(1e-9 * w.max(), 1e-11)) for name, w in weights.items()})

    def _iterate(self, count: int) -> None:
        """The last iteration is a plain one, which ends inside the domains."""
        monitor = self._solver.monitor
        periods = (min(count, monitor.iterations_left) - 1) // PERIOD
        while periods > 0 and not monitor.stop:
            batch, started = min(periods, self._batch), monitor.seconds
            self._session.run(self._period, self._solver.method.rows(batch))
            self._batch = monitor.next_batch(batch, started)
            monitor.iterations += batch * PERIOD
            periods -= batch
            monitor.beat()
        self._solver.advance(1)

    def _advance(self, count: int, period: int) -> None:
        monitor = self._solver.monitor
        end = monitor.iterations + count
        while True:
            if period > PERIOD:
                self._solver.advance(min(period, end - monitor.iterations))
            else:
                self._iterate(count)
            self._renew()
            if monitor.stop or monitor.iterations + PERIOD > end:
                return

    def tests(self, tol: float) -> Iterator[tuple[Measure, float]]:
        """Runs until the iterate solves its own linearised problem, which makes it a critical point; sets `status`.

        At each stopping test it yields the measure and the error: the relative gap of that problem.
        """
        solver, monitor = self._solver, self._solver.monitor
        first, scale, self.status = monitor.iterations, 0.0, None
        every, before = REWEIGHTING_PERIOD if self._tangents.weights else PERIOD, math.inf
        roaming = min(
            ROAMING * max([128, *solver.evaluate.sizes.shape(solver.energy.grid)]), monitor.iterations_left / 2
        )
        self._renew()
        while self.status is None:
            done = monitor.iterations - first
            self._advance(max(LEAST_STRETCH, int(SPACING * done)) if done else FIRST_TEST, every)
            measure, done = with_concave_terms(solver, self._concave), monitor.iterations - first
            # A bound of one linearised problem says nothing about the next, so each test has a verdict of its own.
            error = Verdict(tol, None, True).record(done, measure)
            scale = scale or measure.magnitude
            if math.isnan(measure.energy) and not solver.saddle.lifted:
                self.status = "diverged"
                return
            self.is_settling = done > roaming
            yield measure, error
            if measure.energy < -RUNAWAY * scale and not self._is_confined:
                self.status = "unbounded"
            else:
                self.status = "converged" if error <= tol else monitor.stop
            solver.method.observe(done, error, measure)
            if self.is_settling and (every < SETTLING_PERIOD or measure.energy > before):
                every *= 4 if every < SETTLING_PERIOD else 2
            before = measure.energy
