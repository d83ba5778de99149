"""Seeded small models for labels, envelopes and lifting, with their optima in exact rational arithmetic.

Each family has one structure or a few, so that new cases compile nothing.
"""

import itertools
import math
from collections.abc import Callable
from dataclasses import dataclass, field
from fractions import Fraction

import numpy as np

from tests.oracles.labelling import EIGHT

# Zero in exact arithmetic, and noise in float64.
CANCELLING = "(({u} - lo + big)^2 - big^2 - 2 * big * ({u} - lo) - ({u} - lo)^2) * unit"
HEAD = "param K, lo, step, big, unit\n"
PENALTIES = {
    "nonzero(t)": lambda t, step: int(t != 0),
    "abs(t) / step": lambda t, step: abs(t) / step,
    "min(abs(t) / step, 1.5)": lambda t, step: min(abs(t) / step, Fraction(3, 2)),
}
LABELS = f"""grid y, x
input cost[y, x, k], w[y, x], top[y, x]
{HEAD}var d[y, x] in labels(lo, lo + 2 * step, step = step)
fn f(t) = {{}}
let diagonal = f(diff(d, y = 1, x = 1)) + f(diff(d, y = 1, x = -1))
minimize K + sum(sample(cost, k = round((d - lo) / step)) + {CANCELLING.format(u="d")})
    + sum(w * (f(diff(d, x = 1)) + f(diff(d, y = 1)) + diagonal / 2))
subject to d <= top"""
CYCLE = f"""grid x
input cost[x, k], tied[x]
{HEAD}var r[x] in {{0, 1}}
fn next(r) = shift(r, x = 1, border = periodic)
minimize K + sum(cost * (r + 2 * next(r) + 4 * next(next(r)) == k)) + sum(abs({CANCELLING.format(u="r")}))
subject to tied * (r + next(r) - 1) == 0
relax r by envelopes()"""
VOLUME = f"""grid y, x
input cost[y, x, k], w[y, x]
{HEAD}param levels
var u[y, x] in [lo, lo + 4 * step]
minimize K + sum(sample(cost, k = (u - lo) / step)) + sum(w * abs(grad(u)))
relax u by lifting(labels = levels)"""
WELLS = f"""grid y, x
input f[y, x], shift_by[y, x]
{HEAD}param a, t, w
var u[y, x] in [lo, lo + step]
minimize K + sum(min(a * (u - f)^2, t) + shift_by + {CANCELLING.format(u="u")}) + w * sum(abs(diff(u, x = 1)))
relax u by lifting(labels = 4)"""


@dataclass
class Case:
    text: str
    inputs: dict
    optimum: Fraction | float  # inf if nothing is feasible
    exact: Callable  # the energy of a result; inf outside the domain or the constraints
    unit: float  # of the costs
    excess: float  # by how much a converged result may lie above the optimum, besides the tolerance
    noise: float  # of the written energy in float64
    options: dict = field(default_factory=dict)
    statuses: tuple = ("converged",)  # if it is feasible


def exactly(values):
    return np.vectorize(lambda v: Fraction(v) if np.isfinite(v) else v, otypes=[object])(np.asarray(values, float))


