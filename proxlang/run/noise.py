"""Seeded noise that depends on the position alone, however an array lies in memory or is split among processes."""

import math

import numpy as np

from proxlang.graph.axes import Array, Axes, Sizes

CHUNK = 1 << 16


def _mixed(counter: Array) -> Array:
    """SplitMix64 (Steele, Lea and Flood 2014), as numbers from -1/2 to 1/2."""
    state = counter * np.uint64(0x9E3779B97F4A7C15)
    for shift, factor in ((30, 0xBF58476D1CE4E5B9), (27, 0x94D049BB133111EB)):
        state = (state ^ (state >> np.uint64(shift))) * np.uint64(factor)
    return np.asarray((state >> np.uint64(40)).astype(np.float32) * 2.0**-24 - 0.5)


def add_noise(values: Array, axes: Axes, sizes: Sizes, width: float, seed: int) -> None:
    """Adds, in place and with little memory, noise that is spread evenly over an interval of this width."""
    whole = sizes.whole(axes)
    terms = [
        (np.arange(length, dtype=np.uint64) + np.uint64(sizes.slab.offset(axis))) * np.uint64(math.prod(whole[k + 1 :]))
        for k, (axis, length) in enumerate(zip(axes, values.shape, strict=True))
    ]
    outer = next(k for k in range(len(axes) + 1) if math.prod(values.shape[k + 1 :]) <= CHUNK)
    inner = sum(np.ix_(*terms[outer + 1 :]), np.full((1,) * len(axes[outer + 1 :]), (seed << 44) % 2**64, np.uint64))
    if not axes:
        values += width * _mixed(inner[None] + np.uint64(1))[0]
        return
    step = CHUNK // inner.size
    for index in np.ndindex(values.shape[:outer]):
        base = np.uint64(1 + sum(int(term[k]) for term, k in zip(terms, index, strict=False)))
        for start in range(0, values.shape[outer], step):
            rows = slice(start, start + step)
            values[index][rows] += width * _mixed(np.add.outer(terms[outer][rows] + base, inner))
