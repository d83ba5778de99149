"""Solves a lifted model: tabulate, iterate until the gap closes, round, and descend."""

from __future__ import annotations

import math
from collections.abc import Mapping
from dataclasses import dataclass

import numpy as np

from proxlang.engines.lifting import capacity, hulls
from proxlang.engines.lifting.certificate import TOTALS, certificate, roundings
from proxlang.engines.lifting.descent import Descent
from proxlang.engines.lifting.finishing import finished
from proxlang.engines.lifting.iteration import averaging, iteration, schedule
from proxlang.engines.lifting.layout import Layout
from proxlang.engines.lifting.loading import load
from proxlang.engines.lifting.reading import Model
from proxlang.engines.saddle.convex import SINGLE_TOLERANCE
from proxlang.engines.saddle.session import OutOfRange
from proxlang.errors import InputError
from proxlang.graph import ops
from proxlang.graph.axes import Array
from proxlang.kernel.expr import Field
from proxlang.kernel.form import Step
from proxlang.run.checkpoint import Checkpoint, State, field_state, restore_fields
from proxlang.run.monitor import Monitor
from proxlang.run.options import Options
from proxlang.run.result import Outcome

ROUNDING = 1e-13  # of float64 sums, relative to the size of their terms
FIRST_RESTART = 100  # iterations
MOST_IN_MEAN, LEAST_STRIDE = 10, 6  # iterates, and the iterations between two of them


@dataclass(frozen=True)
class Gap:
    lower: float
    upper: float
    is_value: bool  # whether `upper` is the lifted energy of a feasible point, and not just a stand-in for it
    magnitude: float  # of the terms in these sums

    @property
    def error(self) -> float:
        """Relative; an energy that is zero to rounding counts as reached."""
        gap = self.upper - self.lower
        if gap <= 100 * ROUNDING * self.magnitude and abs(self.upper) <= 100 * ROUNDING * self.magnitude:
            return 0.0
        return max(gap, 0.0) / max(abs(self.upper), abs(self.lower)) if gap < math.inf else math.inf


def _first_dtype(options: Options) -> str:
    return options.dtype or ("float64" if 0 < options.tol < SINGLE_TOLERANCE else "float32")


def all_steps(model: Model, options: Options) -> list[Step]:
    dtype = _first_dtype(options)
    capacity.check(model, dtype)
    layout, outline = Layout(model, dtype), hulls.outline_at_most(model, [c.intervals for c in model.channels])
    restarts = averaging(layout) if model.averaged else ()
    return [*iteration(layout, outline), *restarts, *certificate(layout, outline), *Descent(model, dtype).steps]


