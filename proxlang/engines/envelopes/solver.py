"""Solves the relaxation, rounds it as it goes, and says what has been proved."""

from __future__ import annotations

import contextlib
import math
from collections.abc import Mapping, Sequence
from dataclasses import astuple, replace

import numpy as np

from proxlang.engines.envelopes.forms import Form
from proxlang.engines.envelopes.iteration import Iteration, Reading
from proxlang.engines.envelopes.layout import Layout
from proxlang.engines.envelopes.search import Search
from proxlang.engines.envelopes.terms import SLACK
from proxlang.errors import InputError
from proxlang.graph import ops
from proxlang.graph.axes import Array, aligned
from proxlang.graph.energy import Energy
from proxlang.graph.evaluate import Evaluator
from proxlang.run.checkpoint import Checkpoint, State
from proxlang.run.monitor import Monitor
from proxlang.run.options import Options
from proxlang.run.result import Outcome
from proxlang.run.written import violation

FIRST_STRETCH = 24
PATIENCE = 5  # stopping tests
MOST_AVERAGED = 100
SINGLE_ERROR = 1e-2  # a stall below this may be the fault of float32
THRESHOLDS = (0.35, 0.65, 0.2, 0.8, 0.05, 0.95)
PUSHES = np.geomspace(0.02, 2, 20).reshape(5, 4)  # in typical costs; a rounding follows each row
PRICES, FEATURES, PENALTY = "#envelope_prices", "#envelope_features", "#envelope_penalty"


def _stalled(readings: Sequence[Reading]) -> bool:
    earlier, recent = readings[:-PATIENCE], readings[-PATIENCE:]
    if not earlier:
        return False
    error, gain = min(r.error for r in recent), max(r.bound for r in recent) - max(r.bound for r in earlier)
    return error > 0.9 * min(r.error for r in earlier) and gain < 0.01 * error


