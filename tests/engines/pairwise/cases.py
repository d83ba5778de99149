"""Models on a table of costs, each with its oracle."""

import functools

import numpy as np

import proxlang
from tests.oracles.labelling import Grid

METHODS = ("trws", "mplp", "primal-dual", "smoothing", "augmented-lagrangian")
WRITTEN = {"potts": "nonzero(t)", "absolute": "abs(t)", "truncated": "min(abs(t), 1.5)"}
PRIOR = """
fn f(t) = {}
fn diagonal(d) = f(diff(d, y = 1, x = 1)) + f(diff(d, y = 1, x = -1))
fn prior(d) = sum(w * (f(diff(d, x = 1)) + f(diff(d, y = 1)) + diagonal(d) / 2))
"""
ONE = """
input cost[y, x, k]
var d[y, x] in labels(0, size(k) - 1)
minimize sum(sample(cost, k = d)) + prior(d)
"""
TWO = """
input cost[y, x, k, m]
var d[y, x] in labels(0, size(k) - 1)
var e[y, x] in labels(0, size(m) - 1)
minimize sum(sample(cost, k = d, m = e)) + prior(d) + prior(e)
"""


@functools.cache
def model(penalty, unknowns=1, more=""):
    head = "grid y, x\ninput w[y, x]" + PRIOR.format(WRITTEN[penalty])
    return proxlang.compile(head + (ONE if unknowns == 1 else TWO) + more)


def bound(grid, more=""):
    return model(grid.penalty, len(grid.counts), more).bind(cost=grid.cost, w=grid.weight)


def random_grid(penalty, shape, seed=0, strength=0.3):
    rng = np.random.default_rng(seed)
    return Grid(rng.normal(size=shape), strength * rng.uniform(0.5, 1.5, shape[:2]), penalty)


def frustrated(penalty, shape, seed=0):
    """Each point has a few cheap labels, which makes the relaxation fractional."""
    rng = np.random.default_rng(seed)
    cheap = rng.permuted(np.broadcast_to(np.arange(np.prod(shape[2:])), (*shape[:2], np.prod(shape[2:]))), axis=2)
    cost = 4.0 * (cheap >= np.sqrt(cheap.shape[2])) + 0.1 * rng.random(cheap.shape)
    return Grid(cost.reshape(shape), np.full(shape[:2], 0.5), penalty)


def labels_of(result):
    return [result[name] for name in ("d", "e") if name in result.keys()]  # noqa: SIM118
