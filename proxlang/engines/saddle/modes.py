"""The few shapes that differences leave open in an unknown, and the bound that the other terms put on them."""

from __future__ import annotations

import functools
import math
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass

import numpy as np

from proxlang.engines.saddle.differences import Difference, Row, edges
from proxlang.engines.saddle.normal import NormalEquations
from proxlang.graph.axes import Array, Axes
from proxlang.split.taps import Entry

MOST_MODES = 2500  # each costs a product with K^T W K, and all together an eigenvalue problem of a few seconds
FEW_MODES, MOST_WORK = 16, 3e7  # beyond so many for each entry, modes times unknowns must not exceed this
RAMP_PROJECTION = 4  # the 1-norm of the projection onto a constant and a ramp is at most this


@dataclass(frozen=True)
class Modes:
    """An entry is a combination of `count` modes, plus a rest whose 1-norm is at most `rest`."""

    count: int
    mode: Callable[[int], Array]
    products: Callable[[Array], Array]  # of an array with each mode
    rest: float


def polynomials(axes: Axes, shape: tuple[int, ...], norms: Mapping[Difference, float]) -> Modes:
    """`norms` has the 1-norms of the entry's differences. Along an axis without any, each position is a mode."""
    factors, rest, amplification = list[Array | None](), 0.0, 1
    for axis, length in zip(axes, shape, strict=True):
        order = 1 if (axis, 1) in norms else 2 if (axis, 2) in norms and length > 2 else 0
        factors.append(np.vander(np.arange(length) - (length - 1) / 2, order) if order else None)
        if order:
            rest += (
                amplification * norms[axis, order] * (length / 2 if order == 1 else (1 + RAMP_PROJECTION) * length**2)
            )
            amplification *= RAMP_PROJECTION ** (order - 1)
    counts = [length if own is None else own.shape[1] for length, own in zip(shape, factors, strict=True)]

    def mode(index: int) -> Array:
        chosen = zip(shape, factors, np.unravel_index(index, counts) if counts else (), strict=True)
        parts = (1.0 * (np.arange(length) == k) if own is None else own[:, k] for length, own, k in chosen)
        return np.asarray(functools.reduce(np.multiply.outer, parts, np.ones(())))

    def products(values: Array) -> Array:
        for own in factors:  # each turn takes the first dimension and appends its result
            values = np.moveaxis(values, 0, -1) if own is None else np.einsum("j...,jk->...k", values, own)
        return values.ravel()

    return Modes(math.prod(counts), mode, products, rest)


def components(rows: Sequence[Row], is_seen: Array) -> Modes:
    """A constant on each set of points that differences connect, of those that are seen.

    Along a tree, no point is farther from the root of its set than the sum of all differences.
    """
    from scipy.sparse import coo_array
    from scipy.sparse.csgraph import connected_components

    shape, count = is_seen.shape, is_seen.size
    found = [(*pairs, row.bound) for row in rows if (pairs := edges(row, shape))]
    ends = tuple(np.concatenate([np.zeros(0, int), *(pairs[k] for pairs in found)]) for k in (0, 1))
    sets = connected_components(coo_array((np.ones(len(ends[0])), ends), (count, count)), directed=False)[1]
    names = np.unique(sets[is_seen.ravel()])
    return Modes(
        len(names),
        lambda index: 1.0 * (sets == names[index]).reshape(shape),
        lambda values: np.bincount(sets, values.ravel())[names],
        count * sum(bound / least for _, _, least, bound in found),
    )


def are_few(system: NormalEquations, modes: Mapping[Entry, Modes]) -> bool:
    count = sum(own.count for own in modes.values())
    return count <= MOST_MODES and (count <= FEW_MODES * len(modes) or count * system.size <= MOST_WORK)


@dataclass(frozen=True)
class Gram:
    """Of `N^T A N`, where the columns of N are the modes, scaled so that its diagonal is one."""

    smallest: float  # no eigenvalue is below this, rounding included
    scales: Array
    sizes: Array  # the 1-norms of the scaled modes
    images: Array  # the largest entries of A N


def gram(
    system: NormalEquations,
    modes: Mapping[Entry, Modes],
    diagonal: Array,
    rounding: float,
    is_unseen: Callable[[Array], bool] = lambda mode: False,
) -> Gram | None:
    """For `A = K^T W K + diagonal`, without the modes that are unseen. None unless it is positive definite."""
    majorant = system.product(np.ones(system.size), absolute=True) + diagonal
    rows, kept, figures = [], [], []
    for k, (entry, index) in enumerate((entry, index) for entry, own in modes.items() for index in range(own.count)):
        mode = np.zeros(system.size)
        system.part(mode, entry)[...] = modes[entry].mode(index)
        image = system.product(mode) + diagonal * mode
        if not image.any() and is_unseen(mode):
            continue
        rows.append(np.concatenate([own.products(system.part(image, other)) for other, own in modes.items()]))
        if not rows[-1][k] > 0 or system.session.monitor.cut:
            return None
        kept.append(k)
        figures.append(
            (rows[-1][k] ** -0.5, np.abs(mode).sum(), np.abs(image).max(), system.dot(mode * mode, majorant))
        )
    if not kept:
        return Gram(1.0, *np.zeros((3, 0)))
    scales, sizes, images, cancelled = np.transpose(figures)
    matrix = np.array(rows)[:, kept] * scales * scales[:, None]
    smallest = float(np.linalg.eigvalsh(matrix)[0] - 4 * rounding * (cancelled @ scales**2 + len(kept)))
    return Gram(smallest, scales, sizes * scales, images * scales) if smallest > 0 else None
