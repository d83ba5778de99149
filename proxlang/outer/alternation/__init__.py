"""`relax u by alternation(...)`: for energies that are convex in each block of unknowns while the others are held."""

from __future__ import annotations

import math
from dataclasses import dataclass, field, replace

from proxlang.engines.saddle.convex import ConvexSolver
from proxlang.graph.axes import Array
from proxlang.graph.energy import Energy
from proxlang.graph.evaluate import Evaluator
from proxlang.kernel.form import Step
from proxlang.outer.alternation.blocks import Block, Blocks, inside
from proxlang.run.monitor import Monitor
from proxlang.run.options import Options
from proxlang.run.result import Outcome
from proxlang.run.strategy import Strategy, strategy

FIRST_PATIENCE = 100  # iterations of a block in the first round: its problem is about to change anyway


@dataclass
class Rounds:
    """All that one round hands to the next."""

    values: dict[str, Array]
    duals: dict[str, dict[str, Array]] = field(default_factory=dict)  # by the first unknown of each block
    wide: list[str] = field(default_factory=list)  # the blocks in which float32 has run out
    multipliers: dict[str, Array] = field(default_factory=dict)
    energies: list[float] = field(default_factory=list)
    patience: float = FIRST_PATIENCE
    error: float = math.inf


@strategy
class Alternation(Strategy):
    name = "alternation"
    priority = 40
    resumes = True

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
        saved, tol = self.checkpoint.take(), self.options.tol
        rounds = Rounds(**saved) if saved else Rounds(self.blocks.start(self.options.start))
        status = "converged" if rounds.error <= tol else None
        while status is None:
            all_converged = True
            for block in self.blocks:
                step = self._step(block, rounds, monitor)
                if step.status in ("infeasible", "unbounded", "diverged"):
                    held = f"the problem in {', '.join(block.names)} is {step.status} with the other unknowns held"
                    reason = "" if step.status == "diverged" else held + (f": {step.reason}" if step.reason else "")
                    return replace(self.blocks.outcome(step.status, rounds.values), reason=reason)
                self._note(block, step, rounds)
                all_converged &= step.status == "converged"
                if status := monitor.stop:
                    break
            rounds.energies.append(step.energy)
            rounds.error = _progress(rounds.energies, tol)
            if not all_converged:
                # A block that was cut short proves nothing by standing still; it gets more time.
                stands_still = rounds.error <= tol
                rounds.patience *= 8 if stands_still else 1.25
                rounds.error = math.inf if stands_still else rounds.error
            monitor.report(step.energy, None, rounds.error)
            if status is None:  # the round is whole
                status = "converged" if rounds.error <= tol else monitor.stop
                self.checkpoint.keep(lambda: vars(rounds), now=bool(status))
        return replace(self.blocks.outcome(status, rounds.values), multipliers=rounds.multipliers)

    def _step(self, block: Block, rounds: Rounds, monitor: Monitor) -> Outcome:
        """Each step has a solver of its own: the other blocks decide where this one is curved, and so its method."""
        options = replace(self.options, start={**rounds.duals.get(block.names[0], {}), **rounds.values})
        if block.names[0] in rounds.wide:
            options = replace(options, dtype="float64")
        solver = ConvexSolver(block.energy, self.evaluate.having(rounds.values), options, monitor)
        if solver.infeasible:
            return Outcome("infeasible", rounds.values, math.inf, reason=solver.infeasible)
        with solver:
            return solver.outcome(solver.converge(options.tol, int(rounds.patience), report=False))

    def _note(self, block: Block, step: Outcome, rounds: Rounds) -> None:
        name = block.names[0]
        rounds.values |= {v.name: inside(v, step.values[v.name], self.evaluate) for v in block.energy.variables}
        rounds.duals[name] = dict(step.duals)
        rounds.multipliers |= step.multipliers
        if step.values[name].dtype == "float64" and name not in rounds.wide:
            rounds.wide.append(name)


def _progress(energies: list[float], tol: float) -> float:
    """The relative change in the last round. Towards an energy of zero, the first one is the yardstick."""
    if len(energies) < 2:
        return math.inf
    change = abs(energies[-2] - energies[-1])
    return change / max(abs(energies[-1]), tol * abs(energies[0]), math.ulp(0.0))
