"""`relax vy, vx by warping(...)`: linearises each `sample` at a position that depends on unknowns, coarse to fine."""

from __future__ import annotations

from dataclasses import replace

from proxlang.engines.saddle.session import OutOfRange
from proxlang.errors import InputError
from proxlang.graph.axes import Array
from proxlang.graph.energy import Energy
from proxlang.graph.evaluate import Evaluator
from proxlang.kernel.form import Step
from proxlang.outer.alternation.blocks import Blocks
from proxlang.outer.warping.descent import Descent
from proxlang.outer.warping.level import Level
from proxlang.outer.warping.linearised import Linearised
from proxlang.outer.warping.pyramid import Pyramid
from proxlang.outer.warping.settings import Settings
from proxlang.run.checkpoint import State
from proxlang.run.monitor import Monitor
from proxlang.run.options import Options
from proxlang.run.result import Outcome
from proxlang.run.strategy import Strategy, strategy


@strategy
class Warping(Strategy):
    name = "warping"
    priority = 50
    resumes = True

    def __init__(self, energy: Energy, evaluate: Evaluator, options: Options) -> None:
        super().__init__(energy, evaluate, options)
        first, *more = (line for line in energy.relaxations if line.strategy == self.name)
        if more:
            raise more[0].span.error("a model has one warping line; name all its unknowns there")
        self.blocks = Blocks(energy, evaluate)
        self.model = Linearised(self.blocks, first)
        self.settings = Settings.read(first, self.model, evaluate, options)
        self.pyramid = Pyramid(self.model, evaluate, self.settings.levels)
        self.infeasible = next(filter(None, (solver.infeasible for solver in self._finest().solvers)), None)

    def _finest(self) -> Level:
        """Surveyed, but neither allocated nor compiled."""
        evaluate = self.pyramid.evaluator(0, self.pyramid.finest)
        start, cold = self.blocks.start(self.options.start), [dict[str, Array]() for _ in self.model.blocks]
        return Level(self.model, self.settings, evaluate, start, cold, Monitor(self.options))

    def explain(self) -> str:
        model, settings = self.model, self.settings
        lines = [f"Warping: {self.pyramid.describe()}; {settings.describe()}."]
        lines += [f"  {sample.describe()}" for sample in model.samples]
        lines.append("  Values and slopes are those of cubic interpolation at the present estimate; the slopes are 0")
        lines.append("  where the position is outside. The energy is not convex, so the result has no lower bound.")
        if model.obstacle:
            lines.append(f"  {self._without_pyramid()}.")
        return "\n".join([*lines, self._finest().explain()])

    def kernels(self) -> list[Step]:
        return self._finest().kernels()

    def solve(self, monitor: Monitor) -> Outcome:
        if self.infeasible:
            return replace(self.blocks.outcome("infeasible", self.blocks.start(None)), reason=self.infeasible)
        return self._descend(monitor, self.checkpoint.take())

    def _in(self, dtype: str) -> Warping:
        twin = Warping(self.energy, self.evaluate, replace(self.options, dtype=dtype))
        twin.checkpoint = self.checkpoint
        return twin

    def _descend(self, monitor: Monitor, saved: State | None) -> Outcome:
        if saved and saved["dtype"] and not self.options.dtype:
            return self._in(saved["dtype"])._descend(monitor, saved)
        try:
            outcome = Descent(self.blocks, self.model, self.pyramid, self.settings, monitor).run(self.checkpoint, saved)
        except OutOfRange as error:
            if self.options.dtype:
                raise InputError(f"{error}, which float32 cannot work with; use float64") from None
            return self._in("float64")._descend(monitor, None)
        if self.model.obstacle and not self.settings.levels:
            return replace(outcome, reason=f"{self._without_pyramid()}; write levels = 1 if that is intended")
        return outcome

    def _without_pyramid(self) -> str:
        return (
            f"{self.model.obstacle} ties the model to its grid, so there is no pyramid and only small motion is found"
        )
