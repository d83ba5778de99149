"""`relax a, b by descent(start = ...)`: the prox-linear method, damped as by Levenberg and Marquardt.

    v <- argmin of the convex model at u, plus  damping * |energy| * mean of ((v - u) / scale)^2
    u <- u + t (v - u),  for the first t of 1, 1/2, 1/4 at which the energy as written falls

The damping shrinks after a step that gains what the model promised, and grows after a poor one. The run ends when the
model promises less than the tolerance, or when no step, however short, lowers the energy.
"""

from __future__ import annotations

import math
from dataclasses import replace

import numpy as np

from proxlang.errors import InputError, ProxError
from proxlang.graph import ops
from proxlang.graph.axes import Array
from proxlang.graph.energy import Energy, Variable
from proxlang.graph.evaluate import Evaluator
from proxlang.graph.node import Node
from proxlang.kernel.form import Step
from proxlang.outer.blocks import Blocks
from proxlang.outer.descent.model import ProxLinear
from proxlang.outer.entropy.dc import STEEP_FALL, falls_without_end
from proxlang.pipeline import Convex, Pipeline
from proxlang.reduce.base import Values
from proxlang.reduce.linearise import summands
from proxlang.rounding.nearest import inside
from proxlang.run.checkpoint import named_state, restore_named
from proxlang.run.gap import Yardstick
from proxlang.run.loop import Engine, Standing, run
from proxlang.run.monitor import Monitor
from proxlang.run.options import Options
from proxlang.run.result import Outcome
from proxlang.run.strategy import Strategy, strategy
from proxlang.run.written import broken

# At a damping of 1, moving an unknown by its scale costs the whole energy. Below the least, the model's own gap closes
# slowly; at the most, a step is lost in float64.
FIRST_DAMPING, LEAST_DAMPING, MOST_DAMPING = 0.1, 1e-3, 1e14
GOOD_STEP, POOR_STEP, DAMPING_FACTOR = 0.5, 0.1, 4  # shares of the promised gain, as usual for trust regions
STEP_LENGTHS = (1, 0.5, 0.25)  # each costs a sum of the energy, which is far less than another solve
FIRST_PATIENCE, GROWTH, GROWTH_AT_REST = 60, 1.25, 4  # the iterations for a model, as for a block of an alternation


