"""Lays the factors out for kernels: in blocks that share a list of patterns, one factor to a lane.

Borders, offsets and grid dimensions are all in index arrays, so a kernel depends only on the features of a factor.
"""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from proxlang.engines.envelopes.factors import FactorGraph
from proxlang.engines.envelopes.features import NO_CELL, Feature, Features, Pairs, indicators, shared_pairs
from proxlang.engines.envelopes.tables import Table
from proxlang.graph.axes import Array
from proxlang.kernel.expr import Field
from proxlang.run.precision import rounded_down

LANES = 64  # factors in a block: several vectors of a processor, or two warps
FORBIDDEN = 1e30  # stands for infinity in kernels; any larger cost is lowered to it
LARGEST = FORBIDDEN / 2  # of the finite costs
MOST_PADDING = 4  # lists of senders lie side by side unless that takes this many times their length


@dataclass(frozen=True)
class Shape:
    """What the kernels of a batch are compiled for."""

    number: int
    columns: tuple[int, ...]  # the indicators of each cell
    pairs: Pairs
    shared: bool
    dtype: str

    @property
    def features(self) -> list[Feature]:
        own = [Feature(k, label) for k, count in enumerate(self.columns) for label in range(bool(count), count + 1)]
        return own + [Feature(a, partner=b) for a, b in self.pairs]

    def axis(self, name: str) -> str:
        return name if name == "lane" else f"{name}{self.number}"

    def field(self, name: str, *axes: str, whole: bool = False) -> Field:
        return Field(f"{name}_{self.number}", tuple(map(self.axis, axes)), "int32" if whole else self.dtype)

    def each(self, name: str, count: int | None = None, whole: bool = False) -> list[Field]:
        """One number for each factor and feature, or `count` of them."""
        count = len(self.features) if count is None else count
        return [self.field(f"{name}{k}", "block", "lane", whole=whole) for k in range(count)]

    @property
    def space(self) -> tuple[str, str]:
        return self.axis("block"), "lane"

    @property
    def cost(self) -> Field:
        return self.field("cost", "listed") if self.shared else self.field("cost", "block", "pattern", "lane")


def _blocked(values: Array) -> Array:
    """Factors by block and lane. Spare lanes repeat the last factor, and nobody listens to them."""
    padded = np.pad(values, [(0, -len(values) % LANES)] + [(0, 0)] * (values.ndim - 1), "edge")
    return padded.reshape(-1, LANES, *values.shape[1:])


def kernel_costs(costs: Array, dtype: str) -> Array:
    """A bound on these costs is a bound on the true ones."""
    return rounded_down(np.where(np.isinf(costs), FORBIDDEN, np.minimum(costs, LARGEST)), dtype)


