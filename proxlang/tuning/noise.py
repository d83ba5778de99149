"""The level of white noise in a picture, from the picture alone."""

from __future__ import annotations

import math
from collections.abc import Sequence

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view

from proxlang.graph.axes import Array

PATCH = 64  # points; a photograph's patches of 8 x 8 leave many of their dimensions to the noise alone
MOST_PATCHES = 60_000  # enough to place the level to half a percent
PATCHES_PER_DIMENSION = 20  # with fewer, the eigenvalues of pure noise spread too far


def saturated(values: Array) -> Array:
    """Where a sensor or a file may have cut the noise off."""
    return np.asarray((values == np.nanmin(values)) | (values == np.nanmax(values)))


def noise_level(values: Array, along: Sequence[int]) -> float:
    """The standard deviation, after Chen, Zhu and Heng (ICCV 2015). `along` are the dimensions of the grid.

    The picture lifts only the largest eigenvalues of the patches' covariance. The others scatter evenly about the
    variance of the noise, so the largest are dropped until the mean of the rest is no longer above their median.
    """
    side = max(2, round(min(PATCH, values.size / PATCHES_PER_DIMENSION) ** (1 / len(along))))
    shape = [min(side, length) if k in along else length if length <= 3 else 1 for k, length in enumerate(values.shape)]
    windows, cut = (sliding_window_view(array, shape) for array in (values, saturated(values) | ~np.isfinite(values)))
    count, dimension = math.prod(windows.shape[: values.ndim]), math.prod(shape)
    chosen = np.unravel_index(np.random.default_rng(0).permutation(count)[:MOST_PATCHES], windows.shape[: values.ndim])
    patches, is_cut = (array[chosen].reshape(-1, dimension) for array in (windows, cut))
    is_kept = ~is_cut.any(axis=1)
    if is_kept.sum() < PATCHES_PER_DIMENSION * dimension:
        is_kept = np.isfinite(patches).all(axis=1)
    if is_kept.sum() < 2:
        return math.nan
    variances = np.atleast_1d(np.linalg.eigvalsh(np.atleast_2d(np.cov(patches[is_kept], rowvar=False))))
    rests = (variances[:kept] for kept in range(len(variances), 0, -1))
    return math.sqrt(max(0.0, next(rest.mean() for rest in rests if rest.mean() <= np.median(rest))))
