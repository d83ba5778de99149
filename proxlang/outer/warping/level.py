"""The solvers on one level of the pyramid, and the steps that a warp is made of."""

from __future__ import annotations

import contextlib
import math
from collections.abc import Iterator, Sequence
from dataclasses import fields, replace

import numpy as np

from proxlang.engines.saddle.convex import ConvexSolver
from proxlang.engines.saddle.measure import Measure
from proxlang.engines.saddle.plan import plan_for
from proxlang.engines.saddle.survey import check_data
from proxlang.graph.axes import Array
from proxlang.graph.evaluate import Evaluator
from proxlang.kernel.form import Step
from proxlang.outer.alternation.blocks import Values, inside
from proxlang.outer.warping.linearised import Linearised, name_of
from proxlang.outer.warping.settings import METHODS, Settings
from proxlang.outer.warping.warp import Warp, live_slot, warp_steps
from proxlang.run.checkpoint import State
from proxlang.run.monitor import Monitor

# With no stopping test to go by, a method balances its steps by the distances travelled alone.
_UNTESTED = Measure(*[math.nan] * len(fields(Measure)))


class Level:
    """One solver for each block. It allocates and compiles only when it is `opened`."""

    def __init__(
        self,
        model: Linearised,
        settings: Settings,
        evaluate: Evaluator,
        start: Values,
        warm: Sequence[Values],
        monitor: Monitor,
    ) -> None:
        """`start` holds the unknowns, and `warm` the duals and step scales of each block."""
        self._model, self._settings, self._monitor, self._evaluate = model, settings, monitor, evaluate
        start, self.solvers = self._feasible(start), list[ConvexSolver]()
        for energy, own in zip(model.blocks, warm, strict=True):
            solver = ConvexSolver(
                energy, evaluate.having(start), replace(settings.options, start={**start, **own}), monitor
            )
            solver.method_name = solver.method_name if solver.method_name in METHODS else METHODS[0]
            solver.options = replace(solver.options, method=solver.method_name)  # no handing over to another
            self.solvers.append(solver)
        self._warped, *self._others = self.solvers
        self._first_iteration = monitor.iterations
        self.error = math.inf  # of the latest measured stretch of iterations
        self.warps = 0

    def state(self) -> State:
        solvers = [solver.state() for solver in self.solvers]
        return {"first": self._first_iteration, "error": self.error, "warps": self.warps, "solvers": solvers}

    def resume(self, saved: State) -> None:
        """Call it before `opened`."""
        self._first_iteration, self.error, self.warps = saved["first"], saved["error"], saved["warps"]
        for solver, own in zip(self.solvers, saved["solvers"], strict=True):
            solver.resume(own)

    def _feasible(self, values: Values) -> dict[str, Array]:
        """Rounding may leave a bound by a last bit, and a weight such as `1 - u` must not turn negative."""
        variables = (variable for energy in self._model.blocks for variable in energy.variables)
        return {v.name: inside(v, values[v.name], self._evaluate) for v in variables}

    def _planned(self) -> Warp:
        solver = self._warped
        return warp_steps(
            plan_for(solver.saddle, solver.first_dtype), self._model, solver.method_name, self._settings.median
        )

    def explain(self) -> str:
        lines = []
        for solver in self.solvers:
            names = ", ".join(variable.name for variable in solver.energy.variables)
            lines += [f"Block {names}"] * bool(self._others) + [solver.explain()]
        if self._others:
            lines.append("On the host, in NumPy: the data that each block takes from the others after a warp")
        if self._planned().refill is None:
            lines.append("On the host, in NumPy: the offsets and weights that follow from each warp")
        return "\n".join(lines)

    def kernels(self) -> list[Step]:
        warp = self._planned()
        iterations = (step for solver in self.solvers for step in solver.kernels())
        return [*warp.sample, *(warp.refill or ()), *iterations, *warp.median]

    @contextlib.contextmanager
    def opened(self) -> Iterator[None]:
        with contextlib.ExitStack() as stack:
            for solver in self.solvers:
                stack.enter_context(solver)
            session = self._warped.session
            with self._monitor.compiling():
                self._warp = warp_steps(session.plan, self._model, self._warped.method_name, self._settings.median)
            # Binding a program uploads its data, which must not overwrite what a warp has computed.
            for steps in filter(None, (self._warp.sample, self._warp.refill, self._warp.median)):
                session.program(steps)
            yield

    def unknowns(self) -> dict[str, Array]:
        return self._feasible({name: u for solver in self.solvers for name, u in solver.session.unknowns().items()})

    def _sampled(self, slopes_too: bool) -> dict[str, Array]:
        session = self._warped.session
        session.run(self._warp.sample)
        nodes = self._model.live if slopes_too else [sample.value for sample in self._model.samples]
        return {name_of(node): session.get(live_slot(session.plan, node).block, planar=True) for node in nodes}

    def energy(self) -> float:
        """Of this level's discretisation, with cubic samples."""
        return self._evaluate.having(self.unknowns() | self._sampled(False)).number(self._model.objective)

    def _update(self, solver: ConvexSolver, on_host: bool = False) -> None:
        """Gives a block the data that follows from the present values of all unknowns."""
        is_warped, inputs = solver is self._warped, dict[str, Array]()
        on_device = is_warped and not on_host and self._warp.refill is not None
        if self._others:
            own = solver.session.plan.primals
            inputs |= {name: value for name, value in self.unknowns().items() if name not in own}
        if not on_device:
            inputs |= self._sampled(slopes_too=is_warped)
        if inputs:
            solver.rebind(inputs)
            check_data(solver.saddle, solver.evaluate)
        if on_device:
            solver.session.run(self._warp.sample)
            solver.session.run(self._warp.refill or ())
            solver.scales.set(solver.scales.logarithms)

    def _watched(self, solver: ConvexSolver) -> list[Array]:
        """Positions are in pixels, whatever the units of the unknowns in them."""
        values = solver.session.unknowns()
        if solver is not self._warped:
            return list(values.values())
        evaluate = self._evaluate.having(values)
        return [evaluate(node) for node in self._model.motions]

    def _iterate(self, solver: ConvexSolver, measured: bool) -> None:
        monitor, first = self._monitor, self._monitor.iterations
        before = self._watched(solver) if measured else []
        solver.advance(self._settings.iterations)
        if measured:
            moves = [np.abs(new - old).mean() for old, new in zip(before, self._watched(solver), strict=True)]
            self.error = float(np.max(moves)) / (monitor.iterations - first)
        solver.method.observe(monitor.iterations - self._first_iteration, math.inf, _UNTESTED)

    def warp(self, measured: bool) -> None:
        """Linearises, iterates and filters; then each other block has its turn."""
        self.warps += 1
        for solver in self.solvers:
            self._update(solver)
            self._iterate(solver, measured and solver is self._warped)
            if self._monitor.stop:
                return
            if solver is self._warped:
                solver.session.run(self._warp.median)

    def _settle(self, solver: ConvexSolver) -> str:
        monitor, tol, constrained = self._monitor, self._settings.options.tol, is_constrained(solver)
        self._update(solver, on_host=constrained)  # the solver's own test reads data that only the host fills
        while True:
            self._iterate(solver, measured=True)
            if constrained and self.error <= tol:
                if monitor.stop:
                    return monitor.stop
                solver.converge(tol, limit=1, report=False)
                self.error = max(self.error, solver.last.infeasibility)
            if not math.isfinite(self.error):
                return "diverged"
            if status := "converged" if self.error <= tol else monitor.stop:
                return status

    def settle(self) -> str:
        """The last warp, in which each block runs on to the tolerance. Returns the status."""
        for solver in self.solvers:
            if (status := self._monitor.stop or self._settle(solver)) != "converged":
                return status
        return "converged"


def is_constrained(solver: ConvexSolver) -> bool:
    """Whether an iterate may be infeasible. Small steps then prove too little."""
    return any(term.atom.describe().is_set for term in solver.saddle.duals)
