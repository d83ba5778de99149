"""The stages of one solve:

    relax      the convex problem with chords, which gives the bound
    raise      with a schedule, short descents while  weight <- growth * weight
    descend    DC programming to a critical point
    retry      the same from the best rounding, if the descent has passed one that is far better than its end
    bound      back to the relaxation, if it was cut short

Discrete unknowns are rounded on the way, and the best rounding is kept.
"""

from __future__ import annotations

import math
from dataclasses import dataclass, replace

import numpy as np

from proxlang.engines.saddle.choice import METHODS
from proxlang.graph.axes import Array
from proxlang.outer.entropy.completion import Completion
from proxlang.outer.entropy.dc import Damped, DCDescent
from proxlang.outer.surrogate import Surrogate
from proxlang.reduce.base import Bound, Chain, Values, named
from proxlang.reduce.hull import Hull
from proxlang.rounding.nearest import inside
from proxlang.rounding.search import Candidate, RoundingSearch
from proxlang.run.checkpoint import Checkpoint, CheckpointFile, State, named_state, restore_named
from proxlang.run.loop import FAILURES, run
from proxlang.run.monitor import Monitor
from proxlang.run.noise import add_noise
from proxlang.run.options import Options
from proxlang.run.result import Outcome
from proxlang.run.written import broken, scored

RAISED = named("#raised")  # what the schedule has added to the weight of entropy
DESCENDED = "#descended"  # marks a warm start that is the end of a descent
NOISE = 1e-3  # that breaks ties, relative to an unknown's scale; float32 would lose much less
FIRST_WEIGHT = 0.02  # of a schedule, relative to the typical force, if the model has none: that of `segment`
DISCRETE_ENOUGH, MOST_RAISE = 1e-2, 1e4  # a schedule ends at this share of its first entropy, or multiple of its weight
FAR_BETTER = 0.1  # of the gap: a rounding that is better by less is not worth a second descent
# Rounding loses some per cent of the energy's height above its floor, so the relaxation's gap may be this many times
# the tolerance of that height. It is still within the tolerance of the energy itself.
LEEWAY = 8.0
TIMED = 4  # iterations that tell how many fit into a time limit
SMALL = 1 << 17  # so few entries are summed again in NumPy, where no line has to cancel and zero is exactly zero


@dataclass(frozen=True)
class Schedule:
    growth: float = 1.0  # of the weight of entropy
    seed: int = 0


