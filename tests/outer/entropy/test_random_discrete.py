"""Seeded small binary, one-hot and mixed models against brute force, with every status checked.

Each family is one structure, so it compiles once. Set PROXLANG_SEEDS to a range such as 0:100 for a long run.
"""

import collections
import functools
import itertools
import os
import warnings

import numpy as np
import pytest

import proxlang
from tests.quick import cases

FIRST, LAST = map(int, os.environ.get("PROXLANG_SEEDS", "0:12").split(":"))
HEAD = "grid x\nparam K, gain, unit\n"


def steps(u, axis=-1):
    return np.abs(np.diff(u, axis=axis))


def all_of(count, length):
    return np.array(list(itertools.product(range(count), repeat=length)))


class Knapsack:
    """Inequalities and an equality with small whole weights."""

    text = """input c[x], A[m, x], b[m], e[x]\nparam total, w, theta\nvar u[x] in {0, 1}
minimize K + gain * (sum(c * u) + w * sum(abs(diff(u, x = 1))) + theta * entropy(u))
subject to sum(unit * A * u, x) <= unit * b\nsubject to sum(unit * e * u) == unit * total"""

    def __init__(self, random, n):
        A, e = random.integers(-3, 6, (3, n)), random.integers(-2, 4, n) * (random.random() < 0.6)
        point = random.integers(0, 2, n)
        b, total = A @ point + random.integers(-2, 4, 3), e @ point + (random.random() < 0.2)
        c, w, theta = random.normal(size=n), random.random(), random.choice([0, 0.1])
        self.inputs = {"c": c, "A": A, "b": b, "e": e, "total": total, "w": w, "theta": theta}
        self.points = all_of(2, n)
        self.energy = lambda u: u @ c + w * steps(u).sum(-1)
        self.excess = lambda u: np.maximum((u @ A.T - b).max(-1), abs(u @ e - total))


class Ordered:
    """Neighbours that must rise or may not both be ones, a volume, and a concave price of it."""

    text = """input c[x], rises[x], apart[x], half[x]\nparam least, q\nvar u[x] in {0, 1}
minimize K + gain * (sum(c * u) + q * sqrt(1 + sum(half * u)))
subject to unit * rises * diff(u, x = 1) >= 0
subject to unit * apart * (u + shift(u, x = 1, border = periodic) - 1) <= 0
subject to sum(u) >= least"""

    def __init__(self, random, n):
        rises, apart, half = (random.random(n) < share for share in (0.4, 0.4, 0.5))
        c, least, q = random.normal(size=n), random.integers(0, n), 2 * random.random()
        self.inputs = {"c": c, "rises": rises, "apart": apart, "half": half, "least": least, "q": q}
        self.points = all_of(2, n)
        self.energy = lambda u: u @ c + q * np.sqrt(1 + u @ half)
        self.excess = lambda u: np.max(
            [(-np.diff(u) * rises[:-1]).max(-1), (apart * (u + np.roll(u, -1, -1) - 1)).max(-1), least - u.sum(-1)], 0
        )


class Assignment:
    """One-hot, with forbidden labels and a capacity for each."""

    text = """input c[x, l], no[x, l], load[x], capacity[l]\nparam w\nvar u[x, l] in onehot(l)
minimize K + gain * (sum(c * u) + w * sum(abs(diff(u, x = 1))))
subject to unit * no * u == 0\nsubject to sum(unit * load * u, x) <= unit * capacity"""

    def __init__(self, random, n):
        c, no, w = random.normal(size=(n, 3)), random.random((n, 3)) < 0.2, random.random()
        load = random.integers(1, 6, n)
        capacity = np.ceil(load.sum() * random.dirichlet([5, 5, 5]) * random.uniform(0.9, 1.6))
        self.inputs = {"c": c, "no": no, "load": load, "capacity": capacity, "w": w}
        self.points = np.eye(3)[all_of(3, n)]
        self.energy = lambda u: (u * c).sum((-2, -1)) + w * steps(u, -2).sum((-2, -1))
        self.excess = lambda u: np.maximum((no * u).max((-2, -1)), (load @ u - capacity).max(-1))


