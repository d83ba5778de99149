"""Solves a lifted model: tabulate, iterate until the gap closes, round, and descend."""

from __future__ import annotations

import math
import time
from collections.abc import Mapping
from dataclasses import dataclass

import numpy as np

from proxlang import backends
from proxlang.errors import InputError
from proxlang.graph import ops
from proxlang.graph.axes import Array
from proxlang.kernel.expr import Field
from proxlang.kernel.form import Step
from proxlang.relax.lifting import capacity, hulls
from proxlang.relax.lifting.certificate import TOTALS, certificate, roundings
from proxlang.relax.lifting.descent import Descent
from proxlang.relax.lifting.iteration import iteration
from proxlang.relax.lifting.layout import Layout
from proxlang.relax.lifting.reading import Model
from proxlang.solve.convex import BATCH_SECONDS, SINGLE_TOLERANCE
from proxlang.solve.monitor import Monitor
from proxlang.solve.options import Options
from proxlang.solve.result import Outcome

RELAXATION = 1.9
TOP_PACE = 10.0
SINGLE_RANGE = 1e10  # float32 can square numbers from its inverse up to it
ROUNDING = 1e-13  # of float64 sums, relative to the size of their terms


class _OutOfRange(Exception):
    pass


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
    layout, outline = Layout(model, dtype), hulls.outline_at_most(model, [c.intervals for c in model.channels])
    return [*iteration(layout, outline), *certificate(layout, outline), *Descent(model, dtype).steps]


def _balance(layout: Layout, spreads: list[float]) -> Array:
    """For each channel, about the size of its duals."""
    sizes = []
    for n, spread in enumerate(spreads):
        found = []
        for radius, curve, _ in ([numbers[n] for numbers in flux.numbers] for flux in layout.fluxes):
            with np.errstate(divide="ignore"):
                typical = np.minimum(radius, 0.04 / curve)
            if (typical > 0).any():
                found.append(float(np.median(typical[typical > 0])))
        # Under a very heavy regulariser, the duals grow only as far as the data push them.
        sizes.append(min(float(np.mean(found)), 10 * spread or math.inf) if found else spread or 1.0)
    balance = np.array(sizes)
    for flux in layout.fluxes * len(layout.fluxes):
        balance[list(flux.shares)] = balance[list(flux.shares)].max(initial=0)
    return balance


