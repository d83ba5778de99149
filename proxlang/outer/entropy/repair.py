"""Mends the weighted sums, such as a centroid, that rounding has moved: by changing a few points on the boundary."""

from __future__ import annotations

import math
from typing import Any

import numpy as np

from proxlang.graph import ops
from proxlang.graph.axes import Array, Axes, aligned, without
from proxlang.graph.evaluate import Evaluator
from proxlang.outer.entropy.limits import Limits, WeightedSum
from proxlang.split.affine import offset

MOST_ROWS = 64
MOVES = 384  # that are considered together, alone and in pairs
ROUNDS, STEPS_PER_ROUND = 60, 12
SETTLED = 1e-9


def _matrix(form: WeightedSum, axes: Axes, evaluate: Evaluator) -> Any:
    from scipy import sparse

    sizes, rows = evaluate.sizes, form.constraint.excess.axes
    space = (*without(rows, axes), *axes)
    numbered = (
        aligned(np.arange(math.prod(sizes.shape(own))).reshape(sizes.shape(own)), own, space) for own in (rows, axes)
    )
    weights, *places = (
        np.broadcast_to(array, sizes.shape(space)).ravel()
        for array in (aligned(evaluate(form.weight), form.weight.axes, space), *numbered)
    )
    return sparse.csc_array((weights, places), (math.prod(sizes.shape(rows)), math.prod(sizes.shape(axes))))


def can_repair(limits: Limits, evaluate: Evaluator) -> bool:
    rows = sum(math.prod(evaluate.sizes.shape(form.constraint.excess.axes)) for form in limits.sums)
    return not limits.only_volume and rows <= MOST_ROWS


class Repair:
    def __init__(self, limits: Limits, grid: Axes, evaluate: Evaluator) -> None:
        from scipy import sparse

        self._limits, axes = limits, limits.variable.axes
        excesses = [form.constraint.excess for form in limits.sums]
        self._matrix = sparse.vstack([_matrix(form, axes, evaluate) for form in limits.sums], format="csc")
        offsets = [np.ravel(evaluate(ops.broadcast(offset(excess), excess.axes))) for excess in excesses]
        self._offsets = np.concatenate(offsets)
        self._is_equality = np.repeat([form.constraint.equality for form in limits.sums], list(map(len, offsets)))
        self._window = [3 if axis in grid else 1 for axis in axes]

    def _distance(self, excess: Array, units: Array) -> Array:
        result: Array = np.square(np.where(self._is_equality, excess, np.maximum(excess, 0)) / units).sum(axis=-1)
        return result

    def _moves(self, ones: Array, soft: Array) -> tuple[Array, Array, Array]:
        """The cheapest changes: for each the entry that is set and the one cleared (-1 for none), and its point."""
        from scipy import ndimage

        limits, variable = self._limits, self._limits.variable
        # A point with neighbours of the other kind is cheaper to change, however sure its own value is.
        score = limits.preference(0.25 * soft + 0.75 * ndimage.uniform_filter(ones.astype(float), self._window))
        index = np.arange(ones.size).reshape(ones.shape)
        if variable.domain.axis:
            along = variable.axes.index(variable.domain.axis)
            held = np.broadcast_to((index * ones).sum(axis=along, keepdims=True), ones.shape).ravel()
            price = np.where(ones.ravel(), np.inf, score.ravel()[held] - score.ravel())
            cheap = np.argsort(price, kind="stable")[:MOVES]
            cheap = cheap[price[cheap] <= 2]
            return cheap, held[cheap], held[cheap]
        price, is_one = np.where(ones, score, 1 - score).ravel(), ones.ravel()
        order = np.argsort(price, kind="stable")
        order = order[price[order] <= 2]
        cheap = np.concatenate([order[is_one[order]][: MOVES // 2], order[~is_one[order]][: MOVES // 2]])
        cheap = cheap[np.argsort(price[cheap], kind="stable")]
        return np.where(is_one[cheap], -1, cheap), np.where(is_one[cheap], cheap, -1), cheap

    def _columns(self, entries: Array) -> Array:
        columns: Array = self._matrix[:, np.maximum(entries, 0)].toarray().T * (entries >= 0)[:, None]
        return columns

    def __call__(self, ones: Array, soft: Array) -> Array:
        """Greedy, so the result may still miss; the caller measures that."""
        ones = np.array(ones, order="C")
        flat = ones.reshape(-1)
        excess = self._matrix @ flat.astype(float) + self._offsets
        units = np.maximum(abs(self._matrix).max(axis=1).toarray().ravel(), SETTLED)
        # A volume that sorting has met must not be traded for a closer centroid.
        units = np.where(abs(self._matrix).sum(axis=1) == units * (self._matrix != 0).sum(axis=1), 1e-3 * units, units)
        for _ in range(ROUNDS):
            before = self._distance(excess, units)
            if before <= SETTLED**2:
                break
            raised, cleared, points = self._moves(ones, soft)
            # The move of nothing makes single moves part of the pairs.
            changes = np.vstack([np.zeros(len(excess)), self._columns(raised) - self._columns(cleared)])
            raised, cleared, points = (np.r_[-1, array] for array in (raised, cleared, points))
            allowed = points[:, None] != points
            for _ in range(STEPS_PER_ROUND):
                distances = np.where(allowed, self._distance(excess + changes[:, None] + changes, units), np.inf)
                pair = np.unravel_index(distances.argmin(), distances.shape)
                if not distances[pair] < self._distance(excess, units) * (1 - SETTLED):
                    break
                for move in (move for move in pair if move):
                    flat[[entry for entry in [raised[move]] if entry >= 0]] = True
                    flat[[entry for entry in [cleared[move]] if entry >= 0]] = False
                    excess = excess + changes[move]
                    allowed[points == points[move]] = allowed[:, points == points[move]] = False
            if self._distance(excess, units) == before:
                break
        return ones
