"""Solves a convex energy: iterate, test, adapt, and go over to float64 if float32 runs out."""

from __future__ import annotations

import functools
import math
from collections.abc import Callable, Mapping
from dataclasses import dataclass, replace
from types import TracebackType

import numpy as np

from proxlang.engines.saddle.balance import Scales
from proxlang.engines.saddle.certificate import certificate
from proxlang.engines.saddle.choice import METHODS, choose_method
from proxlang.engines.saddle.iteration import settling
from proxlang.engines.saddle.measure import Gauge, Measure
from proxlang.engines.saddle.plan import plan_for
from proxlang.engines.saddle.session import OutOfRange, Session
from proxlang.engines.saddle.stepsizes import step_sizes
from proxlang.engines.saddle.survey import check_data, survey
from proxlang.engines.saddle.verdict import Verdict
from proxlang.errors import InputError
from proxlang.graph.axes import Array
from proxlang.graph.energy import Energy
from proxlang.graph.evaluate import Evaluator
from proxlang.kernel.expr import Field
from proxlang.kernel.form import Step
from proxlang.run.checkpoint import Checkpoint, State, field_state, restore_fields
from proxlang.run.monitor import Monitor
from proxlang.run.options import Options
from proxlang.run.result import Outcome
from proxlang.run.written import violation
from proxlang.split.explain import describe
from proxlang.split.splitter import split

SINGLE_TOLERANCE = 1e-6  # float32 seldom certifies less
MOST_ANCHORED = 1 << 26  # restarts keep a second copy of the state, which is not taken unasked beyond this size
Keep = Callable[[bool], None]  # offers a checkpoint; told whether the run is about to end


