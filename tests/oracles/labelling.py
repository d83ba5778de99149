"""Pairwise energies as explicit lists of edges, solved by enumeration, by HiGHS and by Ishikawa's graph cut."""

import itertools
from dataclasses import dataclass

import numpy as np
from scipy import optimize, sparse
from scipy.sparse import csgraph

EIGHT = ((0, 1, 1.0), (1, 0, 1.0), (1, 1, 0.5), (1, -1, 0.5))
PENALTIES = {"potts": lambda t: 1.0 * (t != 0), "absolute": np.abs, "truncated": lambda t: np.minimum(np.abs(t), 1.5)}


@dataclass
class Grid:
    """`cost[y, x, labels...]`; an edge has the weight of the point that it starts from, times that of its offset."""

    cost: np.ndarray
    weight: np.ndarray
    penalty: str

    def __post_init__(self):
        height, width, *self.counts = self.cost.shape
        self.size, self.table = height * width, self.cost.reshape(height * width, -1)
        self.edges = [
            (y * width + x, (y + dy) * width + x + dx, factor * self.weight[y, x])
            for y, x, (dy, dx, factor) in itertools.product(range(height), range(width), EIGHT)
            if y + dy < height and 0 <= x + dx < width
        ]
        numbers = np.unravel_index(np.arange(self.table.shape[1]), self.counts)
        self.between = sum(PENALTIES[self.penalty](n[:, None] - n) for n in numbers)

    def energies(self, joint):
        """Of labellings along the last axis."""
        data = self.table[np.arange(self.size), joint].sum(axis=-1)
        return data + sum(w * self.between[joint[..., p], joint[..., q]] for p, q, w in self.edges)

    def energy(self, *labels):
        return float(self.energies(np.ravel_multi_index([np.ravel(n).astype(int) for n in labels], self.counts)))

    def optimum(self):
        return float(self.energies(np.indices([self.table.shape[1]] * self.size).reshape(self.size, -1).T).min())

    def _solve(self, costs, links, lower):
        """The variables are the indicators and then more; `links @ variables` is 0, or at least 0 if `lower`."""
        sums = sparse.kron(sparse.eye(self.size), np.ones((1, self.table.shape[1])))
        sums = sparse.hstack([sums, sparse.csr_array((self.size, len(costs)))])
        rows = [optimize.LinearConstraint(sums, 1, 1), optimize.LinearConstraint(links, 0, np.inf if lower else 0)]
        return optimize.milp(np.concatenate([self.table.ravel(), costs]), constraints=rows).fun

    def _ends(self):
        return (sparse.csr_array(np.eye(self.size)[[edge[k] for edge in self.edges]]) for k in range(2))

    def local_polytope(self):
        """With a joint distribution of the two ends for each edge."""
        count, (near, far), each = len(self.between), self._ends(), sparse.eye(len(self.edges))
        same, ones = np.eye(count), np.ones((1, count))
        links = sparse.bmat(
            [
                [sparse.kron(near, same), -sparse.kron(each, np.kron(same, ones))],
                [sparse.kron(far, same), -sparse.kron(each, np.kron(ones, same))],
            ]
        )
        return self._solve(np.kron([w for *_, w in self.edges], self.between.ravel()), links, lower=False)

    def by_features(self, features):
        """With the absolute differences of `features @ indicators`."""
        near, far = self._ends()
        differences = sparse.kron(near - far, features)
        slack = sparse.eye(differences.shape[0])
        links = sparse.bmat([[differences, slack], [-differences, slack]])
        return self._solve(np.repeat([w for *_, w in self.edges], len(features)), links, lower=True)

    def ishikawa(self):
        """The optimum for absolute differences, if twice every cost and weight is a whole number."""
        levels = self.table.shape[1] - 1
        source, sink, arcs = self.size * levels, self.size * levels + 1, []
        for p in range(self.size):
            chain = [source, *range(p * levels, (p + 1) * levels), sink]
            for a, b, cost in zip(chain, chain[1:], self.table[p], strict=False):
                arcs += [(a, b, 2 * cost), (b, a, 10**6)]
        for (p, q, w), k in itertools.product(self.edges, range(levels)):
            arcs += [(p * levels + k, q * levels + k, 2 * w), (q * levels + k, p * levels + k, 2 * w)]
        tails, heads, capacities = np.array(arcs).T.astype(np.int32)
        graph = sparse.csr_array((capacities, (tails, heads)), (sink + 1, sink + 1))
        return csgraph.maximum_flow(graph, source, sink).flow_value / 2
