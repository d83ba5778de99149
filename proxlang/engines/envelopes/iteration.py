"""Runs the kernels on a backend, and reads the certificate."""

import functools
import math
from collections.abc import Iterable
from dataclasses import dataclass

import numpy as np

from proxlang import backends
from proxlang.engines.envelopes import consensus
from proxlang.engines.envelopes.forms import Form
from proxlang.engines.envelopes.wiring import LANES, Shape, Wiring, kernel_costs
from proxlang.graph.axes import Array
from proxlang.kernel.expr import Field
from proxlang.kernel.form import Step
from proxlang.run.checkpoint import State, carried, field_state, restore_fields
from proxlang.run.options import Options
from proxlang.run.precision import DOUBLE_STEP, SUM_ROUNDING

SEARCH_EVERY = 4  # iterations; in between, a factor trades among the patterns that it holds
WAKE_EVERY = 16  # iterations; in between, a factor that agrees with the unknown rests
MOST_CHANGE, MOST_DRIFT = 2, 1e3  # factors by which rho moves at one test and in all: more lets it chase noise
LEAST_DUAL_STEP = 1 / 16
PROOF_MARGIN = 1e3  # times its rounding, by which the bound must grow along a ray


@functools.lru_cache(maxsize=64)
def steps(form: type[Form], shapes: tuple[Shape, ...], dtype: str, ragged: bool) -> tuple[list[Step], list[Step]]:
    """Those of an iteration, and those of the certificate."""
    forms = [form(shape) for shape in shapes]
    iteration: list[Step] = [kernel for each in forms for kernel in each.kernels()]
    certificate: list[Step] = [consensus.certify_factors(each.shape, each.mixed_cost()) for each in forms]
    return (
        [*iteration, consensus.collect(shapes, dtype), consensus.agree(dtype, ragged)],
        [*certificate, consensus.certify_unknowns(dtype, ragged)],
    )


@dataclass(frozen=True)
class Bracket:
    """The optimum of the relaxation, as a height above the floor."""

    dual: float
    rounding: float  # by which `dual` may be too high
    value: float  # of the mixtures, plus their distance from the unknown at the present prices
    gap: float  # how far that may be from the optimum
    miss: float  # the sum of those distances