@dataclass
class Leg:
    """One call of `converge`."""

    verdict: Verdict
    first: int  # the iterations before it
    changed_at: int = 0  # when the method or the precision last changed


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
        self._pending = np.zeros((0, 1))  # the schedule up to the next stopping test
        self._saved: State | None = None
        self._leg: Leg | None = None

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
        if self._saved:
            self._restore(self._saved)
        else:
            self._open(self.first_dtype, {**self.survey.start, **(self.options.start or {})})
        self._saved = None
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

    def _other_fields(self) -> list[Field]:
        blocks = {field for blocks in self.session.plan.state for block in blocks for field in block.fields}
        return [field for field in self.method.carried if field not in blocks]

    def state(self) -> State:
        """All that a checkpoint needs to go on as if nothing had happened."""
        session, leg = self.session, self._leg
        return {
            "method": self.method_name,
            "dtype": session.plan.dtype,
            "blocks": {name: functools.partial(session.get, block) for name, block in session.blocks.items()},
            "fields": field_state(session.workspace, self._other_fields()),
            "scales": self.scales.logarithms,
            "numbers": self.method.numbers(),
            "sizes": self.gauge.first_sizes,
            "pending": self._pending,
            "leg": leg and {"first": leg.first, "changed_at": leg.changed_at, "verdict": leg.verdict.state()},
        }

    def resume(self, saved: State | None) -> None:
        """Call it before `with`. The next `converge` then goes on with the one that was saved."""
        self._saved = saved

    def _restore(self, saved: State) -> None:
        options = self.options
        self.method_name = options.method or saved["method"]
        dtype = options.dtype or max(self.first_dtype, saved["dtype"])
        self._open(dtype, {**saved["blocks"], "#scales": saved["scales"]})
        self.recall(saved)

    def recall(self, saved: State) -> None:
        """What the method and the tests remember. Call it again after replacing the method or an input on resuming."""
        if self.method_name == saved["method"]:
            restore_fields(self.session.workspace, self._other_fields(), saved["fields"], self.session.sizes)
            self.method.restore(saved["numbers"])
            self._pending = saved["pending"][: max(1, self.monitor.iterations_left)]
        self.gauge.first_sizes = dict(saved["sizes"])
        if leg := saved["leg"]:
            self._leg = Leg(self._verdict(self.options.tol), leg["first"], leg["changed_at"])
            self._leg.verdict.restore(leg["verdict"])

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
        self._plan_stretch(count)
        self._run_stretch(None)

    def _plan_stretch(self, count: int) -> None:
        self._pending = self.method.rows(max(1, min(count, self.monitor.iterations_left)))

    def _run_stretch(self, keep: Keep | None) -> bool:
        """Returns whether it ran to its end. If not, the checkpoint holds the state from before the last step."""
        monitor, stop = self.monitor, None
        while len(rows := self._pending):
            stop = monitor.stop
            if keep:
                keep(bool(stop))
            count = 1 if stop else self._batch
            batch, self._pending = rows[:count], rows[:0] if stop else rows[count:]
            started = monitor.seconds
            self.method.run(batch if len(self._pending) else settling(batch))
            self._batch = monitor.next_batch(len(batch), started)
            monitor.iterations += len(batch)
            monitor.beat()
            if not len(self._pending):
                self.method.settle()
        return not stop

    def _as_written(self, measure: Measure) -> Measure:
        """With auxiliary unknowns, the kernels see only a stand-in for the energy."""
        evaluate = self.evaluate.having(self.session.unknowns())
        return replace(
            measure, energy=evaluate.number(self.energy.objective), violation=violation(self.energy, evaluate)
        )

    def _may_restart(self) -> bool:
        entries = sum(
            math.prod(self.evaluate.sizes.whole(b.axes)) for blocks in self.session.plan.state for b in blocks
        )
        plain = type(self.method) in (METHODS["primal-dual"], METHODS["accelerated"])
        return self.options.method is None and plain and entries <= MOST_ANCHORED

    def _verdict(self, tol: float) -> Verdict:
        return Verdict(tol, self.gauge.at_zero(), bool(self.energy.objective.unknowns))

    def converge(self, tol: float, limit: float = math.inf, report: bool = True, keep: Keep | None = None) -> str:
        """Iterates until the error is at most `tol`, or `limit` times. Sets `last` and `bound`; returns the status."""
        resumed = self._leg is not None
        self._leg = leg = self._leg or Leg(self._verdict(tol), self.monitor.iterations)
        while True:
            if not resumed:
                left = limit - (self.monitor.iterations - leg.first)
                self._plan_stretch(int(min(leg.verdict.next_stretch(self.method.spacing), left)))
            resumed, is_whole = False, self._run_stretch(keep)
            if status := self._test(leg, limit, report):
                if keep and is_whole:
                    keep(True)
                self._leg = None
                return status

    def _test(self, leg: Leg, limit: float, report: bool) -> str | None:
        """The status if the run ends here; otherwise it adapts the method."""
        verdict, tol = leg.verdict, leg.verdict.tol
        done, self.last = self.monitor.iterations - leg.first, self.gauge.measure()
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
            self.method_name, leg.changed_at = "restarted", done
            self.method = METHODS[self.method_name](self.session, self.scales)
        elif can_widen and (broken or verdict.stalled(leg.changed_at)):
            self._widen(keep=not broken)
            leg.changed_at = done
        else:
            self.method.observe(done, error, self.last)
        return None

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


def solve_convex(
    energy: Energy, evaluate: Evaluator, options: Options, monitor: Monitor, checkpoint: Checkpoint | None = None
) -> Outcome:
    solver = ConvexSolver(energy, evaluate, options, monitor)
    if solver.infeasible:
        guess = {name: np.array(value) for name, value in solver.survey.start.items()}
        at_guess = evaluate.having(guess)
        written = at_guess.number(energy.objective), None, violation(energy, at_guess)
        return Outcome("infeasible", guess, *written, reason=solver.infeasible)
    checkpoint = checkpoint or Checkpoint()
    solver.resume(checkpoint.take())
    with solver:
        return solver.outcome(solver.converge(options.tol, keep=functools.partial(checkpoint.keep, solver.state)))