@strategy
class Descent(Strategy, Engine):
    name = "descent"
    priority = 45
    resumes = True
    FORMAT = {
        n: f"_{n}" for n in ("point", "duals", "scales", "energies", "damping", "patience", "error", "multipliers")
    }

    def __init__(self, energy: Energy, evaluate: Evaluator, options: Options) -> None:
        # A model is only as strongly convex as its damping, which is too little for an accelerated method.
        super().__init__(energy, evaluate, replace(options, method=options.method or "restarted"))
        for variable in (variable for variable in energy.variables if variable.domain.discrete):
            raise variable.node.error(f"{variable.name} is discrete, and descent takes continuous unknowns only")
        self._blocks, self._model = Blocks(energy, evaluate, [self.name]), ProxLinear(energy, evaluate, self._is_convex)
        self._constant = evaluate.number(ops.add(*(part for part in summands(energy.objective) if not part.unknowns)))
        self._point = {name: np.array(u, np.float64) for name, u in self._blocks.start(options.start).items()}
        self._scales = {variable.name: self._scale(variable) for variable in energy.variables}
        self._duals, self._multipliers = dict[str, Array](), dict[str, Array]()
        self._energies = [evaluate.having(self._point).number(energy.objective)]  # at the start, and after each step
        self._damping, self._patience, self._error, self._failure = FIRST_DAMPING, float(FIRST_PATIENCE), math.inf, ""
        self._first = self._pipeline()

    def _is_convex(self, term: Node) -> bool:
        try:
            return bool(Convex(replace(self.energy, objective=term), self.evaluate, self.options))
        except ProxError:
            return False

    def _scale(self, variable: Variable) -> float:
        """A rough one will do, since the damping adapts."""
        start, width = (
            self._point[variable.name],
            self.evaluate.most(ops.sub(variable.domain.high, variable.domain.low)),
        )
        return float(np.ptp(start) or np.abs(start).max() or (width if 0 < width < math.inf else 1.0))

    def _pipeline(self) -> Pipeline:
        size = abs(self._energies[-1] - self._constant)
        size = self._damping * (size if 0 < size < math.inf else 1.0)
        damping = {name: size / (u.size * self._scales[name] ** 2) for name, u in self._point.items()}
        options = replace(self.options, start={**self._duals, **self._point})
        return Pipeline(self._model.energy, self._model.at(self._point, damping), options)

    def explain(self) -> str:
        head = "Descent: each step solves this model, and is taken only if the energy as written falls"
        return "\n".join([self._model.explain(), head, self._first.explain()])

    def kernels(self) -> list[Step]:
        return self._first.strategy.kernels()

    def solve(self, monitor: Monitor) -> Outcome:
        self._monitor, self._is_whole, saved = monitor, True, self.checkpoint.take()
        if saved:
            restore_named(self, self.FORMAT, saved)
        elif broken(self.energy, self.evaluate.having(self._point), 0.0):
            nearest = self._blocks.projected(self._point, self.options, monitor)
            self._point = {name: np.array(nearest.values[name], np.float64) for name in self._point}
            if nearest.status != "converged":
                return replace(self._blocks.outcome(nearest.status, self._point), reason=nearest.reason)
            self._energies = [self.evaluate.having(self._point).number(self.energy.objective)]
        if not math.isfinite(self._energies[0]):
            message = f"the energy is {self._energies[0]} at the start; give another with descent(start = ...)"
            raise InputError(str(self.energy.relaxations[0].span.error(message)))

        def keep(now: bool) -> None:
            if self._is_whole:
                self.checkpoint.keep(lambda: named_state(self, self.FORMAT), now)

        status = run(self, monitor, self.options.tol, keep=keep)
        return replace(self._blocks.outcome(status, self._point), multipliers=self._multipliers)

    def plan(self, most: int) -> int:
        """A resumed run may have ended already."""
        return 0 if self._error <= self.options.tol or (self._monitor.history and self._monitor.stop) else 1

    def advance(self, count: int, last: bool) -> int:
        pipeline, before, tol = self._pipeline(), self._energies[-1], self.options.tol
        with self._monitor.inner(self._patience):
            solved = pipeline.solve(self._monitor)
        self._is_whole, self._duals, self._multipliers = (
            not self._monitor.stop,
            dict(solved.duals),
            dict(solved.multipliers),
        )
        at_point = pipeline.chain.evaluate.having(self._point).number(self._model.energy.objective)
        promised, length = at_point - solved.energy, self._step_towards(solved.values)
        gained, energy = before - self._energies[-1], self._energies[-1]
        # The height above the floor is at least the model's, and at least what the steps have gained.
        height = max(at_point - solved.yardstick.floor, self._energies[0] - energy)
        yardstick = Yardstick(energy - height, rounding=solved.yardstick.rounding)
        self._error = yardstick.error(max(promised * max(self._damping, 1), gained), energy, tol)
        if solved.status != "converged":
            is_at_rest = self._error <= tol or promised <= 0
            self._patience *= (
                GROWTH_AT_REST
                if is_at_rest or broken(self.energy, self.evaluate.having(solved.values), tol)
                else GROWTH
            )
            if is_at_rest:
                self._error = math.inf
                return 0
        if length == 1 and gained > GOOD_STEP * promised:
            self._damping = max(self._damping / DAMPING_FACTOR, LEAST_DAMPING)
        elif length < 1 or gained < POOR_STEP * promised:
            self._damping *= DAMPING_FACTOR if length else DAMPING_FACTOR**3
        if self._damping > MOST_DAMPING:
            self._error, self._failure = 0.0, "" if solved.status == "converged" else "diverged"
        if gained > STEEP_FALL * abs(energy) and energy < self._constant:
            self._failure = "unbounded" * falls_without_end(self.energy, self.evaluate, self._point)
        return 0

    def _step_towards(self, target: Values) -> float:
        """Returns the share of the way that it went."""
        for length in STEP_LENGTHS:
            point = {name: u + length * (target[name] - u) for name, u in self._point.items()}
            point = {v.name: inside(v, np.asarray(point[v.name]), self.evaluate) for v in self.energy.variables}
            at_point = self.evaluate.having(point)
            energy = at_point.number(self.energy.objective)
            if -math.inf < energy < self._energies[-1] and not broken(self.energy, at_point, self.options.tol):
                self._point, self._energies = point, [self._energies[0], energy]
                return length
        return 0.0

    def measure(self) -> Standing:
        return Standing(self._energies[-1], None, self._error, self._failure or None)
