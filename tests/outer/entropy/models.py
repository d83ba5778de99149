"""Models that several tests share, and so compile once."""

import numpy as np

import proxlang

BINARY = """
grid y, x
input cost[y, x]
param theta = 0.1
var u[y, x] in {0, 1}
minimize sum(norm(grad(u))) + sum(cost * u) + theta * entropy(u)
output soft = relaxed(u)
"""
LABELS = """
grid y, x
input cost[y, x, l]
param theta = 0.02
var u[y, x, l] in onehot(l)
minimize sum(cost * u) + 0.5 * sum(norm(grad(u), dir)) + theta * entropy(u)
output soft = relaxed(u)
"""
SCHEDULED = BINARY + "param growth = 2\nsubject to sum(u) == 128\nrelax u by entropy(growth = growth)"
EDGES = """
grid y, x
input f[y, x]
var u[y, x]
minimize sum((u - f)^2) + 0.05 * sum(log(0.1 + norm(grad(u))))
"""
SWITCHED = """
input f[n]
var on[n] in {0, 1}
var v[n] in [0, 2]
minimize sum((v - f)^2) + 0.5 * sum(on)
subject to v <= 2 * on
"""
F = np.array([-1.5, -0.2, 0.05, 0.3, 0.7, 1.4, 3.0])


def bound(domain, energy, **inputs):
    return proxlang.compile(f"input f[n]\nparam w = 0.3\nvar u[n] {domain}\nminimize {energy}").bind(f=F, **inputs)


def noise(seed, *shape):
    return np.random.default_rng(seed).standard_normal(shape)
