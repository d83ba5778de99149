"""Tabulates the data terms: for each interval between two labels, the convex hull at each grid point."""

from __future__ import annotations

import functools
import math
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import ThreadPoolExecutor
from dataclasses import dataclass, field
from itertools import pairwise
from pathlib import Path
from typing import Any

import numpy as np

from proxlang.backends import cache
from proxlang.backends.cpu.program import POINTS_PER_THREAD
from proxlang.backends.cpu.workspace import available_cores
from proxlang.engines.lifting.pieces import roots
from proxlang.engines.lifting.reading import Channel, Model
from proxlang.errors import InputError
from proxlang.graph.axes import Array

KNOT_COUNTS = (2, 3, 4, 5, 6, 8, 10, 12, 16, 24, 32, 48)  # kernels are compiled for these
SAMPLED_KNOTS = 42  # shared among the intervals of a sampled term
FEWEST_SAMPLES = 4  # in an interval
WALL = 1e3  # an infinite cost counts as this many times the spread of the finite ones


@dataclass(frozen=True)
class Outline:
    """What kernels need to know of the hulls."""

    knots: int
    curved: bool


def outline_at_most(model: Model, intervals: list[int]) -> Outline:
    if model.classical:
        return Outline(2, False)
    knots = max(_most_knots(channel, count) for channel, count in zip(model.channels, intervals, strict=True))
    return Outline(knots, any(channel.pieces.degree == 2 for channel in model.channels))


def _rounded_up(knots: float) -> int:
    return next((count for count in KNOT_COUNTS if count >= knots), KNOT_COUNTS[-1])


