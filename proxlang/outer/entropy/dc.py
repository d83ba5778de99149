"""DC programming on a running solver. For a convex g and a concave h:

    slope <- h'(u)                                                        every few iterations
    u     <- a few primal-dual iterations on  g(u) + <slope, u>

It ends when u solves that problem to the tolerance, which makes it a critical point of g + h.
"""

from __future__ import annotations

import math
from collections.abc import Callable
from dataclasses import replace

import numpy as np

from proxlang.engines.saddle.iteration import iteration, settling
from proxlang.engines.saddle.methods import Balanced
from proxlang.engines.saddle.plan import Plan
from proxlang.graph.energy import Energy
from proxlang.graph.evaluate import Evaluator
from proxlang.kernel.form import Step
from proxlang.outer.surrogate import Surrogate
from proxlang.outer.tangents import joined, tangents
from proxlang.reduce.base import Values
from proxlang.reduce.concave import Concave
from proxlang.rounding.nearest import inside
from proxlang.run.checkpoint import State, named_state, restore_named
from proxlang.run.loop import Engine, Standing
from proxlang.run.written import broken

PERIOD = 4  # iterations between tangents
REWEIGHTING_PERIOD = 40  # the same for a norm's weight, which passes through the host
# Tangents that come so soon let the iterate roam, which takes it off plateaus but need not end. After this many
# iterations for each point along the grid, the period grows towards that of exact DC steps, which only descend.
ROAMING, LEAST_ROAMING, SETTLING_PERIOD = 8, 1024, 256
# With its rounding, a stopping test costs about twenty iterations.
FIRST_TEST, LEAST_STRETCH, SPACING = 48, 128, 0.4
NEARLY_DONE = 10  # times the tolerance
STEEP_FALL = 0.25  # of the energy between two tests; one that is linear in the iterations falls by 0.29 of itself
FARTHEST = 1e100  # to which a ray is followed; float64 still holds the cube


class Damped(Balanced):
    """Full over-relaxation leaves too little damping for the waves that a concave term feeds."""

    overshoot = 0.5


def period(plan: Plan, concave: tuple[Concave, ...]) -> list[Step]:
    """One program, so that its kernels share the sweep that keeps rows in the cache."""
    plain = plan.build(iteration, Damped.variant)
    return [*joined(plan.build(tangents, concave).linear, plain), *plain * (PERIOD - 1)]


def falls_without_end(energy: Energy, evaluate: Evaluator, values: Values) -> bool:
    """Whether the ray through the unbounded unknowns stays feasible and falls for as far as it can be followed."""
    free = [v for v in energy.variables if not all(map(evaluate.is_finite, (v.domain.low, v.domain.high)))]
    size = max((float(evaluate.team.max(np.abs(values[v.name]).max())) for v in free), default=0.0)
    before = math.inf
    for reach in np.geomspace(size, FARTHEST, 24) if 0 < size < FARTHEST else ():
        far = {v.name: inside(v, values[v.name].astype(float) * (reach / size), evaluate) for v in free}
        at = evaluate.having({**values, **far})
        if not (value := at.number(energy.objective)) < before or broken(energy, at, 0.0):
            return False
        if (before := value) == -math.inf:
            break
    return before < math.inf


class DCDescent(Engine):
    """From the solver's iterate, at one weight. Positions count the iterations of the whole solve."""

    pauses = True
    FORMAT = {
        "first": "_first",
        "roaming": "_roaming",
        "every": "_period",
        "test": "_next_test",
        "renewal": "_next_tangent",
        "before": "_energy_before",
    }

    def __init__(self, surrogate: Surrogate, at_test: Callable[[float], None], saved: State | None = None) -> None:
        """`at_test` is told the energy at each stopping test."""
        self._surrogate, self._solver, self._at_test = surrogate, surrogate.solver, at_test
        self._monitor = monitor = self._solver.monitor
        longest = max(self._solver.evaluate.sizes.whole(self._solver.energy.grid), default=0)
        self._first, self._roaming = monitor.iterations, max(ROAMING * longest, LEAST_ROAMING)
        self._roaming = min(self._roaming, monitor.iterations_left // 2)
        self._period = REWEIGHTING_PERIOD if surrogate.tangents.weights else PERIOD
        self._energy_before, self.dtype = math.inf, self._solver.dtype
        self._solver.session.program(self._solver.session.build(period, surrogate.terms))
        if saved:
            restore_named(self, self.FORMAT, saved["leg"], retired=["scale"])
            surrogate.restore(saved)
        else:
            surrogate.touch()
            self._plan_test(FIRST_TEST)

    def state(self) -> State:
        return {"leg": named_state(self, self.FORMAT), **self._surrogate.state()}

    @property
    def roaming_ends(self) -> int:
        return int(self._first + self._roaming)

    def _plan_test(self, count: int) -> None:
        """After whole periods and one plain iteration."""
        self._next_test = self._monitor.iterations + (count - 1) // PERIOD * PERIOD + 1
        self._next_tangent = self._monitor.iterations

    def plan(self, most: int) -> int:
        self._next_test = min(self._next_test, self._monitor.iterations + min(most, self._monitor.iterations_left))
        return max(self._next_test - self._monitor.iterations, 0)

    def advance(self, count: int, last: bool) -> int:
        """Before the host renews the tangents come plain iterations, which end inside the domains."""
        session, method, now = self._solver.session, self._solver.method, self._monitor.iterations
        is_fused = self._period == PERIOD  # one program then renews them by itself
        if now >= self._next_tangent:
            self._next_tangent = self._next_test if is_fused else now + self._period
        left, each = min(self._next_tangent, self._next_test) - now, PERIOD if is_fused else 1
        if left > each and not (last and count == 1):
            runs = min(max(count // each, 1), (left - 1) // each)
            session.run(session.build(period, self._surrogate.terms) if is_fused else method.steps, method.rows(runs))
            return runs * each
        count = min(left, count) if last else left
        method.run(settling(method.rows(count)))
        self._surrogate.touch()
        return count

    def measure(self) -> Standing:
        """A bound of one linearised problem says nothing about the next, so the error has no memory."""
        standing = self._surrogate.judge(self._monitor.iterations - self._first)
        if standing.failure:
            return standing
        self._at_test(standing.energy)
        if self._energy_before - standing.energy > STEEP_FALL * abs(standing.energy):
            whole = self._surrogate.tangent
            if falls_without_end(whole.source, self._solver.evaluate, self._solver.session.unknowns()):
                return replace(standing, failure="unbounded")
        # Exact DC steps only descend, so near the end an energy that does not fall is float32's doing.
        is_late = self._period >= SETTLING_PERIOD and standing.error < NEARLY_DONE * self._solver.options.tol
        has_stalled = standing.energy == self._energy_before or (is_late and standing.energy > self._energy_before)
        return replace(standing, needs_digits=has_stalled)

    def widen(self) -> bool:
        solver = self._solver
        solver.widen()
        solver.method, self.dtype = Damped(solver.session, solver.scales), solver.dtype
        self._surrogate.touch()
        self._plan_test(LEAST_STRETCH)
        return True

    def adapt(self, standing: Standing) -> None:
        done = self._monitor.iterations - self._first
        self._solver.method.observe(done, standing.error, self._solver.last)
        if done > self._roaming and (self._period < SETTLING_PERIOD or standing.energy > self._energy_before):
            self._period *= 4 if self._period < SETTLING_PERIOD else 2
        self._energy_before = standing.energy
        self._plan_test(max(LEAST_STRETCH, int(SPACING * done)))