class Batch:
    """Tables that run in the same kernels. Those with fewer cells get columns that have one state."""

    def __init__(self, shape: Shape, tables: list[Table]) -> None:
        self.shape, self.tables = shape, tables
        self.allowed = [table.allowed() for table in tables]
        self.blocks = [-(-len(table.cells) // LANES) for table in tables]
        self.live = np.concatenate(
            [np.minimum(len(t.cells) - np.arange(0, len(t.cells), LANES), LANES) for t in tables]
        )
        widened = (
            np.pad(t.cells, [(0, 0), (0, len(shape.columns) - len(t.states))], constant_values=NO_CELL) for t in tables
        )
        self.cells = np.concatenate(list(map(_blocked, widened)))
        self.radices = np.array([(*t.states, *[1] * (len(shape.columns) - len(t.states))) for t in tables])
        self.sizes = {
            "block": sum(self.blocks),
            "listed": sum(map(len, self.allowed)),
            "pattern": max(map(len, self.allowed)),
            "column": len(shape.columns),
            "feature": len(shape.features),
        }

    def by_block(self, values: object) -> Array:
        return np.repeat(np.asarray(values), self.blocks, axis=0)

    def digits(self, k: int, codes: Array) -> Array:
        """The features of these patterns of table k, before they are scaled."""
        states = np.unravel_index(codes, self.radices[k])
        return np.stack([feature.of(states) for feature in self.shape.features], -1)

    def scaled(self, k: int, codes: Array) -> Array:
        spans = [max(self.radices[k][f.column] - 1, 1) if f.is_state else 1 for f in self.shape.features]
        return np.asarray(self.digits(k, codes) / np.array(spans))

    def data(self, unit: float) -> Iterator[tuple[Field, Array]]:
        shape, counts = self.shape, list(map(len, self.allowed))
        yield shape.field("live", "block", whole=True), self.live
        yield shape.field("count", "block", whole=True), self.by_block(counts)
        yield shape.field("first", "block", whole=True), self.by_block(np.cumsum(counts) - counts)
        yield shape.field("radix", "block", "column"), self.by_block(self.radices)
        yield (
            shape.field("digit", "listed", "feature"),
            np.concatenate(list(map(self.digits, *zip(*enumerate(self.allowed), strict=True)))),
        )
        pairs = list(zip(self.tables, self.allowed, strict=True))
        if shape.shared:
            yield shape.cost, kernel_costs(np.concatenate([t.rows[0, kept] for t, kept in pairs]) / unit, shape.dtype)
            return
        costs = np.full((self.sizes["block"], self.sizes["pattern"], LANES), FORBIDDEN, shape.dtype)
        for (table, kept), part in zip(pairs, np.split(costs, np.cumsum(self.blocks)), strict=False):
            for place, code in enumerate(kept):
                column = np.broadcast_to(table.rows[:, code], len(table.cells))
                part[:, place] = _blocked(kernel_costs(column / unit, shape.dtype))
        yield shape.cost, costs

    def patterns_at(self, states: Array) -> Iterator[tuple[Array, Array]]:
        """For each table, the pattern that each factor sees in a labelling, and its cost. A factor that forbids it
        takes its cheapest."""
        for table in self.tables:
            codes = np.ravel_multi_index(tuple(states[table.cells].T), table.states)
            rows = np.zeros(len(codes), int) if table.shared else np.arange(len(codes))
            codes = np.where(np.isfinite(table.rows[rows, codes]), codes, table.rows.argmin(1)[rows])
            yield _blocked(codes), _blocked(table.rows[rows, codes])


class Wiring:
    """Each factor sends a message for each of its features. They lie in rows: by batch, then block, then feature."""

    def __init__(self, factors: FactorGraph, pairs: bool, dtype: str) -> None:
        self.factors, self.pairs, self.dtype = factors, pairs, dtype
        kinds = sorted(self._sorted_tables().items())
        self.batches = [Batch(Shape(k, *key, dtype), tables) for k, (key, tables) in enumerate(kinds)]
        self.shapes = tuple(batch.shape for batch in self.batches)
        self.features = features = Features(factors.cells, [(b.cells, b.shape.features) for b in self.batches])
        rows = [
            np.stack([features.numbers(batch.cells, feature) for feature in batch.shape.features], 1).reshape(-1, LANES)
            for batch in self.batches
        ]
        self.targets = np.concatenate([*rows, np.full((1, LANES), features.spare, np.int32)])
        self.first_rows = np.cumsum([0, *map(len, rows)])
        live = np.concatenate([*(np.repeat(b.live, b.sizes["feature"]) for b in self.batches), [0]])
        self.heard = (np.arange(LANES) < live[:, None]) & (self.targets != features.spare)
        self.degrees = np.bincount(self.targets[self.heard], minlength=self.features.count)
        self.width = max(1, int(self.degrees.max()))
        self.ragged = self.width * self.features.count > MOST_PADDING * (self.degrees.sum() + self.features.count)

    def _sorted_tables(self) -> dict[tuple[tuple[int, ...], Pairs, bool], list[Table]]:
        """The narrower tables that a family has at borders join its widest."""
        tables, layer_of = self.factors.tables, self.factors.cells.layer_of
        columns = [tuple(indicators(layer_of(cell)) for cell in table.cells[0]) for table in tables]
        pairs = shared_pairs(tables) if self.pairs else [()] * len(tables)
        kin: dict[int, set[tuple[tuple[int, ...], int, Pairs]]] = {}
        for table, own, paired in zip(tables, columns, pairs, strict=True):
            kin.setdefault(id(table.family), set()).add((own, len(table.cells), paired))
        varying = {id(table.family) for table in tables if not table.shared}
        found: dict[tuple[tuple[int, ...], Pairs, bool], list[Table]] = {}
        for table, own in zip(tables, columns, strict=True):
            widest, _, paired = max(other for other in kin[id(table.family)] if other[0][: len(own)] == own)
            found.setdefault((widest, paired, id(table.family) not in varying), []).append(table)
        return found

    def sizes(self) -> dict[str, int]:
        sizes = {"lane": LANES, "row": len(self.targets), "unknown": self.features.count, "sender": self.width}
        sizes["entry"] = int(self.degrees.sum()) + 1
        return sizes | {batch.shape.axis(axis): n for batch in self.batches for axis, n in batch.sizes.items()}

    def senders(self) -> Array:
        """Where the messages to each feature lie: one list after the other, or side by side and filled up with
        places in the last row, which is 0."""
        places = np.flatnonzero(self.heard)
        targets = self.targets.ravel()[places]
        order, silent = np.argsort(targets, kind="stable"), self.targets.size - 1
        if self.ragged:
            return np.append(places[order], silent)
        table = np.full((self.width, self.features.count), silent)
        ranks = np.arange(len(order)) - np.repeat(np.cumsum(self.degrees) - self.degrees, self.degrees)
        table[ranks, targets[order]] = places[order]
        return table
