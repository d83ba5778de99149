"""`relax u by alternation(...)`: for energies that are convex in each block of unknowns while the others are held."""

from __future__ import annotations

import math
from dataclasses import replace

from proxlang.graph.energy import Energy
from proxlang.graph.evaluate import Evaluator
from proxlang.kernel.form import Step
from proxlang.relax.alternation.blocks import Block, Blocks, Values, inside
from proxlang.relax.base import Strategy, strategy
from proxlang.solve.convex import ConvexSolver
from proxlang.solve.monitor import Monitor
from proxlang.solve.options import Options
from proxlang.solve.result import Outcome

FIRST_PATIENCE = 100  # iterations of a block in the first round: its problem is about to change anyway


@strategy
class Alternation(Strategy):
    name = "alternation"
    priority = 40

    def __init__(self, energy: Energy, evaluate: Evaluator, options: Options) -> None:
        super().__init__(energy, evaluate, options)
        self.blocks = Blocks(energy, evaluate)
        self._solvers()

    def _solvers(self) -> list[ConvexSolver]:
        at_start = self.evaluate.having(self.blocks.start(self.options.start))
        return [ConvexSolver(block.energy, at_start, self.options, Monitor(self.options)) for block in self.blocks]

    def explain(self) -> str:
        lines = [
            "Alternation: each block is solved in turn with the others held, until a round no longer lowers the",
            "  energy. The result is the best for each block alone, so it has no lower bound.",
        ]
        for block, solver in zip(self.blocks, self._solvers(), strict=True):
            lines += [f"Block {', '.join(block.names)}", solver.explain()]
        return "\n".join(lines)

    def kernels(self) -> list[Step]:
        return [step for solver in self._solvers() for step in solver.kernels()]

    def solve(self, monitor: Monitor) -> Outcome:
        values, tol = self.blocks.start(self.options.start), self.options.tol
        steps: dict[Block, Outcome] = {}
        energies, patience, status = list[float](), float(FIRST_PATIENCE), None
        while status is None:
            for block in self.blocks:
                steps[block] = step = self._step(block, values, steps.get(block), patience, monitor)
                if step.status in ("infeasible", "unbounded", "diverged"):
                    held = f"the problem in {', '.join(block.names)} is {step.status} with the other unknowns held"
                    reason = "" if step.status == "diverged" else held + (f": {step.reason}" if step.reason else "")
                    return replace(self.blocks.outcome(step.status, values), reason=reason)
                values |= {v.name: inside(v, step.values[v.name], self.evaluate) for v in block.energy.variables}
                if status := monitor.stop:
                    break
            energies.append(step.energy)
            error = _progress(energies, tol)
            if any(own.status != "converged" for own in steps.values()):
                # A block that was cut short proves nothing by standing still; it gets more time.
                patience, error = (8 * patience, math.inf) if error <= tol else (1.25 * patience, error)
            monitor.report(step.energy, None, error)
            status = status or ("converged" if error <= tol else monitor.stop)
        multipliers = {name: value for own in steps.values() for name, value in own.multipliers.items()}
        return replace(self.blocks.outcome(status, values), multipliers=multipliers)

    def _step(self, block: Block, values: Values, last: Outcome | None, patience: float, monitor: Monitor) -> Outcome:
        """Each step has a solver of its own: the other blocks decide where this one is curved, and so its method."""
        options = replace(self.options, start={**(last.duals if last else {}), **values})
        if last and last.values[block.names[0]].dtype == "float64":
            options = replace(options, dtype="float64")  # float32 has run out before
        solver = ConvexSolver(block.energy, self.evaluate.having(values), options, monitor)
        if solver.infeasible:
            return Outcome("infeasible", values, math.inf, reason=solver.infeasible)
        with solver:
            return solver.outcome(solver.converge(options.tol, int(patience), report=False))


def _progress(energies: list[float], tol: float) -> float:
    """The relative change in the last round. Towards an energy of zero, the first one is the yardstick."""
    if len(energies) < 2:
        return math.inf
    change = abs(energies[-2] - energies[-1])
    return change / max(abs(energies[-1]), tol * abs(energies[0]), math.ulp(0.0))
