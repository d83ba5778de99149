"""Solves the relaxation, rounds it as it goes, and says what has been proved."""

import math
from collections.abc import Mapping
from contextlib import closing
from dataclasses import replace

import numpy as np

from proxlang.engines.envelopes.backtracking import NoLabelling, allowed_labelling
from proxlang.engines.envelopes.forms import FORMS
from proxlang.engines.envelopes.iteration import Consensus
from proxlang.engines.envelopes.model import EnvelopeModel
from proxlang.engines.envelopes.search import LocalSearch
from proxlang.engines.envelopes.wiring import Wiring
from proxlang.errors import InputError
from proxlang.graph import ops
from proxlang.graph.axes import Array, aligned
from proxlang.run.checkpoint import Checkpoint, State
from proxlang.run.loop import Engine, Standing, iterate, run
from proxlang.run.monitor import Monitor, Stopped
from proxlang.run.precision import first_dtype
from proxlang.run.result import Outcome
from proxlang.run.written import scored

FIRST_STRETCH = 24  # iterations between tests, until a quarter of the run is more; a test costs about ten
# The run has stalled if so many tests leave this share of the gap, and raise the bound by less than that share of it.
PATIENCE, GAP_LEFT, BOUND_GAINED = 5, 0.9, 0.01
SINGLE_ERROR = 1e-2  # a stall below this may be the fault of float32
MOST_AVERAGED = 100  # misses, while no labelling is allowed: one bad place must not hide in their mean
THRESHOLDS = (0.35, 0.65, 0.2, 0.8, 0.05, 0.95)
PUSHES = np.geomspace(0.02, 2, 20).reshape(5, 4)  # in typical costs; a rounding follows each row
FOREIGN_UNIT = 16  # prices from a problem whose costs differ by more than this factor are worse than none
PRICES, FEATURES, PENALTY, UNIT = (f"#envelope_{name}" for name in ("prices", "features", "penalty", "unit"))


