"""Solves the relaxation, rounds it as it goes, and says what has been proved."""

from __future__ import annotations

import contextlib
import math
import time
from collections.abc import Mapping
from dataclasses import replace

import numpy as np

from proxlang.errors import InputError
from proxlang.graph import ops
from proxlang.graph.axes import Array, aligned
from proxlang.graph.energy import Energy
from proxlang.graph.evaluate import Evaluator
from proxlang.relax.envelopes.forms import Form
from proxlang.relax.envelopes.iteration import Iteration
from proxlang.relax.envelopes.layout import Layout
from proxlang.relax.envelopes.search import Search
from proxlang.relax.envelopes.terms import SLACK
from proxlang.solve.convex import BATCH_SECONDS
from proxlang.solve.monitor import Monitor
from proxlang.solve.options import Options
from proxlang.solve.result import Outcome
from proxlang.solve.written import violation

FIRST_STRETCH = 24
THRESHOLDS = (0.5, 0.35, 0.65, 0.2, 0.8, 0.05, 0.95)
PRICES, FEATURES, PENALTY = "#envelope_prices", "#envelope_features", "#envelope_penalty"


class Solver:
    def __init__(
        self, energy: Energy, evaluate: Evaluator, layout: Layout, form: type[Form], options: Options, monitor: Monitor
    ) -> None:
        self._energy, self._evaluate, self._options, self._monitor = energy, evaluate, options, monitor
        self._layout, self._form, self._cells = layout, form, layout.factors.cells
        self._batch, self._bound, self._relaxed_energy = 1, -math.inf, math.inf

    def solve(self) -> Outcome:
        monitor = self._monitor
        self._search = Search(self._layout.factors, lambda: monitor.stop in ("time_limit", "interrupted"))
        self._iteration = Iteration(self._layout, self._form, self._options)
        with contextlib.closing(self._iteration.workspace):
            with monitor.compiling():
                self._iteration.compile()
                self._search.compile()
            self._start(self._options.start or {})
            if reason := self._layout.factors.impossible:
                return self._infeasible(reason)
            status = self._converge()
            if status == "infeasible":
                return self._infeasible("no labelling avoids all forbidden patterns and meets the constraints")
            if self._relative(self._search.energy - self._bound, self._search.energy) > self._options.tol:
                self._round_harder()
        self._search.settle()
        return self._outcome(status)

    def _start(self, start: Mapping[str, Array]) -> None:
        """Constant labellings come first: where patterns are forbidden, they are most often allowed."""
        layout, search = self._layout, self._search
        search.consider(self._cells.state_counts() - 1)
        states = search.states
        if start.keys() & self._cells.layers.keys():
            search.consider(states := self._cells.nearest(start))
        self._x, self._prices = layout.features_of(states), np.zeros(layout.targets.shape)
        if PRICES in start and (start[PRICES].shape, start[FEATURES].shape) == (self._prices.shape, self._x.shape):
            self._x, self._prices = start[FEATURES], start[PRICES]
            self._iteration.rho *= float(start[PENALTY])
        self._iteration.load(states, self._x, self._prices)

    def _advance(self, count: int) -> None:
        """At least one iteration, in batches short enough for a stop to take effect."""
        monitor, end = self._monitor, self._monitor.iterations + max(1, min(count, self._monitor.iterations_left))
        while True:
            batch, began = min(self._batch, end - monitor.iterations), time.perf_counter()
            self._iteration.advance(batch)
            self._batch = max(1, int(BATCH_SECONDS * batch / (time.perf_counter() - began + 1e-9)))
            monitor.iterations += batch
            monitor.beat()
            if monitor.stop or monitor.iterations == end:
                return

    def _relative(self, difference: float, energy: float) -> float:
        """No relative gap closes on an optimum of zero, so there a small part of one typical cost is the yardstick."""
        if not math.isfinite(energy):
            return math.inf
        return max(difference, 0.0) / max(abs(energy), self._iteration.unit * 1e-2)

    def _converge(self) -> str:
        monitor, iteration, search, layout = self._monitor, self._iteration, self._search, self._layout
        errors = []
        while True:
            self._advance(max(FIRST_STRETCH, monitor.iterations // 16 * 4))
            reading, x = iteration.read(), iteration.x()
            prices = iteration.prices(x)
            x_moved, prices_moved, self._x, self._prices = x - self._x, prices - self._prices, x, prices
            self._bound, self._relaxed_energy = max(self._bound, reading.bound), reading.value
            search.consider(layout.rounded(x, 0.5), improve=True)
            errors.append(self._relative(reading.error, reading.value))
            # A labelling is a point of the relaxation too, and often the first to close its gap.
            gap = self._relative(search.energy - self._bound, search.energy)
            if gap <= min(self._options.tol, errors[-1]):
                self._x, self._relaxed_energy = layout.features_of(search.states), search.energy
            monitor.report(search.energy, None if self._cells.sampled else self._bound, min(gap, errors[-1]))
            if search.energy == math.inf and iteration.proves_infeasible(prices_moved, x):
                return "infeasible"
            if min(gap, errors[-1]) <= self._options.tol:
                return "converged"
            if monitor.stop:
                return monitor.stop
            iteration.adapt(x_moved, prices_moved, errors)

    def _round_harder(self) -> None:
        for threshold in THRESHOLDS[1:]:
            if self._monitor.stop not in ("time_limit", "interrupted"):
                self._search.consider(self._layout.rounded(self._x, threshold), improve=True)

    def _relaxed_values(self) -> dict[str, Array]:
        values = {}
        for name, layer in self._cells.layers.items():
            fractions = self._layout.fractions(self._x, layer)
            if layer.label_axis:
                shares = fractions.reshape(*layer.shape, -1)
                values[name] = aligned(shares, (*layer.axes, layer.label_axis), layer.variable.axes)
            else:
                values[name] = self._cells.value(layer, fractions)
        return values

    def _scored(self, status: str, values: Mapping[str, Array]) -> Outcome:
        at_values = self._evaluate.having(values)
        return Outcome(
            status, values, at_values.number(self._energy.objective), None, violation(self._energy, at_values)
        )

    def _infeasible(self, reason: str) -> Outcome:
        if sampled := self._cells.sampled:
            raise InputError(f"among the samples of {', '.join(sampled)}, {reason}; try other or more samples")
        return replace(self._scored("infeasible", self._cells.values(self._search.states)), reason=reason)

    def _outcome(self, status: str) -> Outcome:
        outcome, relaxed = self._scored(status, self._cells.values(self._search.states)), self._relaxed_values()
        if sampled := self._cells.sampled:
            between = self._scored(status, {**outcome.values, **{name: relaxed[name] for name in sampled}})
            outcome = between if between.energy < outcome.energy and between.violation <= SLACK else outcome
        found = math.isfinite(outcome.energy) and outcome.violation <= SLACK
        return replace(
            outcome,
            values={**outcome.values, **{ops.Relaxed(name).key: value for name, value in relaxed.items()}},
            lower_bound=None if sampled else self._bound,
            relaxed_energy=self._relaxed_energy,
            relaxed_bound=self._bound,
            duals={PRICES: self._prices, FEATURES: self._x, PENALTY: np.array(self._iteration.penalty_factor)},
            reason=""
            if found
            else "rounding found no labelling that avoids all forbidden patterns and meets the "
            "constraints; there may be none, and a larger group may find one or prove that",
        )
