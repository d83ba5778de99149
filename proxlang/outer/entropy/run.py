"""One solve: the convex relaxation for the bound, the descent from there, and the best rounding on the way."""

from __future__ import annotations

import math
from dataclasses import asdict, dataclass, replace
from typing import Literal

import numpy as np

from proxlang.engines.saddle.convex import solve_convex
from proxlang.engines.saddle.measure import Measure
from proxlang.graph.axes import Array
from proxlang.outer.entropy.choice import Candidate, Choice
from proxlang.outer.entropy.descent import Descent, with_concave_terms
from proxlang.outer.entropy.ending import FAILURES, Ending
from proxlang.outer.entropy.reading import RAISED, Reading
from proxlang.run.checkpoint import Checkpoint, CheckpointFile, State
from proxlang.run.monitor import Monitor
from proxlang.run.noise import add_noise
from proxlang.run.options import Options
from proxlang.run.result import Outcome
from proxlang.run.written import violation

NOISE = 1e-3
DISCRETE_ENOUGH = 1e-2  # the share of its first entropy at which a schedule ends
MOST_RAISE = 1e4


@dataclass
class Course:
    """Where a run stands.

    It relaxes; descends, at rising weights if there is a schedule; may retry from its best rounding; and goes back
    for the bound if the relaxation was cut short.
    """

    stage: Literal["relax", "raise", "descend", "retry", "bound"] = "relax"
    bound: float | None = None
    relaxed_to: float = math.inf  # the tolerance that the relaxation has met
    weight: float = 0.0  # of entropy, in a schedule
    written: float = 0.0  # the part of it that the model has
    heaviest: float = 0.0
    enough: float = 0.0  # an entropy that ends the schedule


