"""One solve: the convex relaxation for the bound, the descent from there, and the best rounding on the way."""

from __future__ import annotations

import math
import time
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace

import numpy as np

from proxlang.graph import ops
from proxlang.graph.axes import Array
from proxlang.graph.energy import Energy
from proxlang.graph.evaluate import Evaluator
from proxlang.graph.node import Node, Unknown, rewriter
from proxlang.relax.base import choose_strategy
from proxlang.relax.entropy.choice import FEASIBLE, Candidate, Choice
from proxlang.relax.entropy.concave import Concave
from proxlang.relax.entropy.descent import Descent, with_concave_terms
from proxlang.relax.entropy.limits import Limits
from proxlang.relax.entropy.rounding import entropy_of
from proxlang.relax.entropy.surrogate import Lines
from proxlang.solve.convex import ConvexSolver, solve_convex
from proxlang.solve.monitor import Monitor
from proxlang.solve.options import Options
from proxlang.solve.result import Outcome
from proxlang.solve.written import violation

RAISED = Node(ops.Input("#raised"), [], ())  # what the schedule has added to the weight of entropy
NOISE = 1e-3
FAILURES = ("infeasible", "unbounded", "diverged")
DISCRETE_ENOUGH = 1e-2  # the share of its first entropy at which a schedule ends
MOST_RAISE = 1e4
SMALL = 1 << 17  # so few entries are summed again in NumPy, where no line has to cancel and zero is exactly zero


@dataclass(frozen=True)
class Reading:
    """A model as this strategy sees it. `evaluate` also holds the inputs that `relaxed` adds."""

    energy: Energy
    relaxed: Energy
    evaluate: Evaluator
    concave: tuple[Concave, ...]
    lines: Lines
    limits: Sequence[Limits]
    growth: float
    seed: int

    def solver(self, options: Options, monitor: Monitor, inputs: Mapping[str, Array] | None = None) -> ConvexSolver:
        return ConvexSolver(self.relaxed, self.evaluate.having(inputs or {}), options, monitor)


