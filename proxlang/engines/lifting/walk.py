"""Goes through one channel's data term from low to high values, at all grid points at once."""

import functools
import math
from collections.abc import Callable, Iterator
from dataclasses import dataclass

import numpy as np

from proxlang.engines.lifting.model import Channel, LiftedModel
from proxlang.engines.lifting.pieces import roots
from proxlang.errors import InputError
from proxlang.graph.axes import Array
from proxlang.run.accuracy import RELATIVE, cancelled

FEWEST_SAMPLES = 4  # in an interval
# An infinite cost counts as a wall, this many times as high as all that a point could gain by any value. The
# relaxation then keeps out of it; a much higher one would only magnify the rounding in its gap.
WALL = 10
WALL_PROBES = 17  # values at which the finite costs are looked at for that
NEARLY_ALLOWED = 1e-6  # an infinite entry with less weight than this was reached by the rounding of a position


@dataclass(frozen=True)
class Arc:
    """The chord less `sag * t * (1 - t)`, in flat arrays over the grid. Positions run from 0 to 1 within a stretch."""

    start: Array
    start_value: Array
    end: Array
    end_value: Array
    sag: Array | None

    def least(self) -> Array:
        """Apart from the start, which ends the arc before."""
        if self.sag is None:
            return self.end_value
        rise = self.end_value - self.start_value
        t = np.clip(np.divide(self.sag - rise, 2 * self.sag, out=np.ones_like(rise), where=self.sag > 0), 0, 1)
        return np.asarray(self.start_value + t * rise - self.sag * t * (1 - t))


class Walk:
    """It notes the cheapest value that it meets, and where every value is forbidden."""

    def __init__(
        self, model: LiftedModel, channel: Channel, cost: Callable[[Array], Array], check: Callable[[], None]
    ) -> None:
        self.model, self.channel, self._cost, self._check = model, channel, cost, check
        self.points = math.prod(model.shape)
        self._least, self.cheapest = np.full(self.points, np.inf), np.zeros(self.points)
        self.forbids, self.is_blocked = False, np.ones(self.points, bool)
        self._misplaced = np.zeros(self.points)
        found = [root for cut in channel.pieces.cuts for root in roots([model.on_grid(part) for part in cut])]
        cuts = [np.broadcast_to(channel.low + root, model.shape).ravel() for root in found]
        self._cuts = np.array([*cuts, np.full(self.points, np.inf)])
        self._cuts[np.isnan(self._cuts)] = np.inf
        self._cuts.sort(axis=0)

    def at(self, values: Array) -> Array:
        self._check()
        cost = np.asarray(self._cost(values.reshape(self.model.shape)), np.float64).ravel()
        if self.model.team.all(np.isfinite(cost)):
            self.is_blocked[:] = False
        else:
            cost = self._walled(values, cost)
        np.copyto(self.cheapest, values, where=cost < self._least)
        np.minimum(self._least, cost, out=self._least)
        return cost

    def _walled(self, values: Array, cost: Array) -> Array:
        """Any finite cost in place of an infinite one keeps a bound true, if the pieces stay polynomials."""
        model, pieces, is_forbidden = self.model, self.channel.pieces, cost == np.inf
        bad = ~(cost > -np.inf) | (is_forbidden & (pieces.exact and not pieces.forbidden))
        if refusal := model.team.first(self._refusal(int(bad.argmax()), cost, values) if bad.any() else None):
            raise InputError(refusal)
        (dearest, wall), weight = self._wall, np.ones(1)
        if pieces.forbidden:
            dearest, weight = (model.at(n, self.channel, values.reshape(model.shape)).ravel() for n in pieces.forbidden)
        self.forbids = True
        self.is_blocked &= is_forbidden & (weight > NEARLY_ALLOWED)
        return np.where(is_forbidden, dearest + wall * weight, cost)

    def _refusal(self, point: int, cost: Array, values: Array) -> str:
        place = self.model.evaluate.sizes.place(self.model.space, np.unravel_index(point, self.model.shape))
        message = f"the data term is {cost[point]} for {self.channel.name} = {values[point]:g}{place}"
        return str(self.channel.cost.error(f"{message}; lifting needs it to be defined between the bounds"))

    @functools.cached_property
    def _wall(self) -> tuple[Array, float]:
        """The highest finite cost, and how far a wall rises above that."""
        model, channel, highest, lowest = self.model, self.channel, -np.inf, np.inf
        for value in np.linspace(channel.low, channel.high, WALL_PROBES):
            finite, at = channel.pieces.forbidden, np.full(model.shape, value)
            cost = model.at(finite[0], channel, at) if finite else self._cost(at)
            highest = max(highest, float(cost.max(where=np.isfinite(cost), initial=-np.inf)))
            lowest = min(lowest, float(cost.min(where=np.isfinite(cost), initial=np.inf)))
        highest, lowest = float(model.team.max(highest)), float(model.team.min(lowest))
        gain = sum(p.most(channel.high - channel.low) for p in model.penalties if channel.name in p.channels)
        return np.array(highest if highest > -np.inf else 0.0), WALL * (max(highest - lowest, 0) + gain or 1.0)

    def _ends(self, low: float, high: float) -> Iterator[Array]:
        stops, margin = self.channel.pieces.stops, RELATIVE * (high - low)
        stops = stops[(stops > low + margin) & (stops < high - margin)]
        if not self.channel.pieces.exact and len(stops) < FEWEST_SAMPLES - 1:
            stops = np.union1d(stops, np.linspace(low, high, FEWEST_SAMPLES + 1)[1:-1])
        for start, stop in zip([low, *stops], [*stops, high], strict=True):
            if len(self._cuts) > 1:
                passed = (self._cuts <= start).sum(axis=0, keepdims=True)
                while self.model.team.any((cut := np.take_along_axis(self._cuts, passed, axis=0)[0]) < stop):
                    yield np.minimum(cut, stop)
                    passed += cut < stop
            yield np.full(self.points, stop)

    def arcs(self, low: float, high: float) -> Iterator[Arc]:
        """The first is the single point at `low`."""
        before, start, blur = np.full(self.points, low), np.zeros(self.points), RELATIVE * self.channel.size
        value, curved = self.at(before), self.channel.pieces.degree == 2
        yield Arc(start, value, start, value, start if curved else None)
        for after in self._ends(low, high):
            end, following, sag = (after - low) / (high - low), self.at(after), None
            if curved:
                sag = 2 * (value + following) - 4 * self.at(0.5 * (before + after))
                sag[sag < RELATIVE * (np.abs(value) + np.abs(following))] = 0
            if self.channel.pieces.exact:
                rise = np.abs(following - value) + (0 if sag is None else sag)
                np.maximum(self._misplaced, rise * (blur / np.maximum(after - before, blur)), out=self._misplaced)
            yield Arc(start, value, end, following, sag)
            before, start, value = after, end, following

    def owed(self) -> float:
        """By a bound: for cuts and labels that are off in their last digits, and for cancellation within the term."""
        model, channel = self.model, self.channel
        if not channel.pieces.exact:
            return 0.0
        error = cancelled(channel.pieces.forbidden[0] if channel.pieces.forbidden else channel.cost)
        probes = np.array(channel.low), np.array(channel.high), self.cheapest.reshape(model.shape)
        return model.total(self._misplaced) + sum(model.total(model.at(error, channel, at)) for at in probes)