class Generator:
    def __init__(self, seed):
        self.random = random = np.random.default_rng(seed)
        self.unit, self.step = 10 ** random.uniform(-6, 6, 2)
        self.lo, self.constant = self.step * self.far(), self.unit * self.far()
        self.big = self.step * random.choice([0, 0, 1e3])

    def far(self):
        return self.random.choice([-1, 0, 1]) * 10 ** self.random.uniform(0, 6)

    def costs(self, shape):
        """With an offset, and often with forbidden entries."""
        costs = self.unit * (self.random.standard_normal(shape) + self.far())
        return np.where(self.random.random(shape) < self.random.choice([0, 0.2, 0.55]), np.inf, costs)

    def case(self, text, inputs, optimum, exact, sizes, excess=0.0, **more):
        """Now and then the constant makes the optimum zero."""
        constant = -float(optimum) if optimum < math.inf and self.random.random() < 0.15 else self.constant
        given = {"K": constant, "lo": self.lo, "step": self.step, "big": self.big, "unit": self.unit / self.step**2}
        size = abs(constant) + np.abs(sizes[np.isfinite(sizes)]).sum() + 30 * self.unit * (self.big / self.step) ** 2
        constant = Fraction(constant)
        noise = 1e-14 * (size + self.unit * (100 + abs(self.lo / self.step)))
        return Case(
            text, given | inputs, optimum + constant, lambda r: exact(r) + constant, self.unit, excess, noise, **more
        )

    def labels(self):
        random, (written, penalty) = self.random, list(PENALTIES.items())[self.random.integers(3)]
        shape = [(2, 3), (3, 2), (1, 5)][random.integers(3)]
        cost, w = self.costs((*shape, 3)), self.unit * random.uniform(0, 1, shape)
        highest = random.choice([-1, 0, 1, 2], shape, p=[0.01, 0.04, 0.1, 0.85])
        values = (self.lo + self.step * np.arange(3)).clip(max=self.lo + 2 * self.step)
        table, weights, numbers = (
            exactly(np.where(np.arange(3) > highest[..., None], np.inf, cost)),
            *map(exactly, (w, values)),
        )
        between = [[penalty(a - b, Fraction(self.step)) for a in numbers] for b in numbers]
        edges = [
            (p, (p[0] + dy, p[1] + dx), weights[p] * Fraction(factor))
            for p, (dy, dx, factor) in itertools.product(np.ndindex(shape), EIGHT)
            if p[0] + dy < shape[0] and 0 <= p[1] + dx < shape[1]
        ]

        def energy(d):
            data = [table[p][d[p]] for p in np.ndindex(shape)]
            return math.inf if math.inf in data else sum(data) + sum(v * between[d[p]][d[q]] for p, q, v in edges)

        optimum = min(energy(np.reshape(d, shape)) for d in itertools.product(range(3), repeat=math.prod(shape)))
        methods = ["trws", "mplp", "primal-dual", "smoothing", "augmented-lagrangian"]
        method = random.choice(methods[:2] if "min" in written else methods)
        # Expansion moves end within a factor of 3 of the optimum of these metrics, above the data's own minima.
        is_tight = written == "abs(t) / step" or optimum == math.inf
        return self.case(
            LABELS.format(written),
            {"cost": cost, "w": w, "top": self.lo + self.step * highest},
            optimum,
            lambda result: energy(np.vectorize(values.tolist().index)(result["d"])),
            cost,
            0.0 if is_tight else 2 * float(optimum - table.min(axis=-1).sum()),
            options={"method": str(method)},
        )

    def envelopes(self):
        random, count = self.random, self.random.integers(4, 9)
        self.lo, self.big, self.step = random.random(), self.big / self.step, 1.0
        cost, tied = self.costs((count, 8)), 1.0 * (random.random(count) < random.choice([0, 0.3, 1]))
        table = exactly(cost)

        def energy(r):
            r = np.asarray(r, int)
            parts = list(table[np.arange(count), r + 2 * np.roll(r, -1) + 4 * np.roll(r, -2)])
            return math.inf if math.inf in parts or (tied * (r + np.roll(r, -1) - 1)).any() else sum(parts)

        energies = [e for r in itertools.product([0, 1], repeat=count) if (e := energy(r)) < math.inf] or [math.inf]
        # A cycle of triples is seldom tight, so rounding promises only an allowed labelling.
        excess = float(max(energies) - min(energies)) if len(energies) > 1 else 0.0
        options = {"method": str(random.choice(["prox", "lp"]))}
        inputs = {"cost": cost, "tied": tied}
        return self.case(CYCLE, inputs, min(energies), lambda r: energy(r["r"]), cost, excess, options=options)

    def volume(self):
        """The costs are linear between the entries, so under anisotropic total variation some optimum lies on them."""
        random, is_dyadic = self.random, self.random.random() < 0.7
        if is_dyadic:
            self.step = 2.0 ** round(math.log2(self.step))
            self.lo = self.step * round(self.lo / self.step)
        shape, levels = [(2, 2), (1, 4), (4, 1)][random.integers(3)], random.choice([3, 5, 5])
        cost, w = self.costs((*shape, 5)), self.unit / self.step * random.uniform(0, 1, shape)
        table, weights = exactly(cost), exactly(w) * Fraction(self.step)

        def energy(places):
            data = []
            for p, place in np.ndenumerate(places):
                shares = {math.floor(place): 1 - place % 1, math.floor(place) + 1: place % 1}
                data += [share * table[p][k] for k, share in shares.items() if share]
            steps = (weights[:-1] * abs(np.diff(places, axis=0))).sum() + (weights[:, :-1] * abs(np.diff(places))).sum()
            return math.inf if math.inf in data else sum(data) + steps

        def of_result(result):
            """A position that float64 rounds to an entry counts as that entry."""
            u = result["u"].astype(float)
            inside = (self.lo <= u).all() and (u <= self.lo + 4 * self.step).all()
            return energy(exactly(((u - self.lo) / self.step).clip(0, 4))) if inside else math.inf

        optimum = min(energy(np.reshape(d, shape).astype(object)) for d in itertools.product(range(5), repeat=4))
        # With an entry to each label the relaxation is tight. A lone allowed entry may lie between two floats.
        is_exact = is_dyadic or np.isfinite(cost).all()
        excess = 0.0 if levels == 5 and is_exact else math.inf
        statuses = ("converged",) if is_exact else ("converged", "violated")
        inputs = {"cost": cost, "w": w, "levels": levels}
        return self.case(VOLUME, inputs, optimum, of_result, cost, excess, statuses=statuses)

    def wells(self):
        """Rows of two points. Either both stay in their wells, or one leaves its well for the other's."""
        random, rows = self.random, self.random.integers(1, 4)
        f = self.lo + self.step * random.uniform(0.05, 0.95, (rows, 2))
        a, t = self.unit / self.step**2 * 10 ** random.uniform(1, 8), self.unit
        w, shift_by = self.unit / self.step * random.choice([0, 0.1, 1]), np.full(f.shape, self.unit * self.far())
        exact_a, exact_t, exact_w, base = *exactly([a, t, w]), exactly(shift_by).sum()

        def energy(result):
            u = result["u"].astype(float)
            if not ((self.lo <= u).all() and (u <= self.lo + self.step).all()):
                return math.inf
            data = np.minimum(exact_a * (exactly(u) - exactly(f)) ** 2, exact_t).sum()
            return base + data + exact_w * abs(np.diff(exactly(u))).sum()

        apart = abs(np.diff(exactly(f)))[:, 0]
        both = [exact_w * (d - exact_w / exact_a / 2) if d > exact_w / exact_a else exact_a * d * d / 2 for d in apart]
        optimum = base + sum(min(own, exact_t) for own in both)
        inputs = {"f": f, "shift_by": shift_by, "a": a, "t": t, "w": w}
        # No worse than the data itself, which lifting always tries.
        return self.case(WELLS, inputs, optimum, energy, shift_by, float(base + exact_w * apart.sum() - optimum))
