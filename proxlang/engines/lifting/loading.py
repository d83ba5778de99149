"""Fills the arrays of the lifted problem: its data, its step sizes and its first iterate."""

import math
from itertools import pairwise

import numpy as np

from proxlang.backends.base import Workspace
from proxlang.engines.lifting.hulls import Tables
from proxlang.engines.lifting.layout import Layout
from proxlang.engines.lifting.reading import Model
from proxlang.engines.saddle.session import OutOfRange
from proxlang.graph.axes import Array

SINGLE_RANGE = 1e10  # float32 can square numbers from its inverse up to it
STEPS_PER_OCTAVE = 8


def _median(model: Model, values: Array) -> float | None:
    """Of the positive values on the grid. Rounded to a few steps in each octave, they can be counted across slabs."""
    if not values.ndim:
        return float(values) or None
    own = model.owned(values)
    steps = np.rint(STEPS_PER_OCTAVE * np.log2(own[own > 0].clip(max=np.finfo(float).max / 2)))
    steps, counts = np.concatenate(model.team.share(np.unique(steps, return_counts=True)), axis=1)
    if not len(steps):
        return None
    return float(2 ** (np.quantile(steps, 0.5, weights=counts, method="inverted_cdf") / STEPS_PER_OCTAVE))


def _balance(layout: Layout, tables: Tables) -> Array:
    """For each channel, about the size of its duals."""
    model, sizes, values = layout.model, [], tables.rows[1]
    for n, (begin, end) in enumerate(pairwise(layout.begins)):
        rises = np.abs(values[-1][begin:end] - values[0][begin:end]).mean(axis=0, dtype=float)
        own = model.owned(rises.reshape(model.shape))
        spread = float(np.divide(*model.team.sum([own.sum(), own.size])))
        found: list[float] = []
        for radius, curve, _ in ([numbers[n] for numbers in flux.numbers] for flux in layout.fluxes):
            with np.errstate(divide="ignore"):
                found += filter(None, [_median(model, np.minimum(radius, 0.04 / curve))])
        # Under a very heavy regulariser, the duals grow only as far as the data push them.
        sizes.append(min(float(np.mean(found)), 10 * spread or math.inf) if found else spread or 1.0)
    balance = np.array(sizes)
    for flux in layout.fluxes * len(layout.fluxes):
        balance[list(flux.shares)] = balance[list(flux.shares)].max(initial=0)
    return balance


def _start(layout: Layout, workspace: Workspace, tables: Tables, given: list[Array | None]) -> None:
    """The duals of the data term start at their optimum for P = 0, and the layers evenly spread unless `given`."""
    model = layout.model
    layers = np.repeat(np.array(tables.least, layout.dtype), np.diff(layout.begins), axis=0)
    if model.monotone:
        np.subtract(tables.rows[1][1].reshape(layers.shape), layers, out=layers)
        layers[np.array(layout.begins[1:]) - 1] = 0
        workspace.upload(layout.r, layout.layers(layers))
    else:
        workspace.upload(layout.b, layout.layers(np.negative(layers, out=layers)))
    for array in [layout.v] if model.monotone else [layout.v, layout.c]:
        for channel, part, begin in zip(model.channels, given, layout.begins, strict=False):
            for i in range(channel.intervals):
                if part is None:
                    layers[begin + i] = 1 - (i + 0.5 * (array == layout.v)) / channel.intervals
                else:
                    place = (part - channel.low) / channel.spacing - i
                    layers[begin + i] = np.clip(place, 0, 1) if array == layout.v else (place >= 0) | (i == 0)
        workspace.upload(array, layout.layers(layers))


def load(layout: Layout, workspace: Workspace, tables: Tables, given: list[Array | None]) -> None:
    """Uses up the tables."""
    balance = _balance(layout, tables)
    largest = layout.model.team.max(max(max(table.max(), -table.min()) for table in tables.rows[1]))
    if layout.dtype == "float32" and not 1 / SINGLE_RANGE < balance.min() <= max(*balance, largest) < SINGLE_RANGE:
        raise OutOfRange("the energy's terms are too large or too small for float32")
    for array, values in (layout.tables | {layout.balance: balance}).items():
        workspace.upload(array, values)
    for flux in layout.fluxes:
        flux.upload(layout, workspace)
    _start(layout, workspace, tables, given)
    layout.upload_hulls(workspace, tables)
