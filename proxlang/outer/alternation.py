"""`relax u by alternation(...)`: block coordinate descent. In each round, for each block b in turn,

    u_b <- argmin of E(u_1, ..., u_b, ..., u_n) with the other blocks held

by the pipeline, from where the last round left it. It ends when a round no longer lowers the energy.
"""

from __future__ import annotations

import math
from dataclasses import replace

from proxlang.graph.axes import Array
from proxlang.graph.energy import Energy
from proxlang.graph.evaluate import Evaluator
from proxlang.kernel.form import Step
from proxlang.outer.blocks import Blocks
from proxlang.pipeline import Pipeline
from proxlang.reduce.base import Values
from proxlang.reduce.hold import Hold
from proxlang.rounding.nearest import inside
from proxlang.run.checkpoint import State, named_state, restore_named
from proxlang.run.gap import Yardstick
from proxlang.run.loop import Engine, Standing, run
from proxlang.run.monitor import Monitor
from proxlang.run.options import Options
from proxlang.run.result import Outcome
from proxlang.run.strategy import Strategy, strategy
from proxlang.run.written import broken

# The iterations of a block. At first its problem is about to change anyway. One that was cut short proves nothing by
# standing still, so it then gets far more.
FIRST_PATIENCE, GROWTH, GROWTH_AT_REST = 100, 1.25, 8


def _block(blocks: Blocks, names: list[str], values: Values, options: Options) -> tuple[Hold, Pipeline]:
    """Each turn has a pipeline of its own: the other blocks decide where this one is curved, and so its method."""
    hold = Hold(blocks.chain.energy, blocks.chain.evaluate, {k: u for k, u in values.items() if k not in names})
    return hold, Pipeline(
        hold.energy, hold.evaluate, replace(options, start=hold.forward({**(options.start or {}), **values}))
    )


@strategy
class Alternation(Strategy):
    name = "alternation"
    priority = 40
    resumes = True

    def __init__(self, energy: Energy, evaluate: Evaluator, options: Options) -> None:
        super().__init__(energy, evaluate, options)
        self.blocks = Blocks(energy, evaluate)
        self._first = [
            _block(self.blocks, names, self.blocks.start(options.start), options) for names in self.blocks.names
        ]

    def explain(self) -> str:
        head = "Alternation: each block is solved in turn, until a round no longer lowers the energy"
        blocks = (f"{hold.explain()}\n{pipeline.explain()}" for hold, pipeline in self._first)
        return "\n".join([*self.blocks.chain.explain(), head, *blocks])

    def kernels(self) -> list[Step]:
        return [step for _, pipeline in self._first for step in pipeline.strategy.kernels()]

    def solve(self, monitor: Monitor) -> Outcome:
        rounds = Rounds(self.blocks, self.options, monitor, self.checkpoint.take())

        def keep(now: bool) -> None:
            if rounds.is_whole:
                self.checkpoint.keep(lambda: named_state(rounds, Rounds.FORMAT), now)

        status = run(rounds, monitor, self.options.tol, keep=keep)
        outcome = replace(self.blocks.outcome(status, rounds.values, rounds.stuck), multipliers=rounds.multipliers)
        return replace(outcome, reason=rounds.stuck) if rounds.failure else outcome


class Rounds(Engine):
    FORMAT = {
        name: name for name in ("values", "duals", "wide", "multipliers", "energies", "patience", "error", "stuck")
    }

    def __init__(self, blocks: Blocks, options: Options, monitor: Monitor, saved: State | None) -> None:
        self._blocks, self._options, self._monitor = blocks, options, monitor
        self.values = blocks.start(options.start)
        self.duals: dict[str, dict[str, Array]] = {}  # by the first unknown of each block
        self.wide: list[str] = []  # the blocks in which float32 has run out
        self.multipliers: dict[str, Array] = {}
        self.energies: list[float] = []  # after each round, before rounding
        self.patience, self.error = float(FIRST_PATIENCE), math.inf
        self.stuck = ""  # which block has failed in the last round, and how
        self.failure: str | None = None
        self.is_whole = True
        restore_named(self, self.FORMAT, saved or {})

    def plan(self, most: int) -> int:
        """A resumed run may have ended already."""
        return 0 if self.error <= self._options.tol or (self.energies and self._monitor.stop) else 1

    def advance(self, count: int, last: bool) -> int:
        turns: list[Outcome] = []
        self.stuck, self.error, self.is_whole = "", math.inf, False
        for names in self._blocks.names:
            turns += filter(None, [self._turn(names)])
            if self.failure or self._monitor.stop:
                return 0
        self.is_whole, tol, energy = True, self._options.tol, turns[-1].energy if turns else math.inf
        self.energies.append(energy)
        if self.energies[-2:] == [math.inf] * 2:
            self.error = 0.0
        elif len(self.energies) > 1:
            # A block takes what it cannot change for a part of its floor. The whole has fallen by at least as much as
            # these rounds have gained.
            floor = min([energy - (self.energies[0] - energy), *(turn.yardstick.floor for turn in turns)])
            yardstick = Yardstick(floor, rounding=max((turn.yardstick.rounding for turn in turns), default=0.0))
            self.error = yardstick.error(self.energies[-2] - energy, energy, tol)
        if any(turn.status != "converged" for turn in turns):
            self.patience *= GROWTH_AT_REST if self.error <= tol else GROWTH
            self.error = math.inf if self.error <= tol else self.error
        return 0

    def measure(self) -> Standing:
        return Standing(self._blocks.outcome("", self.values).energy, None, self.error, self.failure)

    def _solved(self, names: list[str]) -> Outcome:
        options = replace(self._options, dtype="float64") if names[0] in self.wide else self._options
        _, pipeline = _block(self._blocks, names, self.values, replace(options, start=self.duals.get(names[0])))
        with self._monitor.inner(self.patience):
            return pipeline.solve(self._monitor)

    def _turn(self, names: list[str]) -> Outcome | None:
        """A block that fails may do so only for the present values of the others, so that proves nothing yet."""
        blocks, turn = self._blocks, self._solved(names)
        evaluate, how = blocks.chain.evaluate, f"the problem in {', '.join(names)} is {turn.status}"
        if turn.status in ("infeasible", "unbounded"):
            nearest = blocks.projected(self.values, self._options, self._monitor)
            if nearest.status == "infeasible":
                self.failure = nearest.status
                self.stuck = f"{how}, and no point meets the constraints" + f": {nearest.reason}" * bool(nearest.reason)
                return None
            point = blocks.outcome("", nearest.values).values
            self.values = {name: point[name] for name in self.values}
            turn = self._solved(names)
        if turn.status in ("infeasible", "unbounded", "diverged"):
            self.stuck = f"the problem in {', '.join(names)} is {turn.status} with the other unknowns held"
            held = replace(
                blocks.written,
                constraints=tuple(c for c in blocks.written.constraints if c.excess.unknowns.isdisjoint(names)),
            )
            if turn.status != "infeasible" and not broken(held, evaluate.having(self.values), self._options.tol):
                self.failure = turn.status
            return None
        self.values |= {name: inside(blocks.written.variable(name), turn.values[name], evaluate) for name in names}
        self.duals[names[0]] = dict(turn.duals)
        self.multipliers |= turn.multipliers
        if turn.values[names[0]].dtype == "float64" and names[0] not in self.wide:
            self.wide.append(names[0])
        return turn
