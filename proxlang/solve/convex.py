"""Solves a convex energy: iterate, test, adapt, and go over to float64 if float32 runs out."""

from __future__ import annotations

import math
import time
from collections.abc import Mapping
from dataclasses import replace
from types import TracebackType

import numpy as np

from proxlang.errors import InputError
from proxlang.graph.axes import Array
from proxlang.graph.energy import Energy
from proxlang.graph.evaluate import Evaluator
from proxlang.kernel.form import Step
from proxlang.solve.balance import Scales
from proxlang.solve.certificate import certificate
from proxlang.solve.choice import METHODS, choose_method
from proxlang.solve.iteration import settling
from proxlang.solve.measure import Gauge, Measure
from proxlang.solve.monitor import Monitor
from proxlang.solve.options import Options
from proxlang.solve.plan import plan_for
from proxlang.solve.result import Outcome
from proxlang.solve.session import OutOfRange, Session
from proxlang.solve.stepsizes import step_sizes
from proxlang.solve.survey import check_data, survey
from proxlang.solve.verdict import Verdict
from proxlang.solve.written import violation
from proxlang.split.explain import describe
from proxlang.split.splitter import split

SINGLE_TOLERANCE = 1e-6  # float32 seldom certifies less
MOST_ANCHORED = 1 << 26  # restarts keep a second copy of the state, which is not taken unasked beyond this size
BATCH_SECONDS = 0.1  # native code returns this often, so that a stop takes effect