class Consensus:
    """Kernels count costs in `unit`s, a power of two near a typical cost."""

    def __init__(self, wiring: Wiring, form: type[Form], options: Options) -> None:
        self.wiring, self._form = wiring, form
        typical = wiring.factors.typical_cost()
        self.unit = 2.0 ** round(math.log2(typical))
        self.rho = self._last_rho = self._first_rho = form.penalty * typical / self.unit
        self._dual_step, self._done = 1.0, 0
        # Kernels add up in a chain, where equal terms can all round the same way.
        self._rounding = SUM_ROUNDING + DOUBLE_STEP / 2 * (wiring.features.count + len(wiring.targets))
        self.workspace = backends.find(options.backend).workspace(wiring.sizes(), options.threads)
        self._x, self._messages = consensus.unknown(wiring.dtype), consensus.messages(wiring.dtype)

    def compile(self) -> None:
        wiring = self.wiring
        iteration, certificate = steps(self._form, wiring.shapes, wiring.dtype, wiring.ragged)
        self._iterate, self._certify = self.workspace.program(iteration), self.workspace.program(certificate)
        self._carried = carried(iteration)

    def _upload(self, arrays: Iterable[tuple[Field, Array]]) -> None:
        for field, values in arrays:
            self.workspace.upload(field, values)

    def load(self, states: Array, x: Array, prices: Array) -> None:
        """Starts each factor at its pattern in the labelling `states`."""
        wiring, upload = self.wiring, self.workspace.upload
        self._upload(zip(consensus.sender_fields(wiring.ragged), np.divmod(wiring.senders(), LANES), strict=True))
        upload(consensus.DEGREE, wiring.degrees)
        if wiring.ragged:
            upload(consensus.FIRST_SENDER, np.cumsum(wiring.degrees) - wiring.degrees)
        off, on = kernel_costs(wiring.factors.unary / self.unit, "float64").T
        self._slope = np.zeros(wiring.features.count)
        self._slope[wiring.features.first[:-1]] = on - off
        upload(consensus.SLOPE, self._slope)
        upload(self._x, x)
        sources, blocks, first_source = np.full(len(wiring.targets), -1), np.zeros(len(wiring.targets), int), 0
        for batch, first_row in zip(wiring.batches, wiring.first_rows, strict=False):
            shape, count, width = batch.shape, batch.sizes["block"], batch.sizes["feature"]
            rows = slice(first_row, first_row + count * width)
            blocks[rows], sources[rows] = np.divmod(np.arange(count * width), width)
            sources[rows] += first_source
            first_source += width
            upload(shape.field("first_row", whole=True), first_row)
            self._upload(batch.data(self.unit))
            self._upload(
                (field, wiring.targets[rows][j::width]) for j, field in enumerate(shape.each("feature", whole=True))
            )
            codes, costs = map(list, zip(*batch.patterns_at(states), strict=True))
            self._upload(self._form(shape).data(batch, codes, np.concatenate(costs) / self.unit))
            means = np.concatenate([batch.scaled(k, own) for k, own in enumerate(codes)]).transpose(2, 0, 1)
            multipliers = prices[rows].reshape(count, width, LANES).transpose(1, 0, 2) / (self.unit * self.rho)
            self._upload(zip(shape.each("mean") + shape.each("sent"), [*means, *(means + multipliers)], strict=True))
        self._upload([(consensus.SOURCE, sources), (consensus.SOURCE_BLOCK, blocks)])
        self._last_rho = self.rho

    def state(self) -> State:
        numbers = {"rho": self.rho, "last_rho": self._last_rho, "dual_step": self._dual_step, "done": self._done}
        return {"fields": field_state(self.workspace, self._carried), **numbers}

    def restore(self, saved: State) -> None:
        restore_fields(self.workspace, self._carried, saved["fields"], self.wiring.sizes())
        self.rho, self._last_rho = saved["rho"], saved["last_rho"]
        self._dual_step, self._done = saved["dual_step"], saved["done"]

    def advance(self, count: int) -> None:
        schedule = np.tile([self.rho, 1.0, self._dual_step, 0.0], (count, 1))
        schedule[0, 1], self._last_rho = self._last_rho / self.rho, self.rho
        schedule[-self._done % SEARCH_EVERY :: SEARCH_EVERY, 3] = 1
        schedule[-self._done % WAKE_EVERY :: WAKE_EVERY, 3] = 2
        self._iterate.run(schedule)
        self._done += count

    @property
    def penalty_factor(self) -> float:
        return self.rho / self._first_rho

    def adapt(self, x_moved: Array, prices_moved: Array) -> None:
        """Moves rho towards the ratio of how far the prices and the unknown went, as PDLP does with its weight."""
        primal, dual = math.sqrt((self.wiring.degrees * x_moved**2).sum()), math.sqrt(np.square(prices_moved).sum())
        if dual:
            change = math.sqrt(dual / (self.unit * self.rho * primal)) if primal else math.inf
            change = min(max(change, 1 / MOST_CHANGE), MOST_CHANGE)
            self.rho = min(max(self.rho * change, self._first_rho / MOST_DRIFT), self._first_rho * MOST_DRIFT)

    def calm(self) -> None:
        """The factors take one step each, so prices that move too fast for them can circle or run away."""
        self._dual_step = max(self._dual_step / 2, LEAST_DUAL_STEP)

    def push(self, away_from: Array, towards: Array, strength: float) -> None:
        """Adds a slope to the cost of each feature. From then on the certificate is not that of the model."""
        self.workspace.upload(consensus.SLOPE, self._slope + strength * self.wiring.degrees * (away_from - towards))

    def x(self) -> Array:
        return self.workspace.download(self._x)

    def prices(self, x: Array) -> Array:
        """The multipliers, in the rows of the messages."""
        differences = self.workspace.download(self._messages) - x[self.wiring.targets]
        return np.asarray(differences * self.wiring.heard * np.float64(self._last_rho * self.unit))

    def _sums(self, costs_count: bool) -> dict[str, float]:
        self._certify.run(np.array([[self._last_rho, costs_count]], float))
        owners = (None, *self.wiring.shapes)
        fields = {name: [consensus.tally(name, owner) for owner in owners] for name in ("bound", "value", "size")}
        fields |= {
            name: [consensus.tally(name, shape) for shape in self.wiring.shapes] for name in ("disagreement", "miss")
        }
        return {name: self.unit * sum(self.workspace.read(parts)) if parts else 0.0 for name, parts in fields.items()}

    def read(self) -> Bracket:
        sums = self._sums(True)
        return Bracket(
            sums["bound"],
            self._rounding * (sums["size"] + abs(sums["bound"])),
            sums["value"] + sums["disagreement"],
            abs(sums["value"] - sums["bound"]) + sums["disagreement"],
            sums["miss"] / self.unit,
        )

    def proves_infeasible(self, direction: Array, x: Array) -> bool:
        """Whether the bound grows without end along these prices. The next iteration writes the messages again."""
        scaled = direction / (np.abs(direction).max() or 1.0)
        sent = self.workspace.download(self._messages)
        self.workspace.upload(self._messages, (scaled + x[self.wiring.targets]) * self.wiring.heard)
        sums = self._sums(False)
        self.workspace.upload(self._messages, sent)
        return sums["bound"] > PROOF_MARGIN * self._rounding * sums["size"]