class Solver:
    def __init__(
        self, energy: Energy, evaluate: Evaluator, layout: Layout, form: type[Form], options: Options, monitor: Monitor
    ) -> None:
        self._energy, self._evaluate, self._options, self._monitor = energy, evaluate, options, monitor
        self._layout, self._form, self._cells = layout, form, layout.factors.cells
        self._closing = contextlib.ExitStack()
        self._batch, self._bound, self._relaxed_energy = 1, -math.inf, math.inf
        self._readings: list[Reading] = []  # since the last stall
        self._reached, self._rounded = math.inf, False  # the error at the last test; whether all after it is done too

    def solve(self, checkpoint: Checkpoint) -> Outcome:
        self._search = Search(self._layout.factors, lambda: self._hurried)
        with self._monitor.compiling():
            self._search.compile()
        with self._closing:
            if saved := checkpoint.take():
                self._restore(saved)
            else:
                self._start(self._options.start or {})
            del saved
            if reason := self._layout.factors.impossible:
                return self._infeasible(reason)
            status = "converged" if self._reached <= self._options.tol else self._converge(checkpoint)
            if status == "infeasible":
                return self._infeasible("no labelling avoids all forbidden patterns and meets the constraints")
            if not self._rounded:
                status = self._finish(status, checkpoint)
        return self._outcome(status)

    def _finish(self, status: str, checkpoint: Checkpoint) -> str:
        """If this is cut short, the checkpoint stays at the last test, and a resumed run rounds from there again."""
        energy, iterations = self._search.energy, self._monitor.iterations
        self._round_harder()
        self._search.settle()
        if self._hurried:
            return status if self._gap <= self._options.tol else str(self._monitor.stop)
        self._rounded = True
        if self._search.energy < energy:
            checkpoint.keep(lambda: self._state(with_factors=self._monitor.iterations == iterations), now=True)
        return status

    @property
    def _hurried(self) -> bool:
        return self._monitor.stop in ("time_limit", "interrupted")

    @property
    def _gap(self) -> float:
        return self._relative(self._search.energy - self._bound, self._search.energy)

    def _start(self, start: Mapping[str, Array]) -> None:
        """Constant labellings come first: where patterns are forbidden, they are most often allowed."""
        layout, search = self._layout, self._search
        search.consider(self._cells.state_counts() - 1)
        states, penalty = search.states, 1.0
        if start.keys() & self._cells.layers.keys():
            search.consider(states := self._cells.nearest(start))
        self._x, self._prices = layout.features.of(states), np.zeros(layout.targets.shape)
        if PRICES in start and (start[PRICES].shape, start[FEATURES].shape) == (self._prices.shape, self._x.shape):
            self._x, self._prices, penalty = start[FEATURES], start[PRICES], float(start[PENALTY])
        self._open(states, penalty)

    def _state(self, with_factors: bool = True) -> State:
        return {
            "states": self._search.states,
            "bound": self._bound,
            "value": self._relaxed_energy,
            "error": self._reached,
            "rounded": self._rounded,
            "features": self._x,
            "prices": self._prices,
            "penalty": self._iteration.penalty_factor,
            "dtype": self._layout.dtype,
            "readings": [astuple(reading) for reading in self._readings],
            **({self._form.name: self._iteration.state()} if with_factors else {}),
        }

    def _restore(self, saved: State) -> None:
        """Another method or precision starts from the prices, as a warm start does."""
        if self._options.dtype is None and saved["dtype"] == "float64" != self._layout.dtype:
            self._widen()
        warm = {FEATURES: saved["features"], PRICES: saved["prices"], PENALTY: saved["penalty"]}
        self._start(self._cells.values(saved["states"]) | warm)
        self._bound, self._relaxed_energy = saved["bound"], saved["value"]
        self._reached, self._rounded = saved["error"], saved["rounded"]
        if self._form.name in saved and saved["dtype"] == self._layout.dtype:
            self._iteration.restore(saved[self._form.name])
            self._readings = [Reading(*row) for row in saved["readings"]]

    def _widen(self) -> None:
        self._layout = Layout(self._layout.factors, self._layout.pairs, "float64")

    def _open(self, states: Array, penalty: float) -> None:
        self._closing.close()
        self._iteration = Iteration(self._layout, self._form, self._options)
        self._closing.callback(self._iteration.workspace.close)
        with self._monitor.compiling():
            self._iteration.compile()
        self._iteration.rho *= penalty
        self._iteration.load(states, self._x, self._prices)

    def _advance(self, count: int) -> None:
        """At least one iteration, in batches short enough for a stop to take effect."""
        monitor, end = self._monitor, self._monitor.iterations + max(1, min(count, self._monitor.iterations_left))
        while True:
            batch, began = min(self._batch, end - monitor.iterations), monitor.seconds
            self._iteration.advance(batch)
            self._batch = monitor.next_batch(batch, began)
            monitor.iterations += batch
            monitor.beat()
            if monitor.stop or monitor.iterations == end:
                return

    def _relative(self, difference: float, energy: float) -> float:
        """No relative gap closes on an optimum of zero, so there a small part of one typical cost is the yardstick."""
        if not math.isfinite(energy):
            return math.inf
        return max(difference, 0.0) / max(abs(energy), self._iteration.unit * 1e-2)

    def _error(self, reading: Reading) -> float:
        """The gap of the relaxation, or the mean miss. Until some labelling is allowed, one bad place must not hide
        in that mean."""
        count = max(self._layout.degrees.sum(), 1) if self._search.energy < math.inf else MOST_AVERAGED
        return max(self._relative(reading.error, reading.value), float(reading.miss / count))

    def _unstall(self) -> None:
        single = self._options.dtype is None and self._layout.dtype == "float32"
        if single and self._error(self._readings[-1]) < SINGLE_ERROR:
            self._widen()
            self._open(self._search.states, self._iteration.penalty_factor)
        else:
            self._iteration.calm()
        self._readings.clear()

    def _converge(self, checkpoint: Checkpoint) -> str:
        monitor, search, tol = self._monitor, self._search, self._options.tol
        while True:
            if _stalled(self._readings):
                self._unstall()
            self._advance(max(FIRST_STRETCH, monitor.iterations // 16 * 4))
            iteration = self._iteration
            self._readings.append(reading := iteration.read())
            prices = iteration.prices(x := iteration.x())
            x_moved, prices_moved, self._x, self._prices = x - self._x, prices - self._prices, x, prices
            self._bound, self._relaxed_energy = max(self._bound, reading.bound), reading.value
            search.consider(self._layout.features.rounded(x, 0.5), improve=True)
            error, gap = self._error(reading), self._gap
            self._reached, self._rounded = min(gap, error), False
            monitor.report(search.energy, None if self._cells.sampled else self._bound, self._reached)
            if search.energy == math.inf and iteration.proves_infeasible(prices_moved, x):
                return "infeasible"
            status = "converged" if self._reached <= tol else monitor.stop
            if status != "converged":
                iteration.adapt(x_moved, prices_moved)
            # A labelling is a point of the relaxation too, and often the first to close its gap.
            if gap <= min(tol, error):
                self._x, self._relaxed_energy = self._layout.features.of(search.states), search.energy
            checkpoint.keep(self._state, now=bool(status))
            if status:
                return status

    def _round_harder(self) -> None:
        """While a gap is left: other thresholds, then iterations that push ever harder towards the nearest labelling.

        Under that push the factors themselves carry a decision along a whole outline, as no local move can.
        """
        layout, iteration, monitor = self._layout, self._iteration, self._monitor
        for threshold in THRESHOLDS:
            if self._gap > self._options.tol and not self._hurried:
                self._search.consider(layout.features.rounded(self._x, threshold), improve=True)
        x, stretch = self._x, min(FIRST_STRETCH, max(4, monitor.iterations // 40))
        for strengths in PUSHES:
            if self._gap <= self._options.tol or monitor.stop:
                return
            for strength in strengths:
                if not monitor.stop:
                    iteration.push(x, layout.features.of(layout.features.rounded(x, 0.5)), strength)
                    self._advance(stretch)
                    x = iteration.x()
            self._search.consider(layout.features.rounded(x, 0.5), improve=True)

    def _relaxed_values(self) -> dict[str, Array]:
        values = {}
        for name, layer in self._cells.layers.items():
            fractions = self._layout.features.fractions(self._x, layer)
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
