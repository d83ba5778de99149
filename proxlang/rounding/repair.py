"""Mends the weighted sums, such as a centroid, that rounding has moved: by changing a few points on the boundary."""

from __future__ import annotations

import math
from typing import Any

import numpy as np

from proxlang.graph import ops
from proxlang.graph.axes import Array, Axes, aligned, without
from proxlang.graph.evaluate import Evaluator
from proxlang.rounding.limits import FAR, Limits, WeightedSum
from proxlang.split.affine import offset

MOST_ROWS, MOVES = 64, 384  # a step holds the sums after every pair of moves: 75 MB at these sizes
ROUNDS, STEPS_PER_ROUND = 60, 12  # the moves are priced again after each round, since the boundary has shifted
NEIGHBOURS = 0.75  # their share in a price: a point beside the other kind is cheap, however sure its own value is
VOLUME_WEIGHT = 1e3  # a volume that sorting has met must not be traded for a closer centroid
SETTLED = 1e-9  # what rounding leaves of a sum, relative to its largest weight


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


def _moves(ones: Array, soft: Array, limits: Limits, grid: Axes) -> tuple[Array, Array, Array]:
    """The cheapest changes: for each the entry that is set and the one cleared (-1 for none), and its point."""
    from scipy import ndimage

    axes, label = limits.variable.axes, limits.variable.domain.axis
    around = ndimage.uniform_filter(ones.astype(float), [3 if axis in grid else 1 for axis in axes])
    score, is_one = limits.preference((1 - NEIGHBOURS) * soft + NEIGHBOURS * around).ravel(), ones.ravel()
    if label:
        held = (np.arange(ones.size).reshape(ones.shape) * ones).sum(axis=axes.index(label), keepdims=True)
        held = np.broadcast_to(held, ones.shape).ravel()
    price = np.where(is_one, np.inf, score[held] - score) if label else np.where(is_one, score, 1 - score)
    order = np.argsort(price, kind="stable")
    order = order[price[order] < FAR / 2]  # fixed entries stay
    if label:
        return order[:MOVES], held[order[:MOVES]], held[order[:MOVES]]
    cheap = np.concatenate([order[is_one[order]][: MOVES // 2], order[~is_one[order]][: MOVES // 2]])
    cheap = cheap[np.argsort(price[cheap], kind="stable")]
    return np.where(is_one[cheap], -1, cheap), np.where(is_one[cheap], cheap, -1), cheap


def repaired(ones: Array, soft: Array, limits: Limits, grid: Axes, evaluate: Evaluator) -> Array:
    """Greedy, so the result may still miss; the caller measures that."""
    from scipy import sparse

    ones, constraints = np.array(ones, order="C"), [form.constraint for form in limits.sums]
    matrix = sparse.vstack([_matrix(form, limits.variable.axes, evaluate) for form in limits.sums], format="csc")
    offsets = [np.ravel(evaluate(ops.broadcast(offset(c.excess), c.excess.axes))) for c in constraints]
    is_equality = np.repeat([c.equality for c in constraints], list(map(len, offsets)))
    excess = matrix @ ones.ravel().astype(float) + np.concatenate(offsets)
    units = abs(matrix).max(axis=1).toarray().ravel()
    is_volume = abs(matrix).sum(axis=1) == units * (matrix != 0).sum(axis=1)
    units = np.where(units, units, 1) / np.where(is_volume, VOLUME_WEIGHT, 1)

    def distance(excess: Array) -> Any:
        return np.square(np.where(is_equality, excess, np.maximum(excess, 0)) / units).sum(axis=-1)

    def columns(entries: Array) -> Any:
        return matrix[:, np.maximum(entries, 0)].toarray().T * (entries >= 0)[:, None]

    for _ in range(ROUNDS):
        if (before := distance(excess)) <= SETTLED**2:
            break
        # The move of nothing makes single moves part of the pairs.
        raised, cleared, points = (np.r_[-1, array] for array in _moves(ones, soft, limits, grid))
        changes, allowed = columns(raised) - columns(cleared), points[:, None] != points
        for _ in range(STEPS_PER_ROUND):
            distances = np.where(allowed, distance(excess + changes[:, None] + changes), np.inf)
            pair = np.unravel_index(distances.argmin(), distances.shape)
            if not distances[pair] < distance(excess) * (1 - SETTLED):
                break
            for move in filter(None, pair):
                ones.flat[[entry for entry in [raised[move]] if entry >= 0]] = True
                ones.flat[[entry for entry in [cleared[move]] if entry >= 0]] = False
                excess = excess + changes[move]
                allowed[points == points[move]] = allowed[:, points == points[move]] = False
        if distance(excess) == before:
            break
    return ones
