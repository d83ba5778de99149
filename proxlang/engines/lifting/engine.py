"""Solves a lifted model: tabulate, iterate until the gap closes, round, and descend."""

import math
from contextlib import ExitStack, closing
from dataclasses import replace

import numpy as np

from proxlang.engines.lifting import capacity, hulls
from proxlang.engines.lifting.certificate import TOTALS, certificate, roundings
from proxlang.engines.lifting.fields import LiftedFields
from proxlang.engines.lifting.finishing import finished
from proxlang.engines.lifting.iteration import averaging, iteration, schedule
from proxlang.engines.lifting.loading import load
from proxlang.engines.lifting.model import LiftedModel
from proxlang.engines.lifting.moves import PointMoves
from proxlang.errors import InputError
from proxlang.graph import ops
from proxlang.graph.axes import Array
from proxlang.kernel.form import Step
from proxlang.run.checkpoint import Checkpoint, State, field_state, restore_fields
from proxlang.run.loop import Engine, Standing, run
from proxlang.run.monitor import Monitor, Stopped
from proxlang.run.options import Options
from proxlang.run.precision import SINGLE_STEP, SUM_ROUNDING, first_dtype, in_range, may_widen, too_coarse
from proxlang.run.result import Outcome
from proxlang.run.written import scored

# Iterations between tests: at least these, then a quarter of the run, then this factor times its root. A test costs
# about ten iterations, and a late one wastes half a stretch.
LEAST_STRETCH, ROOT_FACTOR = 20, 5
FIRST_RESTART = 100  # iterations; before that the iterates still travel, and their mean lags
MOST_IN_MEAN, LEAST_STRIDE = 10, 6  # iterates, and the iterations between two of them
POOR_STEP = 0.01  # in label spacings; an optimum at the floor is judged against what such a step costs at every point


class _Blocked(Exception):
    """Every value is forbidden at some point."""


def _first_dtype(model: LiftedModel, options: Options, saved: str | None = None) -> str:
    """Between forbidden entries a single value may be allowed, and float32 would miss it."""
    coarse = (too_coarse(c.size, c.high - c.low, options.tol) or c.pieces.forbidden for c in model.channels)
    return first_dtype(options, saved, any(coarse))


def all_steps(model: LiftedModel, options: Options) -> list[Step]:
    dtype = _first_dtype(model, options)
    capacity.check(model, dtype)
    fields, outline = LiftedFields(model, dtype), hulls.outline_at_most(model, [c.intervals for c in model.channels])
    restarts = averaging(fields) if model.averaged else ()
    return [*iteration(fields, outline), *restarts, *certificate(fields, outline), *PointMoves(model, dtype).steps]


