"""Energies as lists of (cells, function), written from their definitions, with brute force and the LP on them."""

import itertools
import math

import numpy as np
from scipy import optimize, sparse


def energy_of(terms, labelling):
    return sum(function(*(labelling[cell] for cell in cells)) for cells, function in terms)


def joined(terms):
    """The sum of (weight, term) as one term over distinct cells."""
    cells = sorted({cell for _, (own, _) in terms for cell in own})

    def function(*values):
        at = dict(zip(cells, values, strict=True))
        return sum(weight * part(*(at[cell] for cell in own)) for weight, (own, part) in terms)

    return cells, function


def _tables(terms, values):
    for term in terms:
        cells, function = joined([(1, term)])
        patterns = np.array(list(itertools.product(values, repeat=len(cells))))
        yield cells, patterns, np.array([function(*pattern) for pattern in patterns], float)


def brute_force(terms, values=(0, 1)):
    order = sorted({cell for cells, _ in terms for cell in cells})
    total = np.zeros([len(values)] * len(order))
    for cells, _, costs in _tables(terms, values):
        total += costs.reshape([len(values) if cell in cells else 1 for cell in order])
    return total.min()


def envelope_optimum(terms, values=(0, 1), features=lambda value: [value], pairs=False):
    """By HiGHS: a mixture of patterns for each term, whose mean features are those of the unknown.

    With `pairs`, whether two cells differ is a feature too.
    """
    unknowns, costs, links, blocks, sides = {}, [], [], [], []
    for cells, patterns, table in _tables(terms, values):
        allowed = np.isfinite(table)
        described = np.array([np.concatenate([features(v) for v in pattern]) for pattern in patterns[allowed]])
        names = itertools.product(cells, range(described.shape[1] // len(cells)))
        if pairs:
            names = [*names, *itertools.combinations(cells, 2)]
            differences = [a != b for a, b in itertools.combinations(patterns[allowed].T, 2)]
            described = np.column_stack([described, *differences])
        links += [(len(sides) + k, unknowns.setdefault(name, len(unknowns))) for k, name in enumerate(names)]
        blocks.append(np.vstack([described.T, np.ones(len(described))]))
        sides += [0] * described.shape[1] + [1]
        costs += list(table[allowed])
    coupling = sparse.coo_array((-np.ones(len(links)), np.transpose(links)), (len(sides), len(unknowns)))
    answer = optimize.linprog(
        costs + [0] * len(unknowns),
        A_eq=sparse.hstack([sparse.block_diag(blocks), coupling]),
        b_eq=sides,
        bounds=[(0, None)] * len(costs) + [(None, None)] * len(unknowns),
        method="highs",
    )
    assert answer.success
    return answer.fun


def vertex_cost(rays, alpha, beta, p, touching):
    """Ray k, a vector from the vertex, parts the cells k - 1 and k around it."""

    def cost(*cells):
        outline = [np.array(ray) for k, ray in enumerate(rays) if cells[k] != cells[k - 1]]
        lengths = [math.hypot(*ray) for ray in outline]
        if len(outline) != 2:
            return touching if outline else 0.0
        turn = math.pi - abs(math.atan2(np.linalg.det(outline), outline[0] @ outline[1]))
        return alpha * sum(lengths) / 2 + beta * turn**p / min(lengths) ** (p - 1)

    return cost


def _misfit(grey, area):
    return lambda r: area * (grey - (0 if r else 1)) ** 2


def elastica4(picture, alpha, beta, p):
    terms = [([cell], _misfit(grey, 1)) for cell, grey in np.ndenumerate(picture)]
    corner = vertex_cost([(0, -1), (-1, 0), (0, 1), (1, 0)], alpha, beta, p, 2 * alpha + 2 * beta * (math.pi / 2) ** p)
    for y, x in np.ndindex(picture[1:, 1:].shape):
        terms.append(([(y, x), (y, x + 1), (y + 1, x + 1), (y + 1, x)], corner))
    return terms


def elastica8(picture, alpha, beta, p):
    """Each vertex sorts the triangles that touch it by the direction of their centroids."""
    around, terms = {}, []
    for (y, x), grey in np.ndenumerate(picture):
        corners, centre = [(y, x), (y, x + 1), (y + 1, x + 1), (y + 1, x)], (y + 0.5, x + 0.5)
        for side in range(4):
            terms.append(([(y, x, side)], _misfit(grey, 1 / 4)))
            triangle = [corners[side], corners[(side + 1) % 4], centre]
            for vertex in triangle:
                around.setdefault(vertex, []).append(((y, x, side), {tuple(np.subtract(v, vertex)) for v in triangle}))
    for (y, x), fan in around.items():
        if 0 < y < picture.shape[0] and 0 < x < picture.shape[1]:
            fan.sort(key=lambda entry: math.atan2(*np.sum(list(entry[1]), axis=0)))
            rays = [(fan[k][1] & fan[k - 1][1] - {(0, 0)}).pop() for k in range(len(fan))]
            terms.append(([cell for cell, _ in fan], vertex_cost(rays, alpha, beta, p, math.inf)))
    return terms


def curvature(cost, alpha=0.1, beta=0.5):
    """The unary terms, and the corner terms by their pixel. The border is repeated."""
    corner = vertex_cost([(0, -1), (-1, 0), (0, 1), (1, 0)], alpha, beta, 2, 2 * alpha + beta * math.pi**2 / 2)
    corners = {}
    for y, x in np.ndindex(cost.shape):
        below, beside = min(y + 1, cost.shape[0] - 1), min(x + 1, cost.shape[1] - 1)
        corners[y, x] = [(y, x), (y, beside), (below, beside), (below, x)], corner
    return [([cell], lambda r, c=c: c * r) for cell, c in np.ndenumerate(cost)], corners
