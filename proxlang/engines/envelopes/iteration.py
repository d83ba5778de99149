"""Runs the kernels on a backend, and reads the certificate."""

from __future__ import annotations

import functools
import math
from collections.abc import Iterable
from dataclasses import dataclass

import numpy as np

from proxlang import backends
from proxlang.engines.envelopes import consensus
from proxlang.engines.envelopes.forms import Form
from proxlang.engines.envelopes.layout import LANES, Layout, Shape, rounded_down
from proxlang.graph.axes import Array
from proxlang.kernel.expr import Field
from proxlang.kernel.form import Step
from proxlang.run.checkpoint import State, carried, field_state, restore_fields
from proxlang.run.options import Options

SEARCH_EVERY = 4  # iterations; in between, a factor trades among the patterns that it holds
WAKE_EVERY = 16  # iterations; in between, a factor that agrees with the unknown rests
ROUNDING = 1e-13  # of short or pairwise float64 sums, relative to what is added up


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
class Reading:
    bound: float
    value: float  # of the mixtures, plus their distance from the unknown at the present prices
    error: float  # how far that may be from the optimum
    miss: float  # the sum of those distances


class Iteration:
    """Kernels count costs in `unit`s, a power of two near a typical cost."""

    def __init__(self, layout: Layout, form: type[Form], options: Options) -> None:
        self.layout, self._form = layout, form
        typical = layout.factors.typical_cost()
        self.unit = 2.0 ** round(math.log2(typical))
        self.rho = self._last_rho = self._first_rho = form.penalty * typical / self.unit
        self._dual_step, self._done = 1.0, 0
        # Kernels add up in a chain, where equal terms can all round the same way.
        self._rounding = ROUNDING + 2.0**-53 * (layout.features.count + len(layout.targets))
        self.workspace = backends.find(options.backend).workspace(layout.sizes(), options.threads)
        self._x, self._messages = consensus.unknown(layout.dtype), consensus.messages(layout.dtype)

    def compile(self) -> None:
        layout = self.layout
        iteration, certificate = steps(self._form, layout.shapes, layout.dtype, layout.ragged)
        self._iterate, self._certify = self.workspace.program(iteration), self.workspace.program(certificate)
        self._carried = carried(iteration)

    def _upload(self, arrays: Iterable[tuple[Field, Array]]) -> None:
        for field, values in arrays:
            self.workspace.upload(field, values)

    def load(self, states: Array, x: Array, prices: Array) -> None:
        """Starts each factor at its pattern in the labelling `states`."""
        layout, upload = self.layout, self.workspace.upload
        self._upload(zip(consensus.sender_fields(layout.ragged), np.divmod(layout.senders(), LANES), strict=True))
        upload(consensus.DEGREE, layout.degrees)
        if layout.ragged:
            upload(consensus.FIRST_SENDER, np.cumsum(layout.degrees) - layout.degrees)
        off, on = rounded_down(layout.factors.unary / self.unit, "float64").T
        self._slope = np.zeros(layout.features.count)
        self._slope[layout.features.first[:-1]] = on - off
        upload(consensus.SLOPE, self._slope)
        upload(self._x, x)
        sources, blocks, first_source = np.full(len(layout.targets), -1), np.zeros(len(layout.targets), int), 0
        for batch, first_row in zip(layout.batches, layout.first_rows, strict=False):
            shape, count, width = batch.shape, batch.sizes["block"], batch.sizes["feature"]
            rows = slice(first_row, first_row + count * width)
            blocks[rows], sources[rows] = np.divmod(np.arange(count * width), width)
            sources[rows] += first_source
            first_source += width
            upload(shape.field("first_row", whole=True), first_row)
            self._upload(batch.data(self.unit))
            self._upload(
                (field, layout.targets[rows][j::width]) for j, field in enumerate(shape.each("feature", whole=True))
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
        restore_fields(self.workspace, self._carried, saved["fields"], self.layout.sizes())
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
        primal, dual = math.sqrt((self.layout.degrees * x_moved**2).sum()), math.sqrt(np.square(prices_moved).sum())
        if dual:
            ratio = dual / (self.unit * self.rho * primal) if primal else math.inf
            self.rho = float(
                np.clip(self.rho * np.clip(ratio, 0.25, 4) ** 0.5, self._first_rho / 1e3, self._first_rho * 1e3)
            )

    def calm(self) -> None:
        """The factors take one step each, so prices that move too fast for them can circle or run away."""
        self._dual_step = max(self._dual_step / 2, 1 / 16)

    def push(self, away_from: Array, towards: Array, strength: float) -> None:
        """Tilts the cost of each feature. From then on the certificate is not that of the model."""
        self.workspace.upload(consensus.SLOPE, self._slope + strength * self.layout.degrees * (away_from - towards))

    def x(self) -> Array:
        return self.workspace.download(self._x)

    def prices(self, x: Array) -> Array:
        """The multipliers, in the rows of the messages."""
        differences = self.workspace.download(self._messages) - x[self.layout.targets]
        return np.asarray(differences * self.layout.heard * np.float64(self._last_rho * self.unit))

    def _sums(self, costs_count: bool) -> dict[str, float]:
        self._certify.run(np.array([[self._last_rho, costs_count]], float))
        owners = (None, *self.layout.shapes)
        fields = {name: [consensus.tally(name, owner) for owner in owners] for name in ("bound", "value", "size")}
        fields |= {name: [consensus.tally(name, shape) for shape in self.layout.shapes] for name in ("fine", "miss")}
        return {name: self.unit * sum(self.workspace.read(parts)) if parts else 0.0 for name, parts in fields.items()}

    def read(self) -> Reading:
        sums, factors = self._sums(True), self.layout.factors
        rounding = self._rounding * (sums["size"] + abs(sums["bound"])) + ROUNDING * factors.magnitude
        return Reading(
            factors.constant + sums["bound"] - rounding,
            factors.constant + sums["value"] + sums["fine"],
            abs(sums["value"] - sums["bound"]) + sums["fine"],
            sums["miss"] / self.unit,
        )

    def proves_infeasible(self, direction: Array, x: Array) -> bool:
        """Whether the bound grows without end along these prices. The next iteration writes the messages again."""
        scaled = direction / (np.abs(direction).max() or 1.0)
        sent = self.workspace.download(self._messages)
        self.workspace.upload(self._messages, (scaled + x[self.layout.targets]) * self.layout.heard)
        sums = self._sums(False)
        self.workspace.upload(self._messages, sent)
        return sums["bound"] > (1e3 * ROUNDING + self._rounding) * sums["size"]