class LiftingEngine(Engine):
    def __init__(self, model: LiftedModel, monitor: Monitor) -> None:
        self.model, self.monitor, self.options, self._closing = model, monitor, monitor.options, ExitStack()
        self.proves, self._given = model.why_no_bound() is None, model.split(self.options.start or {})
        self.bound = -math.inf  # on the lifted problem
        self.latest = [  # the values to return if a set-up phase is cut short
            np.clip(np.full(model.shape, (c.low + c.high) / 2) if part is None else part, c.low, c.high)
            for c, part in zip(model.channels, self._given, strict=True)
        ]

    def close(self) -> None:
        self._closing.close()

    def open(self, saved: State) -> None:
        self._is_resumed, self.bound = bool(saved), saved.get("bound", -math.inf)
        dtype = _first_dtype(self.model, self.options, saved.get("dtype"))
        in_range(lambda dtype: self._open(dtype, saved), dtype, self.options)

    def _open(self, dtype: str, saved: State) -> None:
        model, monitor, self.dtype = self.model, self.monitor, dtype
        self.close()
        capacity.check(model, dtype)
        with monitor.compiling():
            self._fields, self.mover = fields, mover = LiftedFields(model, dtype), PointMoves(model, dtype)
            self.workspace = workspace = self._closing.enter_context(closing(fields.workspace(self.options, {})))
            mover.bind(self._closing.enter_context(closing(fields.workspace(self.options, mover.sizes))))
            hulls.chains()
        mover.upload()
        tables = hulls.tabulate(model, mover.data_terms, dtype, self.options.threads, monitor.check)
        outline = tables.outline
        self._look_at(tables)
        balance = load(fields, workspace, tables, self._given)
        self._spread = POOR_STEP * float(balance.sum()) * model.total(np.ones(model.shape))
        self._dual = 0.0  # the best lower height
        if saved:
            self._restore(saved, tables.least)
        with monitor.compiling():
            self._iterate = workspace.program(iteration(fields, outline))
            self._certify = workspace.program(certificate(fields, outline))
            if model.averaged:
                self._average, self._restart = (workspace.program([step]) for step in averaging(fields))

    def _look_at(self, tables: hulls.Tables) -> None:
        model, mover = self.model, self.mover
        if tables.blocked:
            channel, place = tables.blocked
            if not channel.pieces.exact or model.classical == "sampled":
                raise InputError(f"the data term is inf at all the values of {channel.name} that lifting tries{place}")
            raise _Blocked(f"every value of {channel.name} is forbidden{place}")
        self._floor = mover.floor.owing(tables.owed)
        for least in tables.least:
            self._floor = self._floor.plus(model.owned(least), model.team)
        mover.allowed = mover.clipped(tables.cheapest) if tables.forbids else []
        self._cheapest = mover.admissible(tables.cheapest)
        # What float32 does to the energy, as seen at the values that the data alone would choose.
        self._noise = tables.noise if self.dtype == "float32" else 0.0
        for n, cost in enumerate(mover.costs if self.dtype == "float32" else ()):
            exact = (mover.data_terms[n] if cost.dtype == "float64" else cost.in_numpy)(tables.cheapest[n])
            self._noise += model.total(np.abs(mover.cost(n, self._cheapest[n]) - exact))

    def state(self) -> State:
        fields = field_state(self.workspace, self._fields.state)
        return {"dtype": self.dtype, "fields": fields, "bound": self.bound, "dual": self._dual}

    def _restore(self, saved: State, least: list[Array]) -> None:
        fields, slab = self._fields, replace(self.model.slab, axis=self._fields.grid[0])
        axes = {field.name: field.axes for field in fields.state}
        arrays = {name: slab.refitted(values, axes.get(name, ())) for name, values in saved["fields"].items()}
        if "dual" not in saved and "b" in arrays:  # the first release counted b from 0, and not from the floor
            arrays["b"] = arrays["b"] + fields.layers(np.repeat(least, np.diff(fields.begins), axis=0))
        restore_fields(self.workspace, fields.state, arrays, fields.sizes)
        if saved["dtype"] == self.dtype:
            self._dual = saved.get("dual", self.bound - self._floor.value)
        elif not self.proves:  # other digits make another lifted problem
            self.bound = -math.inf

    def widen(self) -> bool:
        if not capacity.fits(self.model, "float64"):
            return False
        saved = dict(self.state())
        self._open("float64", saved | {"fields": {name: download() for name, download in saved["fields"].items()}})
        return True

    def plan(self, most: int) -> int:
        if self._is_resumed:
            return 0
        done, averaged = self.monitor.iterations, self.model.averaged
        count = min(max(LEAST_STRETCH, min(done // 4, int(ROOT_FACTOR * math.sqrt(done)))), most)
        intervals = max(channel.intervals for channel in self.model.channels) if averaged else 0
        self._rows, self._done = schedule(done, count, intervals), 0
        parts = min(count // LEAST_STRIDE, MOST_IN_MEAN) if averaged and done >= FIRST_RESTART else 0
        self._in_mean = [part[-1] + 1 for part in np.array_split(range(count - 1), parts)] if parts > 1 else []
        return count

    def advance(self, count: int, last: bool) -> None:
        end = self._done + count
        if last:
            self._rows[end - 1, 0] = 1
        for stop in sorted({end, *(k for k in self._in_mean if self._done < k < end)}):
            self._iterate.run(self._rows[self._done : stop])
            self._done = stop
            if stop in self._in_mean:
                k = self._in_mean.index(stop) + 1
                self._average.run(np.array([[2 / (k + 1)]]))  # the k-th iterate counts k times
                if k == len(self._in_mean):
                    self._restart.run()

    def _error(self, gap: float, height: float) -> float:
        return self._floor.error(gap, height, self.options.tol, self._spread, self._rounding)

    def measure(self) -> Standing:
        self._certify.run()
        lower, upper, jumps, magnitude, flow, unlimited = self.workspace.read(TOTALS)
        self._is_resumed, self._rounding, height = False, SUM_ROUNDING * (magnitude + flow), upper + jumps
        self._dual, self.bound = max(self._dual, lower), max(self.bound, self._floor.bound(lower - self._rounding))
        self.relaxed_energy = self._floor.value + height if math.isfinite(height) and not unlimited else None
        candidates = [*map(self.mover.admissible, self.rounded()), *[self._cheapest] * self.proves]
        energy, self.latest = min(
            ((self.mover.start_at(parts), parts) for parts in candidates), key=lambda pair: pair[0]
        )
        if self.proves and energy - self._floor.value < height:  # real values are a point of the lifted problem too
            height, self.relaxed_energy = energy - self._floor.value, energy
        error, noise = self._error(height - self._dual, height), self._error(self._noise, height)
        needs_digits = height - self._dual < 2 * SINGLE_STEP * magnitude
        self._is_coarse = math.isfinite(height) and noise > self.options.tol > 0
        if self._is_coarse and may_widen(self.options, self.dtype) and capacity.fits(self.model, "float64"):
            error, needs_digits = max(error, noise), True
        failure = "diverged" if math.isnan(lower) else None
        return Standing(energy, self.written_bound, error, failure, needs_digits)

    @property
    def written_bound(self) -> float | None:
        return self.bound if self.proves and math.isfinite(self.bound) else None

    def rounded(self) -> list[list[Array]]:
        """The mean and the median of the lifted solution."""
        found = []
        for array in roundings(self._fields):
            places = zip(self.model.channels, np.moveaxis(self.workspace.download(array), -2, 0), strict=True)
            found.append(self.mover.clipped([c.low + c.spacing * place.astype(float) for c, place in places]))
        return found

    def finish(self, status: str) -> Outcome:
        """From the roundings, the best values for the data alone, and the start."""
        model, (mean, median) = self.model, self.rounded()
        candidates = [mean, median, self._cheapest]
        if any(part is not None for part in self._given):
            candidates.append([b if a is None else a for a, b in zip(self._given, median, strict=True)])
        self.workspace.keep_only([])
        candidates = list(map(self.mover.admissible, candidates))
        floor = self._floor.value
        parts, energy = finished(
            self.mover, candidates, floor + self._dual, lambda gap, at: self._error(gap, at - floor), self.monitor
        )
        values = model.join(parts) | {ops.Relaxed(name).key: array for name, array in model.join(mean).items()}
        reason = "float32 is too coarse for this data term; use float64" if self._is_coarse else ""
        if energy == math.inf:
            status = "violated" if status == "converged" else status
            reason = "rounding found no values at which the data term is finite everywhere"
        bound = self.bound if math.isfinite(self.bound) else None
        return Outcome(status, values, energy, relaxed_energy=self.relaxed_energy, relaxed_bound=bound, reason=reason)


def solve(model: LiftedModel, monitor: Monitor, checkpoint: Checkpoint) -> Outcome:
    with closing(LiftingEngine(model, monitor)) as engine:
        try:
            engine.open(checkpoint.take() or {})
            status = run(engine, monitor, monitor.options.tol, keep=lambda now: checkpoint.keep(engine.state, now))
            outcome = engine.finish(status)
        except Stopped as stop:
            outcome = scored(model.energy, model.evaluate, stop.status, model.join(engine.latest))
        except _Blocked as blocked:
            outcome = scored(model.energy, model.evaluate, "infeasible", model.join(engine.latest), str(blocked))
    why = model.why_no_bound() or outcome.reason or "the run ended before its first test"
    return replace(outcome, lower_bound=engine.written_bound, why_no_bound=why if engine.written_bound is None else "")