class Run:
    def __init__(self, reading: Reading, options: Options, monitor: Monitor) -> None:
        self._reading, self._monitor, self._given = reading, monitor, options.start or {}
        self._names = [variable.name for variable in reading.energy.variables]
        self._discrete = [limits.variable.name for limits in reading.limits]
        # An earlier result holds the point that was rounded, which is the better one to go on from.
        self._start = {name: self._given.get(f"#relaxed {name}", value) for name, value in self._given.items()}
        self._start = {n: v if v.shape == self._given[n].shape else self._given[n] for n, v in self._start.items()}
        self._options = replace(options, start=self._start)
        self._choice = Choice(reading.energy, reading.evaluate, reading.limits, reading.concave)
        self._bound: float | None = None

    def solve(self) -> Outcome:
        reading, start = self._reading, dict(self._start)
        if not reading.lines.bound_from_below:
            start = reading.solver(self._options, self._monitor).survey.start | start
        self._lines = reading.lines.inputs(start)
        self._solver = solver = reading.solver(self._options, self._monitor, self._lines)
        if solver.infeasible:
            return self._failure(solve_convex(solver.energy, solver.evaluate, self._options, self._monitor))
        if reason := next(filter(None, (limits.contradiction for limits in reading.limits)), ""):
            guess = {name: np.array(value) for name, value in solver.survey.start.items()}
            return self._failure(Outcome("infeasible", guess, math.nan, reason=reason))
        with solver:
            if self._discrete and self._given.keys() >= set(self._names):
                self._choice.consider(solver, self._given, thorough=False)
                solver.session.set_state(self._start)
            status = self._relax(self._first_share())
            if status not in FAILURES:
                self._round(thorough=True)
                if reading.concave and not self._monitor.stop:
                    return self._finish(*self._descend_and_resume(status))
                status = self._monitor.stop or status if reading.concave else status
            return self._finish(status, self._snapshot())

    def _first_share(self) -> float:
        """How many iterations the relaxation may take: half of the budget, if a descent is to follow."""
        solver, monitor, limit = self._solver, self._monitor, self._options.time_limit
        if not self._reading.concave:
            return math.inf
        share = monitor.iterations_left / 2
        if limit is not None and share > 8:
            before, start = monitor.iterations, time.perf_counter()
            solver.advance(4)
            share = min(
                share, (limit - monitor.seconds) / 3 * (monitor.iterations - before) / (time.perf_counter() - start)
            )
        return max(1, int(share))

    def _relax(self, limit: float = math.inf) -> str:
        solver, is_bound = self._solver, self._reading.lines.bound_from_below
        status = solver.converge(self._options.tol, limit, report=is_bound)
        if is_bound and solver.bound is not None:
            self._bound = solver.bound if self._bound is None else max(self._bound, solver.bound)
        return status

    def _iterate(self) -> dict[str, Array]:
        session = self._solver.session
        return {name: session.get(session.plan.primals[name], planar=True) for name in self._names}

    def _round(self, thorough: bool) -> None:
        if self._discrete:
            self._choice.consider(self._solver, self._iterate(), thorough)

    def _break_ties(self) -> None:
        """A symmetric point is critical, however poor it is."""
        random, state = np.random.default_rng(self._reading.seed), self._iterate() | self._start
        for name in sorted({name for term in self._reading.concave for name in term.argument.unknowns}):
            values = np.array(state[name], order="C") if name in self._start else state[name]
            reach, flat = NOISE * (max(values.max(), -values.min()) or 1.0), values.ravel(order="K")
            for part in np.array_split(flat, 1 + flat.size // SMALL):
                part += reach * (random.random(part.size, np.float32) - 0.5)
            state[name] = values
        self._solver.session.set_state(state)

    def _descend(self, descent: Descent, settle: bool = True) -> str | None:
        """Without `settle`, it gives up with no status once the iterate has roamed."""
        for measure, error in descent.tests(self._options.tol):
            self._round(thorough=False)
            self._monitor.report(measure.energy, self._bound, error)
            if descent.is_settling and not settle:
                return self._monitor.stop
        return descent.status

    def _entropy(self, values: Mapping[str, Array]) -> float:
        return sum(entropy_of(values[own.variable.name], not own.variable.domain.axis) for own in self._reading.limits)

    def _raise_entropy(self, descent: Descent) -> str | None:
        """Descends at each weight in turn. With none written, the first is a small share of the typical force."""
        reading, solver = self._reading, self._solver
        weights = (reading.evaluate(term.weight).max() for term in reading.concave if term.is_entropy)
        written, enough = float(max(weights)), DISCRETE_ENOUGH * self._entropy(self._iterate())
        weight = first = written or 0.02 * solver.survey.slope_scale
        while True:
            solver.rebind({str(RAISED): np.array(weight - written)})
            status = self._descend(descent, settle=False)
            weight *= reading.growth
            if (
                status not in (None, "converged")
                or weight > MOST_RAISE * first
                or self._entropy(self._iterate()) <= enough
            ):
                status = status or self._descend(descent)
                solver.rebind({str(RAISED): np.array(0.0)})
                return status

    def _far_better(self) -> Candidate | None:
        """A descent may come to rest on a plateau, having passed a far better shape that is worth going on from."""
        best, latest = self._choice.best, self._choice.latest_energy
        if best is None or self._bound is None or self._monitor.stop:
            return None
        return best if latest - best.energy > 0.1 * (latest - self._bound) > self._options.tol * abs(latest) else None

    def _descend_and_resume(self, relaxed: str) -> tuple[str, Candidate]:
        """If the relaxation was cut short for the descent's sake, it gets what the descent leaves over."""
        descent = Descent(self._solver, self._reading.concave)
        self._break_ties()
        status = self._raise_entropy(descent) if self._reading.growth > 1 else self._descend(descent)
        if status == "converged" and (better := self._far_better()):
            self._solver.session.set_state(better.values)
            del better
            status = self._descend(descent)
        assert status is not None
        if status not in FAILURES and self._choice.gains_by_thoroughness:
            self._round(thorough=True)
        last = self._snapshot()
        if status == "converged" and relaxed != "converged" and self._reading.lines.bound_from_below:
            self._solver.rebind(self._lines)
            status = self._monitor.stop or self._relax()
            if status not in FAILURES:
                self._round(thorough=True)
        return status, last

    def _snapshot(self) -> Candidate:
        """The iterate, with its energy as written."""
        solver, energy, values = self._solver, self._reading.energy, self._iterate()
        if solver.saddle.lifted or len(solver.energy.variables) > len(energy.variables):
            at = self._reading.evaluate.having(values)
            return Candidate(values, at.number(energy.objective), violation(energy, at), True)
        measure = with_concave_terms(solver, self._reading.concave)
        return Candidate(values, measure.energy, measure.violation, True)

    def _failure(self, outcome: Outcome) -> Outcome:
        values = {name: outcome.values[name] for name in self._names}
        values |= {name: np.asarray(values[name] > 0.5, float) for name in self._discrete}
        at, energy = self._reading.evaluate.having(values), self._reading.energy
        return replace(outcome, values=values, energy=at.number(energy.objective), violation=violation(energy, at))

    def _finish(self, status: str, last: Candidate) -> Outcome:
        outcome, best = self._solver.outcome(status), self._choice.best
        bound = None if status in FAILURES else self._bound
        outcome = replace(outcome, values=last.values, energy=last.energy, violation=last.violation, lower_bound=bound)
        if not self._discrete:
            return outcome
        if best is None or status in FAILURES:
            return self._failure(outcome)
        soft = {name: last.values[name] for name in self._discrete}
        hard = {name: best.values[name].astype(soft[name].dtype, order="C") for name in self._discrete}
        outcome = replace(
            outcome,
            values={**best.values, **hard, **{ops.Relaxed(name).key: value for name, value in soft.items()}},
            energy=best.energy,
            violation=best.violation,
            relaxed_energy=last.energy,
            relaxed_bound=bound,
            entropy=self._entropy(soft),
            duals={**outcome.duals, **{f"#relaxed {name}": value for name, value in soft.items()}},
        )
        if sum(value.size for value in best.values.values()) <= SMALL:
            exact = self._reading.evaluate.having(best.values).number(self._reading.energy.objective)
            outcome = replace(outcome, energy=exact)
        if len(hard) < len(self._names) and not self._monitor.stop:
            outcome = self._with_rest_solved(outcome, hard)
        return replace(outcome, reason=self._broken_constraint(outcome))

    def _with_rest_solved(self, outcome: Outcome, hard: Mapping[str, Array]) -> Outcome:
        """The continuous unknowns suited the relaxed values, so they are solved again for the rounded ones."""
        energy, evaluate = self._reading.energy, self._reading.evaluate

        def as_data(node: Node) -> Node | None:
            return (
                Node(ops.Input(node.op.name), [], node.axes)
                if isinstance(node.op, Unknown) and node.op.name in hard
                else None
            )

        rest = replace(energy, variables=tuple(v for v in energy.variables if v.name not in hard), relaxations=())
        rest = rest.rewritten(rewriter(as_data))
        rest = replace(rest, constraints=tuple(c for c in rest.constraints if c.excess.unknowns))
        options = replace(self._options, start={v.name: outcome.values[v.name] for v in rest.variables})
        solved = choose_strategy(rest)(rest, evaluate.having(hard), options).solve(self._monitor)
        if solved.status in FAILURES:
            return outcome
        values = {**outcome.values, **{v.name: solved.values[v.name] for v in rest.variables}}
        status = solved.status if outcome.status == "converged" else outcome.status
        excess = violation(energy, evaluate.having(values))
        return replace(outcome, status=status, values=values, energy=solved.energy, violation=excess)

    def _broken_constraint(self, outcome: Outcome) -> str:
        if outcome.violation <= FEASIBLE:
            return ""
        energy, at = self._reading.energy, self._reading.evaluate.having(outcome.values)
        for constraint in energy.constraints:
            excess = violation(replace(energy, variables=(), constraints=(constraint,)), at)
            exact = constraint.excess.unknowns <= set(self._discrete)
            if excess > (FEASIBLE if exact else math.sqrt(max(self._options.tol, FEASIBLE))):
                written = constraint.excess.written_at(constraint.span)
                return f"no rounding was found that meets {written}; the result misses it by {excess:.3g}"
        return ""
