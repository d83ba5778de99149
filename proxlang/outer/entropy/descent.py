"""DC programming on a running solver: a few primal-dual iterations, then new tangents, and so on."""

from __future__ import annotations

import math
from collections.abc import Callable
from dataclasses import asdict, dataclass, replace
from functools import partial

import numpy as np

from proxlang.engines.saddle.choice import METHODS
from proxlang.engines.saddle.convex import ConvexSolver, Keep
from proxlang.engines.saddle.iteration import iteration
from proxlang.engines.saddle.measure import Measure
from proxlang.engines.saddle.methods import Balanced
from proxlang.engines.saddle.plan import Plan
from proxlang.engines.saddle.verdict import RUNAWAY, Verdict
from proxlang.kernel.form import Step
from proxlang.outer.entropy.concave import Concave
from proxlang.outer.entropy.surrogate import OFFSET
from proxlang.outer.entropy.tangents import joined, shortfall, tangents
from proxlang.run.checkpoint import State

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


@dataclass
class Leg:
    """A descent from one start at one weight. Positions count the iterations of the whole solve."""

    first: int
    roaming: float  # the iterations after which it has to settle
    every: int  # between tangents, which one program renews by itself if this is `PERIOD`
    test: int = 0  # where the next stopping test is
    renewal: int = 0  # where the host next asks for tangents
    scale: float = 0.0  # of the energy, at the first test
    before: float = math.inf  # the energy at the last test


class Descent:
    """Takes over a solver until `close`."""

    _leg: Leg

    def __init__(self, solver: ConvexSolver, concave: tuple[Concave, ...]) -> None:
        self._solver, self._concave, self._session, self._monitor = solver, concave, solver.session, solver.monitor
        self._tangents = solver.session.build(tangents, concave)
        self._period = solver.session.build(period, concave)
        # Momentum and anchors remember a problem that the next tangent replaces.
        solver.method = Damped(solver.session, solver.scales)
        self._session.program(self._period)
        self._batch = 1
        # With every unknown in a bounded set, no fall of the energy is one without end.
        self._is_confined = all(
            v.domain.axis or all(map(solver.evaluate.is_finite, (v.domain.low, v.domain.high)))
            for v in solver.energy.variables
        )

    def close(self) -> None:
        self._solver.method = METHODS[self._solver.method_name](self._session, self._solver.scales)

    def state(self) -> State:
        return {
            "leg": asdict(self._leg),
            "slopes": {name: partial(self._session.get, block) for name, block in self._tangents.slopes.items()},
            "weights": {name: self._solver.evaluate.values[name] for name in self._tangents.weights},
        }

    def restore(self, saved: State) -> None:
        self._leg = Leg(**saved["leg"])
        self._solver.rebind({name: np.asarray(weight) for name, weight in saved["weights"].items()})
        for name, block in self._tangents.slopes.items():
            self._session.put(block, saved["slopes"][name])

    def begin(self) -> None:
        """Starts a leg from the solver's iterate."""
        monitor, longest = self._monitor, max([128, *self._solver.evaluate.sizes.whole(self._solver.energy.grid)])
        every = REWEIGHTING_PERIOD if self._tangents.weights else PERIOD
        self._leg = Leg(monitor.iterations, min(ROAMING * longest, monitor.iterations_left / 2), every)
        self._renew()
        self._plan_test(FIRST_TEST)

    @property
    def is_at_test(self) -> bool:
        """If not, the run was stopped on the way, and the checkpoint holds the state from before its last step."""
        return self._monitor.iterations == self._leg.test

    def _renew(self) -> None:
        self._session.run(self._tangents.linear)
        if self._tangents.weights:
            self._session.run(self._tangents.reweight)
            weights = {name: self._session.get(block) for name, block in self._tangents.weights.items()}
            least = {name: max(1e-9 * float(self._monitor.team.max(w.max())), 1e-11) for name, w in weights.items()}
            self._solver.rebind({name: np.asarray(np.maximum(w, least[name])) for name, w in weights.items()})

    def _plan_test(self, count: int) -> None:
        """After whole periods and one plain iteration."""
        self._leg.test = self._monitor.iterations + (count - 1) // PERIOD * PERIOD + 1
        self._plan_renewal()

    def _plan_renewal(self) -> None:
        leg = self._leg
        leg.renewal = leg.test if leg.every == PERIOD else min(self._monitor.iterations + leg.every, leg.test)

    def _run_to_renewal(self, keep: Keep) -> None:
        """The last iteration is a plain one, which ends inside the domains, even if the run has to stop short."""
        monitor, method, end = self._monitor, self._solver.method, self._leg.renewal
        steps, each = (self._period, PERIOD) if self._leg.every == PERIOD else (method.steps, 1)
        while monitor.iterations < end - 1:
            count = (min(end - monitor.iterations, monitor.iterations_left) - 1) // each
            is_cut = bool(monitor.stop) or count < 1
            keep(is_cut)
            if is_cut:
                break
            batch, started = min(count, self._batch), monitor.seconds
            self._session.run(steps, method.rows(batch))
            self._batch = monitor.next_batch(batch, started)
            monitor.iterations += batch * each
            monitor.beat()
        self._solver.advance(min(end - monitor.iterations, PERIOD))
        self._renew()

    def _run_to_test(self, keep: Keep) -> None:
        monitor, leg = self._monitor, self._leg
        while monitor.iterations < leg.test:
            if monitor.iterations == leg.renewal:
                if monitor.stop:
                    return keep(True)
                self._plan_renewal()
            self._run_to_renewal(keep)
            if monitor.iterations < leg.renewal:
                break
        return None

    def run(self, tol: float, at_test: Callable[[Measure, float], None], keep: Keep, settle: bool) -> str | None:
        """Runs until the iterate solves its own linearised problem, which makes it a critical point.

        Without `settle`, it gives up with no status once the iterate has roamed. `at_test` gets the measure and the
        error: the relative gap of that problem. A leg that is run again repeats its last test.
        """
        solver, monitor, leg = self._solver, self._monitor, self._leg
        while True:
            self._run_to_test(keep)
            measure, done = with_concave_terms(solver, self._concave), monitor.iterations - leg.first
            if math.isnan(measure.energy) and not solver.saddle.lifted:
                return "diverged"
            # A bound of one linearised problem says nothing about the next, so each test has a verdict of its own.
            error, leg.scale = Verdict(tol, None, True).record(done, measure), leg.scale or measure.magnitude
            at_test(measure, error)
            if measure.energy < -RUNAWAY * leg.scale and not self._is_confined:
                return "unbounded"
            if status := "converged" if error <= tol else monitor.stop:
                return status
            if done > leg.roaming and not settle:
                return None
            solver.method.observe(done, error, measure)
            if done > leg.roaming and (leg.every < SETTLING_PERIOD or measure.energy > leg.before):
                leg.every *= 4 if leg.every < SETTLING_PERIOD else 2
            leg.before = measure.energy
            self._plan_test(max(LEAST_STRETCH, int(SPACING * done)))