class Run:
    """The lifted problem in one precision."""

    def __init__(self, model: Model, options: Options, monitor: Monitor, dtype: str) -> None:
        self.model, self.options, self.monitor, self.dtype = model, options, monitor, dtype
        with monitor.compiling():
            self.layout, self.descent = Layout(model, dtype), Descent(model, dtype)
            self._tables = self.layout.tables()
            sizes = self.layout.sizes(self._tables) | self.descent.sizes
            self.workspace = backends.find(options.backend).workspace(sizes, options.threads)
        self._batch = 2

    def prepare(self, state: Mapping[str, Array]) -> None:
        layout, workspace = self.layout, self.workspace
        with self.monitor.compiling():
            self.descent.bind(workspace)
            hulls.compile_chains(self.model)
        self.descent.upload()
        tables = hulls.tabulate(self.model, self.descent.data_terms, self.dtype)
        outline, self.cheapest = tables.outline, self.descent.admissible(tables.cheapest)
        balance = _balance(layout, self._spreads(tables))
        self._check_range(balance, tables)
        for array, values in (self._tables | {layout.balance: balance}).items():
            workspace.upload(array, values)
        for flux in layout.fluxes:
            flux.upload(layout, workspace)
        self._start(tables)
        layout.upload_hulls(workspace, tables)
        for array in layout.state:
            if array.name in state:
                workspace.upload(array, state[array.name])
        with self.monitor.compiling():
            self._iterate = workspace.program(iteration(layout, outline))
            self._certify = workspace.program(certificate(layout, outline))

    def _spreads(self, tables: hulls.Tables) -> list[float]:
        """How much each data term changes across an interval."""
        begins, values = self.layout.begins, tables.rows[1]
        changes = (
            np.abs(values[-1][a:b] - values[0][a:b]).mean(dtype=float) for a, b in zip(begins, begins[1:], strict=False)
        )
        return list(map(float, changes))

    def _check_range(self, balance: Array, tables: hulls.Tables) -> None:
        largest = max(max(float(table.max()), -float(table.min())) for table in tables.rows[1])
        if self.dtype == "float32" and not 1 / SINGLE_RANGE < balance.min() <= max(*balance, largest) < SINGLE_RANGE:
            raise _OutOfRange

    def _start(self, tables: hulls.Tables) -> None:
        """The duals start at their optimum for P = 0."""
        layout, channels = self.layout, self.model.channels
        counts = [channel.intervals for channel in channels]
        least = np.repeat(np.array(tables.least, self.dtype), counts, axis=0)
        if self.model.monotone:
            multipliers = tables.rows[1][1].reshape(least.shape) - least
            multipliers[np.array(layout.begins[1:]) - 1] = 0
            self.workspace.upload(layout.r, layout.layers(multipliers))
        else:
            self.workspace.upload(layout.b, layout.layers(np.negative(least, out=least)))
        given = self.model.split(self.options.start or {})
        for array in [layout.v] if self.model.monotone else [layout.v, layout.c]:
            for channel, part, begin in zip(channels, given, layout.begins, strict=False):
                for i in range(channel.intervals):
                    if part is None:
                        least[begin + i] = 1 - (i + 0.5 * (array == layout.v)) / channel.intervals
                    else:
                        place = (part - channel.low) / channel.spacing - i
                        least[begin + i] = np.clip(place, 0, 1) if array == layout.v else (place >= 0) | (i == 0)
            self.workspace.upload(array, layout.layers(least))

    def advance(self, count: int) -> None:
        """At most `count` iterations, and at least one. The last is not over-relaxed, so it ends in the sets."""
        # The best ratio of dual to primal steps grows with the accuracy that has been reached.
        pace = min(1.4 * math.sqrt(1 + self.monitor.iterations / 100), TOP_PACE)
        rows = np.tile([RELAXATION, pace], (max(1, min(count, self.monitor.iterations_left)), 1))
        rows[-1, 0] = 1
        while len(rows):
            batch, rows = (rows[-1:], rows[:0]) if self.monitor.stop else (rows[: self._batch], rows[self._batch :])
            start = time.perf_counter()
            self._iterate.run(batch)
            self._batch = max(1, int(BATCH_SECONDS * len(batch) / (time.perf_counter() - start + 1e-9)))
            self.monitor.iterations += len(batch)
            self.monitor.beat()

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

    def finish(self) -> tuple[list[Array], float, list[Array]]:
        """The answer, its energy as written, and the mean of the lifted solution."""
        descent, (mean, median) = self.descent, map(self.rounded, roundings(self.layout))
        given = self.model.split(self.options.start or {})
        candidates = [mean, median, self.cheapest]
        if any(part is not None for part in given):
            candidates.append(
                descent.admissible([a if a is not None else b for a, b in zip(given, median, strict=True)])
            )
        first = best = min(candidates, key=descent.start_at)

        def stopped() -> bool:
            return self.monitor.stop in ("interrupted", "time_limit")

        flat = []
        if any(penalty.kind == "Potts" for penalty in self.model.penalties):
            from proxlang.relax.lifting.regions import potts_regions

            flat = potts_regions(descent)
        for regions in flat:
            best = regions.improved(best, stopped)
        descent.start_at(best)
        for other in candidates:
            descent.offer(other)
        best = descent.run(self.options.tol, stopped)
        for regions in flat:
            best = regions.improved(best, stopped)
        # The kernels round, so the last word is with the energy as written.
        energy, before = self.model.written(best), self.model.written(first)
        return (best, energy, mean) if energy <= before or math.isnan(before) else (first, before, mean)


class Solver:
    def __init__(self, model: Model, options: Options, monitor: Monitor) -> None:
        self.model, self.options, self.monitor = model, options, monitor
        self.proves = model.why_no_bound() is None
        self.lower = -math.inf
        self.run = Run(model, options, monitor, _first_dtype(options))

    def _widen(self, state: Mapping[str, Array]) -> None:
        self.run.workspace.close()
        capacity.check(self.model, "float64")
        self.run = Run(self.model, self.options, self.monitor, "float64")
        self.run.prepare(state)

    def prepare(self) -> None:
        capacity.check(self.model, self.run.dtype)
        try:
            self.run.prepare({})
        except _OutOfRange:
            if self.options.dtype:
                raise InputError("the energy's terms are too large or too small for float32; use float64") from None
            self._widen({})

    def _needs_digits(self, gap: Gap) -> bool:
        """Whether what is left of the gap may be float32's rounding."""
        free = self.options.dtype is None and self.run.dtype == "float32"
        close = gap.upper - gap.lower < 2 * float(np.finfo(np.float32).eps) * gap.magnitude
        return free and close and capacity.fits(self.model, "float64")

    def converge(self) -> tuple[str, Gap]:
        monitor = self.monitor
        while True:
            self.run.advance(max(20, min(monitor.iterations // 4, int(5 * math.sqrt(monitor.iterations)))))
            now = self.run.gap()
            self.lower = max(self.lower, now.lower)
            gap = Gap(self.lower, now.upper, now.is_value, now.magnitude)
            energy = min(self.run.descent.start_at(self.run.rounded(a)) for a in roundings(self.run.layout))
            monitor.report(energy, self.lower if self.proves else None, gap.error)
            if gap.error <= self.options.tol:
                return "converged", gap
            if status := "diverged" if math.isnan(now.lower) else monitor.stop:
                return status, gap
            if self._needs_digits(gap):
                self._widen(self.run.state())


def solve(model: Model, options: Options, monitor: Monitor) -> Outcome:
    solver = Solver(model, options, monitor)
    try:
        solver.prepare()
        status, gap = solver.converge()
        parts, energy, mean = solver.run.finish()
    finally:
        solver.run.workspace.close()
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
