"""The level of white noise in a picture, from the picture alone."""

from __future__ import annotations

import math
from collections.abc import Sequence

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view

from proxlang.graph.axes import Array

PATCH = 64  # points: 8 x 8 in a picture, as in JPEG
MOST_PATCHES = 100_000  # enough to place the level to about a percent
FLATTEST = 0.15  # the share of the patches that is used; fewer have less texture, and scatter more
CLEAR = 2.5  # noise levels between a patch's mean and a value at which noise is cut off


def saturated(values: Array) -> Array:
    """Where a sensor or a file may have cut the noise off."""
    return np.asarray((values == values.min()) | (values == values.max()))


def noise_level(values: Array, along: Sequence[int]) -> float:
    """The standard deviation, after Ponomarenko, Lukin, Zriakhov, Kaarna and Astola (2007). `along` is the grid.

    White noise is independent from one cosine of a patch to the next. So the patches with the least power in their low
    frequencies are flat but have ordinary noise, which is then all that their high frequencies hold.
    """
    from scipy.fft import dctn

    shape = [min(round(PATCH ** (1 / len(along))), values.shape[k]) for k in along]
    windows = sliding_window_view(values, shape, tuple(along))
    places = windows.shape[: values.ndim]
    chosen = np.random.default_rng(0).choice(math.prod(places), min(MOST_PATCHES, math.prod(places)), replace=False)
    patches = windows[np.unravel_index(chosen, places)].astype(float)
    power = np.square(dctn(patches, axes=range(1, patches.ndim), norm="ortho")).reshape(len(patches), -1)
    frequency = np.mean([k.ravel() / max(n - 1, 1) for k, n in zip(np.indices(shape), shape, strict=True)], axis=0)
    is_high = frequency > 0.5
    if not is_high.any():
        return math.nan
    order = np.argsort(power[:, ~is_high & (frequency > 0)].sum(axis=1))
    variances, means = power[:, is_high].mean(axis=1)[order], patches.reshape(len(patches), -1).mean(axis=1)[order]

    def level(kept: Array) -> float:
        return math.sqrt(kept[: math.ceil(FLATTEST * len(kept))].mean())

    is_clear = np.ones(len(means), bool)
    for end in (values.min(), values.max()):
        if np.count_nonzero(values == end) > 1:
            is_clear &= np.abs(means - end) > CLEAR * math.sqrt(np.median(variances))
    return level(variances[is_clear] if is_clear.mean() > FLATTEST else variances)