class Run:
    """The lifted problem in one precision."""

    def __init__(self, model: Model, options: Options, monitor: Monitor, dtype: str) -> None:
        self.model, self.options, self.monitor, self.dtype = model, options, monitor, dtype
        capacity.check(model, dtype)
        with monitor.compiling():
            self.layout, self.descent = Layout(model, dtype), Descent(model, dtype)
            self.workspace = self.layout.workspace(options, {})
            self._descent_space = self.layout.workspace(options, self.descent.sizes)
        self._batch = 2

    def close(self) -> None:
        self.workspace.close()
        self._descent_space.close()

    def prepare(self, state: Mapping[str, Array]) -> None:
        layout, workspace = self.layout, self.workspace
        with self.monitor.compiling():
            self.descent.bind(self._descent_space)
            hulls.compile_chains(self.model)
        self.descent.upload()
        tables = hulls.tabulate(self.model, self.descent.data_terms, self.dtype, self.options.threads)
        outline, self.cheapest = tables.outline, self.descent.admissible(tables.cheapest)
        load(layout, workspace, tables, self.model.split(self.options.start or {}))
        restore_fields(workspace, layout.state, state, layout.sizes)
        with self.monitor.compiling():
            self._iterate = workspace.program(iteration(layout, outline))
            self._certify = workspace.program(certificate(layout, outline))
            if self.model.averaged:
                self._average, self._restart = (workspace.program([step]) for step in averaging(layout))

    def _run(self, rows: Array) -> None:
        started = self.monitor.seconds
        self._iterate.run(rows)
        self._batch = self.monitor.next_batch(len(rows), started)
        self.monitor.iterations += len(rows)
        self.monitor.beat()

    def advance(self, count: int) -> None:
        """At most `count` iterations, and at least one."""
        done, averaged = self.monitor.iterations, self.model.averaged
        intervals = max(channel.intervals for channel in self.model.channels) if averaged else 0
        rows = schedule(done, max(1, min(count, self.monitor.iterations_left)), intervals)
        stretches = min(len(rows) // LEAST_STRIDE, MOST_IN_MEAN) if averaged and done >= FIRST_RESTART else 1
        for k, stretch in enumerate(np.array_split(rows[:-1], max(stretches, 1)), 1):
            while len(stretch) and not self.monitor.stop:
                batch, stretch = stretch[: self._batch], stretch[self._batch :]
                self._run(batch)
            if len(stretch):
                break
            if stretches > 1:
                self._average.run(np.array([[2 / (k + 1)]]))  # the k-th iterate counts k times
                if k == stretches:
                    self._restart.run()
        self._run(rows[-1:])

    def gap(self) -> Gap:
        self._certify.run()
        lower, upper, jumps, magnitude, unlimited = self.workspace.read(TOTALS)
        constant = self.descent.constant
        magnitude += abs(constant)
        return Gap(lower + constant - ROUNDING * magnitude, upper + jumps + constant, not unlimited, magnitude)

    def rounded(self, array: Field) -> list[Array]:
        places = np.moveaxis(self.workspace.download(array), -2, 0)
        parts = [c.low + c.spacing * place.astype(float) for c, place in zip(self.model.channels, places, strict=True)]
        return self.descent.admissible(parts)

    def state(self) -> dict[str, Array]:
        return {array.name: self.workspace.download(array) for array in self.layout.state}

    def candidates(self) -> list[list[Array]]:
        """The mean and the median of the lifted solution, the best values for the data alone, and the start."""
        mean, median = map(self.rounded, roundings(self.layout))
        found, given = [mean, median, self.cheapest], self.model.split(self.options.start or {})
        if any(part is not None for part in given):
            found.append(self.descent.admissible([b if a is None else a for a, b in zip(given, median, strict=True)]))
        return found


class Solver:
    def __init__(self, model: Model, options: Options, monitor: Monitor, checkpoint: Checkpoint) -> None:
        self.model, self.options, self.monitor, self.checkpoint = model, options, monitor, checkpoint
        self.proves = model.why_no_bound() is None
        self._saved = checkpoint.take() or {"dtype": "float32", "fields": {}, "bound": -math.inf}
        self.lower: float = self._saved["bound"]
        self.run = Run(model, options, monitor, options.dtype or max(_first_dtype(options), self._saved["dtype"]))

    def _state(self) -> State:
        fields = field_state(self.run.workspace, self.run.layout.state)
        return {"dtype": self.run.dtype, "fields": fields, "bound": self.lower}

    def _widen(self, state: Mapping[str, Array]) -> None:
        self.run.close()
        self.run = Run(self.model, self.options, self.monitor, "float64")
        self.run.prepare(state)

    def prepare(self) -> None:
        fields, self._saved = self._saved["fields"], {}
        try:
            self.run.prepare(fields)
        except OutOfRange as error:
            if self.options.dtype:
                raise InputError(f"{error}; use float64") from None
            self._widen(fields)

    def _needs_digits(self, gap: Gap) -> bool:
        """Whether what is left of the gap may be float32's rounding."""
        free = self.options.dtype is None and self.run.dtype == "float32"
        close = gap.upper - gap.lower < 2 * float(np.finfo(np.float32).eps) * gap.magnitude
        return free and close and capacity.fits(self.model, "float64")

    def _advance(self) -> None:
        done = self.monitor.iterations
        self.run.advance(max(20, min(done // 4, int(5 * math.sqrt(done)))))

    def converge(self) -> tuple[str, Gap]:
        """A resumed run begins with the test at which it was saved."""
        monitor = self.monitor
        if not monitor.iterations:
            self._advance()
        while True:
            now = self.run.gap()
            self.lower = max(self.lower, now.lower)
            gap = Gap(self.lower, now.upper, now.is_value, now.magnitude)
            energy = min(self.run.descent.start_at(self.run.rounded(a)) for a in roundings(self.run.layout))
            monitor.report(energy, self.lower if self.proves else None, gap.error)
            if math.isnan(now.lower):
                return "diverged", gap
            status = "converged" if gap.error <= self.options.tol else monitor.stop
            self.checkpoint.keep(self._state, now=bool(status))
            if status:
                return status, gap
            if self._needs_digits(gap):
                self._widen(self.run.state())
            self._advance()


def solve(model: Model, options: Options, monitor: Monitor, checkpoint: Checkpoint) -> Outcome:
    solver = Solver(model, options, monitor, checkpoint)
    try:
        solver.prepare()
        status, gap = solver.converge()
        mean, *others = solver.run.candidates()
        solver.run.workspace.keep_only([])
        parts, energy = finished(solver.run.descent, [mean, *others], gap.lower, options, monitor)
    finally:
        solver.run.close()
    values = model.join(parts) | {ops.Relaxed(name).key: array for name, array in model.join(mean).items()}
    bound = gap.lower if math.isfinite(gap.lower) else None
    return Outcome(
        status,
        values,
        energy,
        bound if solver.proves else None,
        relaxed_energy=gap.upper if gap.is_value and math.isfinite(gap.upper) else None,
        relaxed_bound=bound,
    )