class Run:
    """A checkpoint is taken at a stopping test or before one. A resumed run repeats the test and all that follows."""

    def __init__(self, reading: Reading, options: Options, monitor: Monitor, checkpoint: Checkpoint) -> None:
        self._reading, self._monitor, self._checkpoint, self._given = reading, monitor, checkpoint, options.start or {}
        # An earlier result holds the point that was rounded, which is the better one to go on from.
        self._start = {name: self._given.get(f"#relaxed {name}", value) for name, value in self._given.items()}
        self._start = {n: v if v.shape == self._given[n].shape else self._given[n] for n, v in self._start.items()}
        self._options = replace(options, start=self._start)
        self._choice = Choice(reading.energy, reading.evaluate, reading.limits, reading.concave)
        self._course = Course()
        self._descent: Descent | None = None
        self._last: Candidate | None = None  # where the descent ended

    def solve(self) -> Outcome:
        reading, saved = self._reading, self._checkpoint.take()
        ending = Ending(reading, self._options, self._monitor)
        self._lines = self._first_lines(saved)
        self._solver = solver = reading.solver(self._options, self._monitor, self._lines)
        if solver.infeasible:
            return ending.failure(solve_convex(solver.energy, solver.evaluate, self._options, self._monitor))
        if reason := next(filter(None, (limits.contradiction for limits in reading.limits)), ""):
            guess = {name: np.array(value) for name, value in solver.survey.start.items()}
            return ending.failure(Outcome("infeasible", guess, math.nan, reason=reason))
        solver.resume(saved["solver"] if saved else None)
        with solver:
            if saved:
                self._restore(saved)
            elif reading.discrete and self._given.keys() >= set(reading.names):
                self._choice.consider(solver, self._given, thorough=False)
                solver.session.set_state(self._start)
            del saved
            status = self._go_on()
            last = self._last or self._snapshot()
            return ending.outcome(solver.outcome(status), last, self._choice.best, self._course.bound)

    def _first_lines(self, saved: State | None) -> dict[str, Array]:
        reading = self._reading
        if reading.lines.bound_from_below:
            return reading.lines.inputs({})
        if saved:
            return dict(saved["lines"])
        return reading.lines.inputs(reading.solver(self._options, self._monitor).survey.start | self._start)

    def _state(self) -> State:
        return {
            "course": asdict(self._course),
            "lines": None if self._reading.lines.bound_from_below else self._lines,  # they depend on the start
            "solver": self._solver.state(),
            "descent": self._descent and self._descent.state(),
            "best": self._choice.state(),
            "last": self._last and vars(self._last),
        }

    def _keep(self, now: bool) -> None:
        self._checkpoint.keep(self._state, now)

    def _restore(self, saved: State) -> None:
        self._course = Course(**saved["course"])
        self._choice.restore(saved["best"])
        self._last = Candidate(**saved["last"]) if saved["last"] else None
        if saved["descent"]:
            self._descent = Descent(self._solver, self._reading.concave)
            self._weigh(self._course.weight)
            self._descent.restore(saved["descent"])
            self._solver.last, self._solver.bound = self._solver.gauge.measure(), None  # which `converge` would leave
            self._solver.recall(saved["solver"])

    def _go_on(self) -> str:
        reading, course = self._reading, self._course
        if course.stage == "relax":
            status = self._relax(self._first_share())
            if status in FAILURES or not reading.concave:
                return status
            if stop := self._monitor.stop:
                return stop
            self._begin_descent()
        if descent := self._descent:
            status = self._descend(descent)
            if status not in FAILURES and self._choice.gains_by_thoroughness:
                self._round(thorough=True)
            self._weigh(course.written)
            self._last = self._snapshot()
            if status != "converged" or course.relaxed_to <= self._options.tol or not reading.lines.bound_from_below:
                return status
            if stop := self._monitor.stop:
                return stop
            descent.close()
            course.stage, self._descent = "bound", None
            self._solver.rebind(self._lines)
        return self._relax()

    def _first_share(self) -> float:
        """How many iterations the relaxation may take: half of the budget, if a descent is to follow.

        With a checkpoint a time limit is only a pause, and must not change the answer.
        """
        monitor, limit = self._monitor, self._options.time_limit
        if not self._reading.concave:
            return math.inf
        share = (monitor.iterations + monitor.iterations_left) / 2
        if limit is not None and share > 8 and not isinstance(self._checkpoint, CheckpointFile):
            before, start = monitor.iterations, monitor.seconds
            self._solver.advance(4)
            now, taken = monitor.team.max([monitor.seconds, monitor.seconds - start])
            share = min(share, (limit - now) / 3 * (monitor.iterations - before) / taken)
        return max(1, int(share))

    def _relax(self, limit: float = math.inf) -> str:
        solver, course, is_bound = self._solver, self._course, self._reading.lines.bound_from_below
        status = solver.converge(self._options.tol, limit, report=is_bound, keep=self._keep)
        if is_bound and solver.bound is not None:
            course.bound = solver.bound if course.bound is None else max(course.bound, solver.bound)
        if status == "converged":
            course.relaxed_to = self._options.tol
        if status not in FAILURES:
            self._round(thorough=True)
        return status

    def _iterate(self) -> dict[str, Array]:
        session = self._solver.session
        return {name: session.get(session.plan.primals[name], planar=True) for name in self._reading.names}

    def _round(self, thorough: bool) -> None:
        if self._reading.discrete:
            self._choice.consider(self._solver, self._iterate(), thorough)

    def _break_ties(self) -> None:
        """A symmetric point is critical, however poor it is."""
        reading, state = self._reading, self._iterate() | self._start
        # In the order of declaration, so that a renamed model gets the same noise.
        moved = [v for v in reading.energy.variables if any(v.name in t.argument.unknowns for t in reading.concave)]
        for seed, variable in enumerate(moved, reading.seed * len(moved)):
            name = variable.name
            values = state[name] = np.array(state[name], order="C") if name in self._start else state[name]
            size = float(self._monitor.team.max(max(values.max(), -values.min())))
            add_noise(values, variable.axes, reading.evaluate.sizes, NOISE * (size or 1.0), seed)
        self._solver.session.set_state(state)

    def _weigh(self, weight: float) -> None:
        self._course.weight = weight
        if self._reading.growth > 1:
            self._solver.rebind({str(RAISED): np.array(weight - self._course.written)})

    def _begin_descent(self) -> None:
        """If a schedule finds no weight written, its first is a small share of the typical force."""
        reading, course = self._reading, self._course
        self._descent, course.stage = Descent(self._solver, reading.concave), "descend"
        self._break_ties()
        if reading.growth > 1:
            course.written = max(reading.evaluate.most(term.weight) for term in reading.concave if term.is_entropy)
            course.stage, course.enough = "raise", DISCRETE_ENOUGH * reading.entropy(self._iterate())
            self._weigh(course.written or 0.02 * self._solver.survey.slope_scale)
            course.heaviest = MOST_RAISE * course.weight
        self._descent.begin()

    def _at_test(self, measure: Measure, error: float) -> None:
        self._round(thorough=False)
        self._monitor.report(measure.energy, self._course.bound, error)

    def _descend(self, descent: Descent) -> str:
        """One leg after another."""
        course = self._course
        while True:
            status = descent.run(self._options.tol, self._at_test, self._keep, settle=course.stage != "raise")
            rises = status in (None, "converged") and self._should_rise()
            retries = status == "converged" and not rises and self._passed_far_better()
            if status is None or rises or retries:
                status = self._monitor.stop
            if status:
                if descent.is_at_test and status not in FAILURES:
                    self._keep(True)
                return status
            if rises:
                self._weigh(course.weight * self._reading.growth)
            elif retries and (best := self._choice.best):
                course.stage = "retry"
                self._solver.session.set_state(best.values)
                del best
            else:
                course.stage = "descend"
            descent.begin()

    def _should_rise(self) -> bool:
        course, reading = self._course, self._reading
        may_rise = course.stage == "raise" and course.weight * reading.growth <= course.heaviest
        return may_rise and reading.entropy(self._iterate()) > course.enough

    def _passed_far_better(self) -> bool:
        """A descent may come to rest on a plateau, having passed a far better shape that is worth going on from."""
        best, latest, bound = self._choice.best_energy, self._choice.latest_energy, self._course.bound
        if bound is None or self._course.stage == "retry":
            return False
        return latest - best > 0.1 * (latest - bound) > self._options.tol * abs(latest)

    def _snapshot(self) -> Candidate:
        """The iterate, with its energy as written."""
        solver, energy, values = self._solver, self._reading.energy, self._iterate()
        if solver.saddle.lifted or len(solver.energy.variables) > len(energy.variables):
            at = self._reading.evaluate.having(values)
            return Candidate(values, at.number(energy.objective), violation(energy, at), True)
        measure = with_concave_terms(solver, self._reading.concave)
        return Candidate(values, measure.energy, measure.violation, True)