class EnvelopeEngine(Engine):
    def __init__(self, model: EnvelopeModel, wiring: Wiring, saved: State | None, monitor: Monitor) -> None:
        self._model, self._wiring, self._monitor, self._tol = model, wiring, monitor, monitor.options.tol
        self._factors, self.dtype, self.batch = wiring.factors, wiring.dtype, 1
        self.search = LocalSearch(self._factors, lambda: monitor.cut)
        with monitor.compiling():
            self.search.compile()
        self.bound, self.relaxed_energy, self._dual = -math.inf, math.inf, 0.0
        self._duals: list[float] = []  # at the tests since the last stall
        self._gaps: list[float] = []
        self._error, self._is_rounded = math.inf, False  # at the last test; whether all after it is done too
        self._is_resumed = saved is not None
        if saved:
            self._restore(saved)
        else:
            self._start(monitor.options.start or {})

    def _start(self, start: Mapping[str, Array]) -> None:
        """Constant labellings come first: where patterns are forbidden, they are most often allowed."""
        wiring, search, cells = self._wiring, self.search, self._model.cells
        search.consider(cells.state_counts() - 1)
        states, penalty = search.states, 1.0
        if start.keys() & cells.layers.keys():
            search.consider(states := cells.nearest(start))
        self._x, self._prices = wiring.features.of(states), np.zeros(wiring.targets.shape)
        is_near = UNIT not in start or 1 / FOREIGN_UNIT < start[UNIT] / self._factors.typical_cost() < FOREIGN_UNIT
        shapes = [np.shape(start.get(key, 0)) for key in (PRICES, FEATURES)]
        if is_near and shapes == [self._prices.shape, self._x.shape]:
            self._x, self._prices, penalty = start[FEATURES], start[PRICES], float(start[PENALTY])
        self._open(states, penalty)

    def _open(self, states: Array, penalty: float) -> None:
        self._consensus = Consensus(self._wiring, self._model.form, self._monitor.options)
        with self._monitor.compiling():
            self._consensus.compile()
        self._consensus.rho *= penalty
        self._consensus.load(states, self._x, self._prices)

    def close(self) -> None:
        self._consensus.workspace.close()

    def warm_state(self) -> dict[str, Array]:
        numbers = {PENALTY: self._consensus.penalty_factor, UNIT: self._factors.typical_cost()}
        return {PRICES: self._prices, FEATURES: self._x} | {key: np.array(value) for key, value in numbers.items()}

    def state(self, with_mixtures: bool = True) -> State:
        return {
            "states": self.search.states,
            "bound": self.bound,
            "value": self.relaxed_energy,
            "error": self._error,
            "rounded": self._is_rounded,
            "features": self._x,
            "prices": self._prices,
            "penalty": self._consensus.penalty_factor,
            "dtype": self.dtype,
            "dual": self._dual,
            "duals": self._duals,
            "gaps": self._gaps,
            **({self._model.form.name: self._consensus.state()} if with_mixtures else {}),
        }

    def _restore(self, saved: State) -> None:
        """Another method or precision starts from the prices, as a warm start does."""
        if "readings" in saved:  # the first release kept rows of bound, value, gap and miss
            rows, floor = saved["readings"], self._factors.floor.value
            lists = {"duals": [row[0] - floor for row in rows], "gaps": [row[2] for row in rows]}
            saved = {**saved, **lists, "dual": saved["bound"] - floor}
        warm = {FEATURES: saved["features"], PRICES: saved["prices"], PENALTY: saved["penalty"]}
        self._start(self._model.cells.values(saved["states"]) | warm)
        self.bound, self.relaxed_energy, self._dual = saved["bound"], saved["value"], saved["dual"]
        self._error, self._is_rounded = saved["error"], saved["rounded"]
        if self._model.form.name in saved and saved["dtype"] == self.dtype:
            self._consensus.restore(saved[self._model.form.name])
            self._duals, self._gaps = saved["duals"], saved["gaps"]

    def _relative(self, gap: float, height: float) -> float:
        spread = self.search.height if self.search.height < math.inf else self._consensus.unit
        return self._factors.floor.error(gap, height, self._tol, spread)

    @property
    def _gap(self) -> float:
        """Of the best labelling."""
        height = self.search.height
        return self._relative(height - self._dual, height)

    @property
    def _is_stalled(self) -> bool:
        if len(self._gaps) <= PATIENCE:
            return False
        gap, gain = min(self._gaps[-PATIENCE:]), max(self._duals[-PATIENCE:]) - max(self._duals[:-PATIENCE])
        return gap > GAP_LEFT * min(self._gaps[:-PATIENCE]) and gain < BOUND_GAINED * gap

    def plan(self, most: int) -> int:
        return 0 if self._is_resumed else min(max(FIRST_STRETCH, self._monitor.iterations // 16 * 4), most)

    def advance(self, count: int, last: bool) -> None:
        self._consensus.advance(count)

    def measure(self) -> Standing:
        is_infeasible = not self._is_resumed and self._test()
        self._is_resumed = False
        energy, bound = (
            self._factors.floor.value + self.search.height,
            None if self._model.cells.sampled else self.bound,
        )
        needs_digits = self._is_stalled and self._error < SINGLE_ERROR
        return Standing(energy, bound, self._error, "infeasible" if is_infeasible else None, needs_digits)

    def _test(self) -> bool:
        """Returns whether it has proved that no labelling is allowed."""
        consensus, search, factors, features = self._consensus, self.search, self._factors, self._wiring.features
        bracket, prices = consensus.read(), consensus.prices(x := consensus.x())
        x_moved, prices_moved, self._x, self._prices = x - self._x, prices - self._prices, x, prices
        self._duals.append(bracket.dual)
        self._gaps.append(bracket.gap)
        self._dual, self.relaxed_energy = max(self._dual, bracket.dual), factors.floor.value + bracket.value
        self.bound = max(self.bound, factors.floor.bound(bracket.dual - bracket.rounding))
        search.consider(features.rounded(x, 0.5), improve=True)
        count = max(self._wiring.degrees.sum(), 1) if search.height < math.inf else MOST_AVERAGED
        error, gap = max(self._relative(bracket.gap, bracket.value), float(bracket.miss / count)), self._gap
        self._error, self._is_rounded = min(gap, error), False
        if search.height == math.inf and consensus.proves_infeasible(prices_moved, x):
            self._error = math.inf
            return True
        if self._error > self._tol:
            consensus.adapt(x_moved, prices_moved)
        elif gap <= error:  # a labelling is a point of the relaxation too, and often the first to close its gap
            self._x, self.relaxed_energy = features.of(search.states), factors.floor.value + search.height
        return False

    def adapt(self, standing: Standing) -> None:
        if self._is_stalled:
            self._consensus.calm()
            self._duals, self._gaps = [], []

    def widen(self) -> bool:
        try:
            self._wiring = self._model.wire(self._factors, "float64")
        except InputError:  # for want of memory
            return False
        self.close()
        self.dtype, self._duals, self._gaps = "float64", [], []
        self._open(self.search.states, self._consensus.penalty_factor)
        return True

    def solve(self, checkpoint: Checkpoint) -> str:
        """If the last rounding is cut short, the checkpoint stays at the last test, and a resumed run rounds again."""
        monitor, search = self._monitor, self.search
        status = run(self, monitor, self._tol, keep=lambda now: checkpoint.keep(self.state, now))
        if status == "infeasible" or (self._is_rounded and search.height < math.inf):
            return status
        height, iterations = search.height, monitor.iterations
        self._round_harder()
        if search.height == math.inf:
            try:
                if (states := allowed_labelling(self._factors, search.states, lambda: monitor.cut)) is not None:
                    search.consider(states, improve=True)
            except NoLabelling:
                return "infeasible"
        search.settle()
        if cut := monitor.cut:
            return status if self._gap <= self._tol else cut
        self._is_rounded = True
        if search.height < height:
            checkpoint.keep(lambda: self.state(with_mixtures=monitor.iterations == iterations), now=True)
        return status

    def _round_harder(self) -> None:
        """While a gap is left: other thresholds, then iterations that push ever harder towards the nearest labelling.

        Under that push the factors themselves carry a decision along a whole outline, as no local move can.
        """
        features, consensus, monitor = self._wiring.features, self._consensus, self._monitor
        for threshold in THRESHOLDS:
            if self._gap > self._tol and not monitor.cut:
                self.search.consider(features.rounded(self._x, threshold), improve=True)
        # All the pushes together take about half as many iterations as the run has.
        x, stretch = self._x, min(FIRST_STRETCH, max(4, monitor.iterations // (2 * PUSHES.size)))
        for strengths in PUSHES:
            if self._gap <= self._tol or monitor.stop:
                return
            for strength in strengths:
                if not monitor.stop:
                    consensus.push(x, features.of(features.rounded(x, 0.5)), strength)
                    iterate(self, min(stretch, monitor.iterations_left), monitor)
                    x = consensus.x()
            self.search.consider(features.rounded(x, 0.5), improve=True)

    def relaxed_values(self) -> dict[str, Array]:
        values, cells = {}, self._model.cells
        for name, layer in cells.layers.items():
            fractions = self._wiring.features.fractions(self._x, layer)
            if layer.label_axis:
                shares = fractions.reshape(*layer.shape, -1)
                values[name] = aligned(shares, (*layer.axes, layer.label_axis), layer.variable.axes)
            else:
                values[name] = cells.value(layer, fractions)
        return values


def solve(model: EnvelopeModel, monitor: Monitor, checkpoint: Checkpoint) -> Outcome:
    cells, options, saved = model.cells, monitor.options, checkpoint.take()
    names = ", ".join(cells.sampled)
    why_no_bound = f"{names} is sampled, and may do better between the samples" if names else ""

    def outcome(status: str, states: Array, reason: str = "", why: str = why_no_bound) -> Outcome:
        if status == "infeasible" and names:
            raise InputError(f"among the samples of {names}, {reason}; try other or more samples")
        return replace(scored(model.energy, model.evaluate, status, cells.values(states), reason), why_no_bound=why)

    start = saved["states"] if saved else cells.nearest(options.start or {})
    if saved and not options.method:
        model.form = next((form for name, form in FORMS.items() if name in saved), model.form)
    try:
        factors = model.tabulate(monitor.check)
        if reason := factors.impossible:
            return outcome("infeasible", start, reason, reason)
        wiring = model.wire(factors, first_dtype(options, saved["dtype"] if saved else None))
        monitor.check()
    except Stopped as stop:
        stopped = outcome(stop.status, start, why="the run ended before its first test")
        return replace(stopped, lower_bound=saved["bound"]) if saved and not names else stopped
    with closing(EnvelopeEngine(model, wiring, saved, monitor)) as engine:
        del saved, wiring
        status, duals = engine.solve(checkpoint), engine.warm_state()
    reason = ""
    if engine.search.height == math.inf:
        reason = "found no labelling that avoids all forbidden patterns and meets the constraints"
        if status == "infeasible":
            reason = f"the search {reason}, and has proved that there is none"
            return outcome(status, engine.search.states, reason, reason)
        reason = f"rounding {reason}; there may be none, and a larger group may find one or prove that"
    best, relaxed = outcome(status, engine.search.states, reason), engine.relaxed_values()
    if names:
        between = scored(
            model.energy, model.evaluate, status, {**best.values, **{n: relaxed[n] for n in cells.sampled}}
        )
        if between.energy < best.energy and between.violation <= (0.0 if reason else best.violation):
            best = replace(between, why_no_bound=why_no_bound)
    return replace(
        best,
        status="violated" if best.reason and status == "converged" else status,
        values={**best.values, **{ops.Relaxed(name).key: value for name, value in relaxed.items()}},
        lower_bound=None if names else engine.bound,
        relaxed_energy=engine.relaxed_energy,
        relaxed_bound=engine.bound,
        duals=duals,
    )