class ConvexSolver:
    """Strategies for non-convex models drive one of these, and may change its inputs between calls of `converge`."""

    def __init__(self, energy: Energy, evaluate: Evaluator, options: Options, monitor: Monitor) -> None:
        self.energy, self.options, self.monitor = energy, options, monitor
        with monitor.compiling():
            self.saddle = split(energy, evaluate.sizes, options.host_is_near)
        self.evaluate = evaluate
        self.infeasible = check_data(self.saddle, evaluate)
        self.survey = survey(self.saddle, evaluate)
        self.method_name = choose_method(self.saddle, self.survey, evaluate, options)
        self._batch = 4

    @property
    def first_dtype(self) -> str:
        return self.options.dtype or ("float64" if 0 < self.options.tol < SINGLE_TOLERANCE else "float32")

    def explain(self) -> str:
        lines = [describe(self.saddle), f"Method: {self.method_name}", f"  {METHODS[self.method_name].description}"]
        if self.options.method is None and self.method_name in ("primal-dual", "accelerated"):
            lines.append("  It hands over to the method 'restarted' if it slows down.")
        return "\n".join(lines)

    def kernels(self) -> list[Step]:
        plan = plan_for(self.saddle, self.first_dtype)
        check = plan.build(certificate, self.survey.strict, self.survey.bounded)
        return [*plan.build(step_sizes).refresh, *METHODS[self.method_name].kernels(plan, self.evaluate), *check.steps]

    def __enter__(self) -> ConvexSolver:
        """Allocates, compiles, and starts from `options.start` or from a guess."""
        self._open(self.first_dtype, {**self.survey.start, **(self.options.start or {})})
        self.survey = replace(self.survey, start=dict.fromkeys(self.survey.start, np.zeros(())))  # frees the guesses
        return self

    def __exit__(self, kind: type | None, error: BaseException | None, trace: TracebackType | None) -> None:
        self.session.workspace.close()

    def _open(self, dtype: str, state: Mapping[str, Array]) -> None:
        self.session = Session(plan_for(self.saddle, dtype), self.evaluate, self.options, self.monitor)
        try:
            self.session.set_state(state)
            self.scales = Scales(self.session, self.survey, state.get("#scales"))
            self.method = METHODS[self.method_name](self.session, self.scales)
            self.method.resume(state.get("#pace"))
            self.session.program(self.method.steps)
            self.gauge = Gauge(self.session, self.survey)
        except OutOfRange as error:
            self.session.workspace.close()
            if self.options.dtype:
                raise InputError(f"{error}, which float32 cannot work with; use float64") from None
            self._open("float64", state)

    def warm_state(self) -> dict[str, Array]:
        """What a warm start needs besides the unknowns."""
        return self.session.duals() | {"#scales": self.scales.logarithms, "#pace": np.array(self.method.pace)}

    def rebind(self, inputs: Mapping[str, Array]) -> None:
        """New values for some inputs. They must keep every bound finite and every curvature positive that was."""
        self.session.rebind(inputs)
        self.evaluate = self.session.evaluate
        self.scales.set(self.scales.logarithms)
        self.gauge = Gauge(self.session, self.survey)

    def _widen(self, keep: bool) -> None:
        state = self.session.unknowns() | self.warm_state() if keep else survey(self.saddle, self.evaluate).start
        self.session.workspace.close()
        self._open("float64", state)

    def advance(self, count: int) -> None:
        """At most `count` iterations, and at least one. They end on a point that meets the bounds."""
        rows = self.method.rows(max(1, min(count, self.monitor.iterations_left)))
        while len(rows):
            batch, rows = (rows[:1], rows[:0]) if self.monitor.stop else (rows[: self._batch], rows[self._batch :])
            start = time.perf_counter()
            self.session.run(self.method.steps, batch if len(rows) else settling(batch))
            self._batch = max(1, int(BATCH_SECONDS * len(batch) / (time.perf_counter() - start + 1e-9)))
            self.monitor.iterations += len(batch)
            self.monitor.beat()
        self.method.settle()

    def _as_written(self, measure: Measure) -> Measure:
        """With auxiliary unknowns, the kernels see only a stand-in for the energy."""
        evaluate = self.evaluate.having(self.session.unknowns())
        return replace(
            measure, energy=evaluate.number(self.energy.objective), violation=violation(self.energy, evaluate)
        )

    def _may_restart(self) -> bool:
        entries = sum(
            math.prod(self.evaluate.sizes.shape(b.axes)) for blocks in self.session.plan.state for b in blocks
        )
        plain = type(self.method) in (METHODS["primal-dual"], METHODS["accelerated"])
        return self.options.method is None and plain and entries <= MOST_ANCHORED

    def converge(self, tol: float, limit: float = math.inf, report: bool = True) -> str:
        """Iterates until the error is at most `tol`, or `limit` times. Sets `last` and `bound`; returns the status."""
        verdict = Verdict(tol, self.gauge.at_zero(), bool(self.energy.objective.unknowns))
        first, changed_at = self.monitor.iterations, 0
        while True:
            done = self.monitor.iterations - first
            self.advance(int(min(verdict.next_stretch(self.method.spacing), limit - done)))
            done, self.last = self.monitor.iterations - first, self.gauge.measure()
            error = verdict.record(done, self.last)
            stop = self.monitor.stop or ("max_iter" if done >= limit else None)
            if self.saddle.lifted and (error <= tol or stop):
                self.last = self._as_written(self.last)
                error = max(error, verdict.error(self.last))
            self.bound = verdict.bound
            if report:
                self.monitor.report(self.last.energy, self.bound, error)
            if error <= tol:
                # Having stopped on residuals, a bound from far back would only look like a large gap.
                self.bound = self.bound if verdict.gap_error(self.last) <= tol else None
                return "converged"
            broken = math.isnan(self.last.energy) and not self.saddle.lifted
            can_widen = self.options.dtype is None and self.session.plan.dtype == "float32" and not stop
            if status := verdict.hopeless() or ("diverged" if broken and not can_widen else stop or self.monitor.stop):
                return status
            if not broken and self._may_restart() and verdict.crawling():
                self.method_name, changed_at = "restarted", done
                self.method = METHODS[self.method_name](self.session, self.scales)
            elif can_widen and (broken or verdict.stalled(changed_at)):
                self._widen(keep=not broken)
                changed_at = done
            else:
                self.method.observe(done, error, self.last)

    def _multipliers(self, state: Mapping[str, Array]) -> dict[str, Array]:
        found = {}
        for term, blocks in zip(self.saddle.duals, self.session.plan.duals, strict=True):
            if term.multiplier:
                duals = {f"#dual{k}": state[f"#{block.name}"] for k, block in enumerate(blocks)}
                name, formula = term.multiplier
                found[name] = np.array(self.evaluate.having({**state, **duals})(formula), np.float64)
        return found

    def outcome(self, status: str) -> Outcome:
        """Ends the solve. Fields are freed as they are copied out, so that the copies add little to the peak memory."""
        last = self._as_written(self.last) if self.saddle.lifted else self.last
        plan, workspace = self.session.plan, self.session.workspace
        workspace.keep_only([field for blocks in plan.state for block in blocks for field in block.fields])
        unknowns = self.session.unknowns()
        workspace.keep_only([field for blocks in plan.duals for block in blocks for field in block.fields])
        warm = self.warm_state() | {name: value for name, value in unknowns.items() if name.startswith("#")}
        bound = None if status in ("infeasible", "unbounded") else self.bound
        return Outcome(
            status, unknowns, last.energy, bound, last.violation, self._multipliers(unknowns | warm), duals=warm
        )


def solve_convex(energy: Energy, evaluate: Evaluator, options: Options, monitor: Monitor) -> Outcome:
    solver = ConvexSolver(energy, evaluate, options, monitor)
    if solver.infeasible:
        guess = {name: np.array(value) for name, value in solver.survey.start.items()}
        at_guess = evaluate.having(guess)
        written = at_guess.number(energy.objective), None, violation(energy, at_guess)
        return Outcome("infeasible", guess, *written, reason=solver.infeasible)
    with solver:
        return solver.outcome(solver.converge(options.tol))
