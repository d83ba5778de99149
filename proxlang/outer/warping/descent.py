"""Goes from the coarsest level to the finest, and carries the state from each to the next."""

from __future__ import annotations

import functools
from dataclasses import replace

from proxlang.engines.saddle.convex import ConvexSolver, Keep
from proxlang.graph.axes import Array, Axes
from proxlang.graph.node import Node
from proxlang.outer.alternation.blocks import Blocks, Values
from proxlang.outer.warping.level import Level, is_constrained
from proxlang.outer.warping.linearised import Linearised
from proxlang.outer.warping.pyramid import Pyramid
from proxlang.outer.warping.resample import resampled
from proxlang.outer.warping.settings import Settings
from proxlang.run.checkpoint import Checkpoint, State
from proxlang.run.monitor import Monitor
from proxlang.run.result import Outcome


class Descent:
    def __init__(
        self, blocks: Blocks, model: Linearised, pyramid: Pyramid, settings: Settings, monitor: Monitor
    ) -> None:
        self._blocks, self._model, self._pyramid = blocks, model, pyramid
        self._settings, self._monitor = settings, monitor
        self._axes = {variable.name: variable.axes for variable in blocks.hull.variables}
        self._data: list[dict[Node, Array]] = [pyramid.finest]
        self._starts = [blocks.start(settings.options.start)]
        for k in range(1, len(pyramid.sizes)):
            self._data.append({node: self._on(k, value, node.axes) for node, value in self._data[-1].items()})
            self._starts.append({name: self._on(k, u, self._axes[name]) for name, u in self._starts[-1].items()})

    def _on(self, level: int, array: Array, axes: Axes) -> Array:
        return resampled(array, self._pyramid.sizes[level].shape(axes), self._settings.options, self._monitor)

    def _refined(self, values: Values, old: int, new: int) -> dict[str, Array]:
        """Of an unknown that the user has given a start, only the change is taken along, so its detail is kept."""
        refined, given = {}, self._settings.options.start or {}
        for name, value in values.items():
            if name in given:
                refined[name] = self._starts[new][name] + self._on(
                    new, value - self._starts[old][name], self._axes[name]
                )
            else:
                refined[name] = self._on(new, value, self._axes[name])
        return refined

    def _warm(self, solver: ConvexSolver, level: int) -> dict[str, Array]:
        """A solver's duals, auxiliary unknowns and step scales, for a finer level."""
        plan, state = solver.session.plan, solver.warm_state()
        for block in (block for blocks in plan.duals for block in blocks):
            state[f"#{block.name}"] = self._on(level, state[f"#{block.name}"], block.axes)
        for name, block in plan.primals.items():
            if name not in self._axes:
                state[name] = self._on(level, solver.session.get(block), block.axes)
        return state

    def _state(self, k: int, start: Values, level: Level) -> State:
        return {"dtype": self._settings.options.dtype, "level": k, "start": dict(start), "within": level.state()}

    def _warps(self, level: Level, count: int, coarse: bool, keep: Keep) -> None:
        """A checkpoint is kept between warps only, so a stop within one goes back to the last that was written."""
        monitor = self._monitor
        while level.warps < count:
            level.warp(measured=level.warps == count - 1 or not monitor.history)
            is_whole, is_last = not monitor.stop, level.warps == count
            # From the first report on, the callback can stop the run.
            if not monitor.history or (coarse and is_last and is_whole):
                monitor.report(level.energy(), None, level.error)
            if is_whole:
                keep(bool(monitor.stop) or (is_last and not coarse))
            if monitor.stop:
                return

    def run(self, checkpoint: Checkpoint, saved: State | None) -> Outcome:
        monitor, settings = self._monitor, self._settings
        k, values = (saved["level"], saved["start"]) if saved else (len(self._data) - 1, self._starts[-1])
        warm: list[Values] = [{} for _ in self._model.blocks]
        del self._data[k + 1 :]
        while True:
            evaluate = self._pyramid.evaluator(k, self._data.pop())
            level = Level(self._model, settings, evaluate, values, warm, monitor)
            if saved:
                level.resume(saved["within"])
            with level.opened():
                keep = functools.partial(checkpoint.keep, functools.partial(self._state, k, values, level))
                self._warps(level, settings.warps if k else settings.warps - 1, k > 0, keep)
                if not k or monitor.stop:
                    return self._finish(level, k, level.settle())
                values = self._refined(level.unknowns(), k, k - 1)
                warm = [self._warm(solver, k - 1) for solver in level.solvers]
            k, saved = k - 1, None

    def _finish(self, level: Level, k: int, status: str) -> Outcome:
        values = self._refined(level.unknowns(), k, 0) if k else level.unknowns()
        outcome = self._blocks.outcome(status, values)
        self._monitor.report(outcome.energy, None, level.error)
        constrained = filter(is_constrained, level.solvers if status == "converged" else ())
        multipliers = {name: m for solver in constrained for name, m in solver.outcome(status).multipliers.items()}
        return replace(outcome, multipliers=multipliers)