def _most_knots(channel: Channel, intervals: int) -> int:
    pieces = channel.pieces
    if not pieces.exact:
        return _rounded_up(min(max(SAMPLED_KNOTS // intervals, 5), 32))
    inner = np.floor((pieces.stops[1:-1] - channel.low) / (channel.high - channel.low) * float(intervals))
    crowd = int(np.unique(inner, return_counts=True)[1].max(initial=0))
    count = 1 + crowd + sum(len(cut) - 1 for cut in pieces.cuts)
    return _rounded_up(2 * count if pieces.degree == 2 else count + 1)


@functools.cache
def _chains() -> Any:
    return cache.load(Path(__file__).with_name("chains.py").read_text(encoding="utf-8"))


def compile_chains(model: Model) -> None:
    """Runs each host function once on nothing, so that its compilation is not counted as solving."""
    for curved in set() if model.classical else {channel.pieces.degree == 2 for channel in model.channels}:
        chain, nothing = _Chain(0, curved, 2), np.zeros(0)
        chain.add(_Piece(nothing, nothing, nothing, nothing, nothing))
        chain.finish(2, 0.0)


@dataclass(frozen=True)
class _Piece:
    """Flat arrays over the grid. Positions run from 0 to 1 within the stretch that is being walked."""

    start: Array
    start_value: Array
    end: Array
    end_value: Array
    sag: Array | None

    def least(self) -> Array:
        """Apart from the start, which ends the piece before."""
        if self.sag is None:
            return self.end_value
        rise = self.end_value - self.start_value
        t = np.clip(np.divide(self.sag - rise, 2 * self.sag, out=np.ones_like(rise), where=self.sag > 0), 0, 1)
        return np.asarray(self.start_value + t * rise - self.sag * t * (1 - t))


class _Chain:
    def __init__(self, points: int, curved: bool, room: int, threads: int = 1) -> None:
        self.curved, self.room, self.longest = curved, room, 0
        self.links = np.zeros((points, 4, 6 if curved else 2))
        self.counts, self.excess = np.zeros(points, np.int32), np.zeros(points)
        threads = max(1, min(threads, points // POINTS_PER_THREAD))
        self._shares = list(pairwise(points * k // threads for k in range(threads + 1)))

    def _most(self, function: Callable[..., int], *args: object) -> int:
        """Runs one of the functions of `chains` on all points."""
        own, *others = (functools.partial(function, *share, self.links, self.counts, *args) for share in self._shares)
        with ThreadPoolExecutor(len(self._shares)) as pool:
            running = [pool.submit(work) for work in others]
            return max([own(), *(work.result() for work in running)])

    def add(self, piece: _Piece) -> None:
        held = self.links.shape[1]
        if self.longest == held and (self.curved or held < self.room):
            self.links = np.pad(self.links, ((0, 0), (0, held if self.curved else min(held, self.room - held)), (0, 0)))
        if self.curved:
            arc = piece.start, piece.start_value, piece.end, piece.end_value, piece.sag
            self.longest = self._most(_chains().add_arcs, *arc)
        else:
            self.longest = self._most(_chains().add_points, self.excess, piece.end, piece.end_value)

    def finish(self, knots: int, shortest: float) -> Array:
        knots = max(2, min(knots, self.longest * (1 + self.curved)))
        out = np.empty((2 + self.curved, knots, len(self.counts)))
        used = self._most(_chains().finish, self.excess, shortest, out)
        return out[:, :used]


class _Walk:
    """Goes through one channel's data term from low to high values, and notes the cheapest that it meets."""

    def __init__(self, model: Model, channel: Channel, cost: Callable[[Array], Array]) -> None:
        self.model, self.channel, self._cost = model, channel, cost
        self.points = math.prod(model.shape)
        self.least, self.cheapest = np.full(self.points, np.inf), np.zeros(self.points)
        found = [root for cut in channel.pieces.cuts for root in roots([model.on_grid(part) for part in cut])]
        cuts = [np.broadcast_to(channel.low + root, model.shape).ravel() for root in found]
        self._cuts = np.array([*cuts, np.full(self.points, np.inf)])
        self._cuts[np.isnan(self._cuts)] = np.inf
        self._cuts.sort(axis=0)

    def at(self, values: Array) -> Array:
        cost = np.asarray(self._cost(values.reshape(self.model.shape)), np.float64).ravel()
        if not self.model.team.all(np.isfinite(cost)):
            bad = ~(cost > -np.inf) | (np.isinf(cost) & self.channel.pieces.exact)
            if refusal := self.model.team.first(self._refusal(int(bad.argmax()), cost, values) if bad.any() else None):
                raise InputError(refusal)
            cost = np.minimum(cost, self._wall)
        better = cost < self.least
        np.copyto(self.cheapest, values, where=better)
        np.minimum(self.least, cost, out=self.least)
        return cost

    def _refusal(self, point: int, cost: Array, values: Array) -> str:
        place = self.model.evaluate.sizes.place(self.model.space, np.unravel_index(point, self.model.shape))
        message = f"the data term is {cost[point]} for {self.channel.name} = {values[point]:g}{place}"
        return str(self.channel.cost.error(f"{message}; lifting needs it to be defined between the bounds"))

    @functools.cached_property
    def _wall(self) -> float:
        probes = np.linspace(self.channel.low, self.channel.high, 17)
        largest = (np.abs(c[np.isfinite(c)]).max(initial=0) for c in (self._cost(np.array(u)) for u in probes))
        return WALL * (float(self.model.team.max(max(largest))) or 1.0)

    def _ends(self, low: float, high: float) -> Iterator[Array]:
        stops, margin = self.channel.pieces.stops, 1e-12 * (high - low)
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

    def pieces(self, low: float, high: float) -> Iterator[_Piece]:
        """The first is the single point at `low`."""
        before, start = np.full(self.points, low), np.zeros(self.points)
        value, curved = self.at(before), self.channel.pieces.degree == 2
        yield _Piece(start, value, start, value, start if curved else None)
        for after in self._ends(low, high):
            end, following, sag = (after - low) / (high - low), self.at(after), None
            if curved:
                sag = 2 * (value + following) - 4 * self.at(0.5 * (before + after))
                sag[sag < 1e-14 * (np.abs(value) + np.abs(following))] = 0
            yield _Piece(start, value, end, following, sag)
            before, start, value = after, end, following


@dataclass
class Tables:
    """Lists by knot of arrays [interval, point]; `sags[m]` belongs to the segment that ends at knot m."""

    shape: tuple[int, int]
    dtype: str
    rows: list[list[Array]]  # positions, values and sags
    least: list[Array] = field(default_factory=list)  # for each channel: about its lowest cost
    cheapest: list[Array] = field(default_factory=list)  # and where that is

    @property
    def outline(self) -> Outline:
        return Outline(len(self.rows[0]), len(self.rows) == 3)

    def extend(self, knots: int) -> None:
        """Repeats the last knot until there are so many."""
        for k, row in enumerate(self.rows):
            while len(row) < knots:
                row.append(row[-1].copy() if row and k < 2 else np.zeros(self.shape, self.dtype))

    def enter(self, interval: int, hull: Array) -> None:
        """`hull` is [row, knot, point]."""
        self.extend(_rounded_up(hull.shape[1]))
        for k, row in enumerate(self.rows):
            for m, table in enumerate(row):
                if k < 2:
                    table[interval] = rounded(hull[k, min(m, hull.shape[1] - 1)], self.dtype, -1 if k else 0)
                elif k < len(hull) and m < hull.shape[1]:
                    table[interval] = rounded(hull[k, m], self.dtype, 1)


def rounded(values: Array, dtype: str, direction: int) -> Array:
    """To `dtype`: downwards, to the nearest or upwards."""
    with np.errstate(over="ignore", invalid="ignore"):
        near = np.asarray(values).astype(dtype)
        if not direction or dtype == "float64":
            return near
        return np.where(direction * (near - values) < 0, np.nextafter(near, near.dtype.type(direction * np.inf)), near)


def _lower(hull: Array, excess: Array, dtype: str) -> None:
    """Lowers the knots until the hull stays below the data term, with its positions rounded to `dtype`."""
    lengths, rises = np.diff(hull[0], axis=0), np.abs(np.diff(hull[1], axis=0)) + (hull[2, 1:] if len(hull) > 2 else 0)
    slopes = np.pad(np.divide(rises, lengths, out=np.zeros_like(rises), where=lengths > 0), ((1, 1), (0, 0)))
    hull[1] -= excess + 2 * np.abs(hull[0].astype(dtype) - hull[0]) * np.maximum(slopes[:-1], slopes[1:])


def _hull(walk: _Walk, low: float, high: float, dtype: str, threads: int) -> Array:
    channel = walk.channel
    knots = _most_knots(channel, channel.intervals)
    chain = _Chain(walk.points, channel.pieces.degree == 2, knots + 2, threads)
    for piece in walk.pieces(low, high):
        chain.add(piece)
    hull = chain.finish(knots, math.sqrt(np.finfo(dtype).eps))
    if channel.pieces.exact:
        _lower(hull, chain.excess, dtype)
    return hull


def _label_costs(walk: _Walk, labels: Array, pooled: bool, shared: bool) -> Iterator[tuple[Array, Array]]:
    """The costs at both ends of each interval. If `shared`, a label has the lower of its two costs on both sides."""

    def cost(j: int, side: int) -> Array:
        if not pooled:
            return walk.at(np.full(walk.points, labels[j]))
        sides = (-1, 1) if shared else (0, side)
        ends = sorted(0.5 * (labels[j] + labels[min(max(j + k, 0), len(labels) - 1)]) for k in sides)
        return functools.reduce(np.minimum, (piece.least() for piece in walk.pieces(*ends)))

    right = cost(0, 1)
    for j in range(1, len(labels)):
        left, right = right if shared or j == 1 else cost(j - 1, 1), cost(j, -1)
        yield left, right


def tabulate(model: Model, costs: Sequence[Callable[[Array], Array]], dtype: str, threads: int | None = None) -> Tables:
    """`costs` evaluates each channel's data term at an array of values."""
    intervals = [channel.intervals for channel in model.channels]
    shape = sum(intervals), math.prod(model.shape)
    tables = Tables(shape, dtype, [[] for _ in range(2 + outline_at_most(model, intervals).curved)])
    for n, (channel, cost) in enumerate(zip(model.channels, costs, strict=True)):
        walk, labels = _Walk(model, channel, cost), np.linspace(channel.low, channel.high, channel.labels)
        if model.classical:
            ends = np.repeat([[0.0], [1.0]], walk.points, axis=1)
            pairs = _label_costs(walk, labels, model.classical == "pooled", model.monotone)
            hulls = (np.array([ends, pair]) for pair in pairs)
        else:
            hulls = (_hull(walk, *ends, dtype, threads or available_cores()) for ends in pairwise(labels))
        least = np.full(walk.points, np.inf)
        for i, hull in enumerate(hulls, sum(intervals[:n])):
            tables.enter(i, hull)
            np.minimum(least, hull[1].min(axis=0), out=least)
        tables.least.append((least if model.classical else walk.least).reshape(model.shape))
        tables.cheapest.append(walk.cheapest.reshape(model.shape))
    tables.extend(int(model.team.max(tables.outline.knots)))
    return tables