class Stages:
    """A checkpoint is taken at a stopping test or before one. A resumed run repeats the test and all that follows."""

    FORMAT = {
        "stage": "_stage",
        "bound": "_bound",
        "relaxed_to": "_relaxed_to",
        "weight": "_weight",
        "written": "_written_weight",
        "heaviest": "_last_weight",
        "enough": "_entropy_to_reach",
    }

    def __init__(
        self, chain: Chain, schedule: Schedule, options: Options, monitor: Monitor, checkpoint: Checkpoint
    ) -> None:
        self._schedule, self._options, self._monitor, self._checkpoint = schedule, options, monitor, checkpoint
        self._energy, self._evaluate = chain.links[0].source, chain.evaluate
        self._hull = chain.find(Hull) or Hull(self._energy, self._evaluate)
        given = options.start or {}
        self._given = {
            v.name: inside(v, given[v.name], self._evaluate) for v in self._energy.variables if v.name in given
        }
        self._start = chain.forward({**given, **self._given})
        self._surrogate = Surrogate(chain, replace(options, start=self._start), monitor)
        self._solver, self._has_chords = self._surrogate.solver, self._surrogate.tangent.bound is Bound.RELAXED
        self._solver.leeway = LEEWAY if self._hull.limits else 1.0
        self._roundings = RoundingSearch(self._energy, self._evaluate, self._hull.limits, monitor)
        self._stage, self._relaxed_to = "relax", math.inf
        self._bound: float | None = None
        self._weight = self._written_weight = self._last_weight = self._entropy_to_reach = 0.0
        self._descent: DCDescent | None = None
        self._last: Candidate | None = None  # where the descent ended
        self._shown = monitor.history[-1].energy if monitor.history else math.inf

    def solve(self) -> Outcome:
        solver, saved, limits = self._solver, self._checkpoint.take(), self._hull.limits
        if reason := solver.infeasible or next(filter(None, (own.contradiction for own in limits.values())), ""):
            guess = {name: np.array(value) for name, value in solver.survey.start.items()}
            return self._surrogate.chain.back(Outcome("infeasible", guess, math.nan, reason=reason))
        # In a descent these belong to its damped method, which takes them once it is in place.
        later: State = {"fields": {}, "numbers": {}} if saved and saved["descent"] else {}
        solver.resume(saved and saved["solver"] | later)
        with solver:
            if saved:
                self._restore(saved)
            elif self._monitor.is_inner and DESCENDED in self._start and self._surrogate.terms:
                self._stage, self._relaxed_to, solver.method = "descend", 0.0, Damped(solver.session, solver.scales)
                self._descent = DCDescent(self._surrogate, self._at_test)
            elif limits and len(self._given) == len(self._energy.variables):
                self._roundings.offer(self._score(self._roundings.nearest(self._given)))
                solver.session.set_state(self._start)
            del saved
            status = self._go_on()
            last = self._last or self._snapshot()
            outcome = solver.outcome(status)
        outcome = self._written(replace(outcome, values=last.values, energy=last.energy, violation=last.violation))
        error = self._monitor.history[-1].error if self._monitor.history else math.inf
        self._monitor.report(outcome.energy, outcome.lower_bound, error)
        return outcome

    def _written(self, relaxed: Outcome) -> Outcome:
        """From the last iterate and the best rounding to the outcome of the written model."""
        energy, roundings, hull = self._energy, self._roundings, self._hull
        outcome = replace(
            relaxed,
            lower_bound=None if relaxed.status in FAILURES else self._bound,
            duals={**relaxed.duals, **({} if self._stage == "relax" else {DESCENDED: np.ones(())})},
            why_no_bound=self._surrogate.tangent.why_no_bound or relaxed.why_no_bound,
        )
        if not hull.limits:
            return outcome
        if roundings.packed is None or outcome.status in ("infeasible", "diverged"):
            return self._surrogate.chain.back(replace(outcome, values=_finite(outcome.values)))
        outcome = Completion(hull, roundings, self._options, self._monitor, self._figures).complete(outcome)
        best = roundings.best
        outcome = replace(hull.back(outcome, best.values), energy=best.energy, violation=best.violation)
        if sum(math.prod(self._evaluate.sizes.whole(v.axes)) for v in energy.variables) <= SMALL:
            outcome = replace(outcome, energy=self._evaluate.having(best.values).number(energy.objective))
        entropy = hull.entropy(relaxed.values)
        return replace(outcome, relaxed_energy=relaxed.energy, relaxed_bound=outcome.lower_bound, entropy=entropy)

    def _state(self) -> State:
        best = self._roundings.packed
        return {
            "course": named_state(self, self.FORMAT),
            "solver": self._solver.state(),
            "descent": self._descent and self._descent.state(),
            "best": best and best.state(),
            "last": self._last and self._last.state(),
        }

    def _keep(self, now: bool) -> None:
        self._checkpoint.keep(self._state, now)

    def _restore(self, saved: State) -> None:
        """The first release also saved its first "lines", which now follow from the data alone."""
        restore_named(self, self.FORMAT, saved["course"])
        shapes = {name: values.shape for name, values in saved["solver"]["blocks"].items()}
        self._last = saved["last"] and self._refitted(Candidate(**saved["last"]))
        if saved["best"]:
            self._roundings.keep(self._refitted(self._roundings.unpacked(Candidate(**saved["best"]), shapes)))
        if saved["descent"]:
            self._solver.method = Damped(self._solver.session, self._solver.scales)
            self._weigh(self._weight)
            self._descent = DCDescent(self._surrogate, self._at_test, saved["descent"])
            self._solver.recall(saved["solver"])

    def _refitted(self, candidate: Candidate) -> Candidate:
        slab, values = self._evaluate.sizes.slab, dict(candidate.values)
        values |= {v.name: slab.refitted(values[v.name], v.axes) for v in self._energy.variables if v.name in values}
        return replace(candidate, values=values)

    def _go_on(self) -> str:
        if self._stage == "relax":
            status = self._relax(self._first_share())
            if status in FAILURES or not self._surrogate.terms:
                return status
            if stop := self._monitor.stop:
                return stop
            self._begin_descent()
        if self._descent:
            status = self._descend(self._descent)
            if status not in FAILURES:
                self._round(thorough=True)
            self._weigh(self._written_weight)
            self._last = self._snapshot()
            if status != "converged" or self._relaxed_to <= self._options.tol or not self._has_chords:
                return status
            if stop := self._monitor.stop:
                return stop
            self._stage, self._descent, solver = "bound", None, self._solver
            solver.method = METHODS[solver.method_name](solver.session, solver.scales)
            solver.rebind(self._surrogate.first_lines)
        return self._relax(math.inf)

    def _first_share(self) -> float:
        """How many more iterations the relaxation may take: half of the budget, if a descent is to follow, and a
        third of the time. With a checkpoint a time limit is only a pause, and must not change the answer."""
        monitor, limit = self._monitor, self._options.time_limit
        if not self._surrogate.terms:
            return math.inf
        share = (monitor.iterations_left - (0 if monitor.is_inner else monitor.iterations)) / 2
        if limit is not None and share > 2 * TIMED and not isinstance(self._checkpoint, CheckpointFile):
            before, start = monitor.iterations, monitor.seconds
            self._surrogate.iterate(TIMED)
            now, taken = monitor.team.max([monitor.seconds, monitor.seconds - start])
            share = min(share - TIMED, (limit - now) / 3 * (monitor.iterations - before) / taken)
        return max(int(share), 0 if monitor.iterations else 1)

    def _relax(self, iterations: float) -> str:
        with self._monitor.inner(iterations, self._figures_of_relaxation, bounding=True):
            status = self._solver.converge(self._options.tol, keep=self._keep)
        self._raise_bound()
        if status == "converged":
            self._relaxed_to = self._options.tol
        if status not in ("infeasible", "diverged"):
            self._round(thorough=True)
        return status

    def _raise_bound(self) -> None:
        if self._has_chords and (bound := self._solver.bound) is not None:
            self._bound = bound if self._bound is None else max(self._bound, bound)

    def _figures_of_relaxation(self) -> tuple[float, float | None]:
        """The energy as written costs some twenty iterations, so it is renewed only as these grow sixteenfold."""
        history, now = self._monitor.history, self._monitor.iterations
        self._raise_bound()
        if self._stage == "relax" and (not history or now.bit_length() // 4 > history[-1].iteration.bit_length() // 4):
            soft = self._iterate()
            current = self._score(self._roundings.nearest(_finite(soft)))
            self._solver.session.set_state({name: soft[name] for name in self._hull.limits})
            self._shown = current.energy if current.feasible or not self._hull.limits else math.inf
        return self._shown, self._bound

    def _figures(self) -> tuple[float, float | None]:
        if best := self._roundings.packed:
            self._shown = best.energy if best.feasible else math.inf
        return self._shown, self._bound

    def _iterate(self) -> dict[str, Array]:
        session = self._solver.session
        return {v.name: session.get(session.plan.primals[v.name], planar=True) for v in self._energy.variables}

    def _score(self, values: Values) -> Candidate:
        """The kernels are far faster and leaner than NumPy. They take the continuous unknowns from the solver."""
        if self._surrogate.is_summed_by_kernels:
            self._solver.session.set_state({name: values[name] for name in self._hull.limits})
            energy, excess = self._surrogate.score()
        else:
            written = scored(self._energy, self._evaluate, "", values)
            energy, excess = written.energy, written.violation
        is_met = excess == 0 or not broken(self._energy, self._evaluate.having(values), 0.0)
        return Candidate(values, energy, excess, is_met)

    def _snapshot(self) -> Candidate:
        return self._score(self._iterate())

    def _round(self, thorough: bool) -> None:
        """Leaves the solver where it was."""
        soft, roundings = self._iterate() if self._hull.limits else {}, self._roundings
        if soft and not self._evaluate.team.any([np.isnan(value.max()) for value in soft.values()]):
            roundings.offer(
                roundings.thoroughly(soft, self._score) if thorough else self._score(roundings.nearest(soft))
            )
            self._solver.session.set_state({name: soft[name] for name in self._hull.limits})

    def _at_test(self, energy: float) -> None:
        self._round(thorough=False)
        if not self._hull.limits:
            self._shown = energy if self._surrogate.is_summed_by_kernels else self._snapshot().energy

    def _break_ties(self) -> None:
        """A symmetric point is critical, however poor it is. A given start chooses the local minimum, unless it
        rounds no better than the relaxation does."""
        roundings, state, variables = self._roundings, self._iterate(), self._energy.variables
        if not self._monitor.is_inner and (roundings.packed is None or roundings.packed.rank < roundings.latest_rank):
            state |= {name: np.array(value, order="C") for name, value in self._start.items()}
        scales = dict(zip(self._solver.survey.start, self._solver.survey.primal_scales, strict=True))
        # In the order of declaration, so that a renamed model gets the same noise.
        moved = [v for v in variables if any(v.name in term.argument.unknowns for term in self._surrogate.terms)]
        for seed, v in enumerate(moved, self._schedule.seed * len(moved)):
            add_noise(state[v.name], v.axes, self._evaluate.sizes, NOISE * scales[v.name], seed)
        self._solver.session.set_state(state)

    def _weigh(self, weight: float) -> None:
        self._weight = weight
        if self._schedule.growth > 1:
            self._solver.rebind({str(RAISED): np.array(weight - self._written_weight)})

    def _begin_descent(self) -> None:
        solver, self._stage = self._solver, "descend"
        # Momentum and anchors remember a problem that the next tangent replaces.
        solver.method = Damped(solver.session, solver.scales)
        self._break_ties()
        if self._schedule.growth > 1:
            self._written_weight = max(self._evaluate.most(t.weight) for t in self._surrogate.terms if t.is_entropy)
            self._stage, self._entropy_to_reach = "raise", DISCRETE_ENOUGH * self._hull.entropy(self._iterate())
            self._weigh(self._written_weight or FIRST_WEIGHT * solver.survey.slope_scale)
            self._last_weight = MOST_RAISE * self._weight
        self._descent = DCDescent(self._surrogate, self._at_test)

    def _descend(self, descent: DCDescent) -> str:
        """One descent after another."""
        monitor, growth = self._monitor, self._schedule.growth
        while True:
            is_raising = self._stage == "raise"
            with monitor.inner(descent.roaming_ends - monitor.iterations if is_raising else math.inf, self._figures):
                status = run(descent, monitor, self._options.tol, keep=self._keep)
            if status in FAILURES:
                return status
            rises = is_raising and self._weight * growth <= self._last_weight
            rises = rises and self._hull.entropy(self._iterate()) > self._entropy_to_reach
            retries = status == "converged" and not rises and self._passed_far_better()
            if status == "converged" and not (rises or retries):
                return status
            if stop := monitor.stop:
                return stop
            if rises:
                self._weigh(self._weight * growth)
            elif retries:
                self._solver.session.set_state(self._roundings.best.values)
            self._stage = "raise" if rises else "retry" if retries else "descend"
            self._descent = descent = DCDescent(self._surrogate, self._at_test)

    def _passed_far_better(self) -> bool:
        """A descent may come to rest on a plateau, having passed a far better shape that is worth going on from."""
        best, (_, latest), tol = self._roundings.packed, self._roundings.latest_rank, self._options.tol
        if best is None or self._bound is None or self._stage == "retry":
            return False
        margin = FAR_BETTER * (latest - self._bound)
        return latest - best.energy > margin and self._solver.yardstick.error(margin, latest, tol) > tol


def _finite(values: Values) -> Values:
    return {name: np.nan_to_num(value) if np.isnan(value.max()) else value for name, value in values.items()}
