"""What factors must agree on. Each *feature* runs from 0 to 1.

It is the scaled value of an ordered cell, the indicator of a label other than the first of a `onehot` cell, or, on
request, whether two cells differ.
"""

import itertools
from collections.abc import Sequence
from typing import NamedTuple, TypeAlias

import numpy as np

from proxlang.engines.envelopes.cells import Cells, Layer
from proxlang.engines.envelopes.tables import Table
from proxlang.graph.axes import Array

Pairs: TypeAlias = tuple[tuple[int, int], ...]  # of columns
NO_CELL = -1  # fills up a narrow table; its state is 0


class Feature(NamedTuple):
    """Of a pattern: the state in a column, whether that is `label`, or whether it differs from that in `partner`."""

    column: int
    label: int = 0
    partner: int | None = None

    @property
    def is_state(self) -> bool:
        return not self.label and self.partner is None

    def of(self, states: Sequence[Array]) -> Array:
        if self.partner is not None:
            return np.asarray(states[self.column] != states[self.partner])
        return states[self.column] == self.label if self.label else states[self.column]


def indicators(layer: Layer) -> int:
    """How many indicators stand for a cell; 0 if its value does."""
    return layer.states - 1 if layer.label_axis and layer.states > 2 else 0


def _pair_keys(a: Array, b: Array) -> Array:
    return np.asarray((np.maximum(a, b).astype(np.int64) << 32) + (np.minimum(a, b) - NO_CELL))


def shared_pairs(tables: Sequence[Table]) -> list[Pairs]:
    """For each table, the pairs of columns whose cells also meet in another factor."""
    columns = [list(itertools.combinations(range(len(table.states)), 2)) for table in tables]
    keys = [[_pair_keys(t.cells[:, a], t.cells[:, b]) for a, b in own] for t, own in zip(tables, columns, strict=True)]
    ordered = np.sort(np.concatenate([np.zeros(0, np.int64), *itertools.chain(*keys)]))
    repeated = np.append(ordered[1:][ordered[1:] == ordered[:-1]], np.iinfo(np.int64).max)

    def mostly_shared(found: Array) -> bool:
        return bool((repeated[np.searchsorted(repeated, found)] == found).mean() >= 0.5)

    return [tuple(itertools.compress(own, map(mostly_shared, found))) for own, found in zip(columns, keys, strict=True)]


class Features:
    """Numbers them: those of the cells, those of the pairs, and a spare one that stays 0."""

    def __init__(self, cells: Cells, factors: Sequence[tuple[Array, Sequence[Feature]]]) -> None:
        """`factors` holds arrays of cells, by column last, with the features that those factors have."""
        self._layers, widths = cells.layers.values(), np.ones(cells.count, np.int32)
        for layer in self._layers:
            widths[layer.span] = indicators(layer) or 1
        self.first = np.concatenate([[0], np.cumsum(widths)])
        keys = [
            _pair_keys(own[..., f.column], own[..., f.partner]) for own, listed in factors for f in listed if f.partner
        ]
        # With counts NumPy sorts, which is ten times faster here than its hashing.
        self._pairs = np.unique_counts(np.concatenate([np.zeros(0, np.int64), *keys], axis=None)).values
        self.spare = int(self.first[-1]) + len(self._pairs)
        self.count = self.spare + 1

    def numbers(self, cells: Array, feature: Feature) -> Array:
        own = cells[..., feature.column]
        if feature.partner is None:
            found = self.first[own] + max(feature.label - 1, 0)
        else:
            found = self.first[-1] + np.searchsorted(self._pairs, _pair_keys(own, cells[..., feature.partner]))
        return np.where(own == NO_CELL, self.spare, found).astype(np.int32)

    def of(self, states: Array) -> Array:
        features = np.zeros(self.count)
        for layer in self._layers:
            own, count = states[layer.span, None], indicators(layer)
            self._part(features, layer)[...] = own == 1 + np.arange(count) if count else own / max(layer.states - 1, 1)
        padded, (high, low) = np.append(states, 0), np.divmod(self._pairs, 1 << 32)
        features[self.first[-1] : self.spare] = padded[high] != padded[low + NO_CELL]
        return features

    def _part(self, features: Array, layer: Layer) -> Array:
        start, stop = self.first[[layer.span.start, layer.span.stop]]
        return features[start:stop].reshape(-1, indicators(layer) or 1)

    def fractions(self, features: Array, layer: Layer) -> Array:
        """The share of each label of a `onehot` cell, or the fractional state of an ordered one."""
        part = self._part(features, layer).astype(float)
        if not layer.label_axis:
            return np.asarray(part[:, 0] * (layer.states - 1))
        shares = np.column_stack([np.maximum(1 - part.sum(1), 0), part])[:, : layer.states]
        return np.asarray(shares / shares.sum(1, keepdims=True))

    def rounded(self, features: Array, threshold: float) -> Array:
        """An ordered cell is rounded up from `threshold` on. The labels of a `onehot` count as ordered, except that
        at one half the likeliest wins."""
        parts = []
        for layer in self._layers:
            fractions = self.fractions(features, layer)
            if not layer.label_axis:
                parts.append(np.floor(fractions + 1 - threshold))
            else:
                parts.append(fractions.argmax(1) if threshold == 0.5 else (fractions.cumsum(1) < 1 - threshold).sum(1))
        return np.concatenate(parts).astype(np.int32)