class Switches:
    """Big M: each entry of v may leave its level only if it is switched on, and together they must supply a need."""

    text = """input c[x], f[x], level[x]\nparam M, need, most\nvar u[x] in {0, 1}\nvar v[x]
minimize K + gain * (sum(((v - level) / unit - f)^2) + sum(c * u))
subject to abs(v - level) <= unit * M * u\nsubject to sum(v - level) >= unit * need\nsubject to sum(u) <= most"""

    def __init__(self, random, n):
        c, f, M = random.uniform(0, 1, n), random.normal(size=n), random.choice([1, 10, 1e3])
        need, most = random.uniform(-3, 3), random.integers(0, n + 1)
        self.inputs = {"c": c, "f": f, "M": M, "need": need, "most": most}
        self.points, self.offset = all_of(2, n), random.choice([0, 0, 1e3])
        self.energy = lambda u, v=None: ((self.best(u) if v is None else v) - f) ** 2 @ np.ones(n) + u @ c
        self.excess = lambda u, v=None: np.max(
            [
                u.sum(-1) - most,
                need - (M * u if v is None else v).sum(-1),
                (abs(0 if v is None else v) - M * u).max(-1),
            ],
            0,
        )

    def best(self, u):
        """By bisection on the multiplier of the need."""
        f, limit, need = self.inputs["f"], self.inputs["M"] * u, self.inputs["need"]
        low, high = np.zeros((len(u), 1)), np.full((len(u), 1), 1e4)
        for _ in range(80):
            middle = (low + high) / 2
            is_short = np.clip(f + middle, -limit, limit).sum(-1, keepdims=True) < need
            low, high = np.where(is_short, middle, low), np.where(is_short, high, middle)
        return np.clip(f + high, -limit, limit)


compiled = functools.cache(lambda family: proxlang.compile(HEAD + family.text))


def checked(family, seed):
    """What happened, in a word, after every claim of the result has been checked."""
    random = np.random.default_rng(seed)
    case = family(random, int(random.integers(3, 8)))
    gain, unit, constant = (10 ** random.uniform(-6, 6, 3) if seed % 3 == 2 else (1, 1, 0)) * np.ones(3)
    level = {"level": unit * case.offset} if family is Switches else {}
    optimum = np.where(case.excess(case.points) <= 0, case.energy(case.points), np.inf).min()
    try:
        problem = compiled(family).bind(**case.inputs, **level, gain=gain, unit=unit, K=gain * constant)
    except proxlang.InputError as error:
        assert "volume" in str(error) and optimum == np.inf
        return "refused"
    budget = [3, 40][seed // 4 % 2] if seed % 4 == 3 else 30_000
    with warnings.catch_warnings(action="ignore", category=proxlang.ProxWarning):
        result = problem.solve(threads=1, max_iter=budget)

    def plain(energy):
        return energy / gain - constant

    u, rounding = result["u"].astype(float), 1e-9 + 1e-15 * constant
    assert any(np.array_equal(u, point) for point in case.points)
    point = (u, (result["v"].astype(float) - level["level"]) / unit) if level else (u,)
    slack = 2e-3 if level else 0
    assert plain(result.energy) == pytest.approx(case.energy(*point), abs=rounding, rel=1e-6)
    for figures in (*result.history, result):
        assert figures.lower_bound is None or plain(figures.lower_bound) <= optimum + rounding
    for figures in result.history[:-1]:
        assert plain(figures.energy) >= optimum - rounding - 10 * slack * (1 + min(abs(optimum), 1e3))
    if result.status == "converged":
        assert case.excess(*point) <= slack and optimum < np.inf and result.lower_bound is not None
        return "optimal" if plain(result.energy) <= optimum + 1e-3 * (1 + abs(optimum)) else "feasible"
    if result.status == "max_iter":
        assert result.iterations == budget
        return "cut short" if budget < 100 else "too slow"
    assert result.status in ("infeasible", "violated") and optimum == np.inf
    assert result.status == "infeasible" or case.excess(*point) > 0
    return result.status


@pytest.mark.exhaustive
@pytest.mark.parametrize("family", cases([Knapsack, Ordered, Assignment, Switches], [Knapsack]))
def test_every_claim_holds_against_brute_force(family):
    counts = collections.Counter()
    for seed in range(FIRST, LAST):
        try:
            counts[checked(family, seed)] += 1
        except AssertionError as error:
            error.add_note(f"seed {seed}")
            raise
    print(family.__name__, dict(counts))
    assert counts["optimal"] > 2 * counts["feasible"]
    assert counts["too slow"] <= (LAST - FIRST) / 50
