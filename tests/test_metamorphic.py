"""The answer and the status of every strategy stay the same when a problem is only written down differently.

Each model is `K + a * data term + b * regulariser`. If the data becomes `scale * f + offset` and the weights are
divided by the matching power of the scale, the minimiser moves with the data and the energy stays. Set PROXLANG_SEEDS
to a range such as 0:40 for more random mixtures of all changes.
"""

import functools
import os
import warnings
from dataclasses import dataclass, field, replace

import numpy as np
import pytest

import proxlang

FIRST, LAST = map(int, os.environ.get("PROXLANG_SEEDS", "0:3").split(":"))
TOL = 1e-4
TV, STEPS = "b * sum(norm(grad(u)))", "b * sum(abs(grad(u)))"
TWO_REGIONS = "a * sum(u * (f - hi)^2 + (1 - u) * (f - lo)^2)"


@dataclass(frozen=True)
class Case:
    unknowns: str
    energy: str
    powers: tuple[int, int]  # of the scale, in the data term and in the regulariser
    rest: str = ""
    weights: tuple[float, float] = (1, 0.2)
    moving: str = "u"  # the unknowns that are in the data's units
    is_global: bool = True  # a local method may end elsewhere from another start
    slack: float = 3 * TOL  # between the energies of two answers
    shape: tuple[int, int] = (7, 9)

    @functools.cached_property
    def model(self):
        head = "grid y, x\ninput f[y, x], g[y, x], w[y, x]\nparam K, a, b, lo, hi\n"
        return proxlang.compile(f"{head}var {self.unknowns}\nminimize K + {self.energy}\n{self.rest}")


CASES = {
    "rof": Case("u[y, x]", f"a * sum((u - f)^2) + {TV}", (2, 1)),
    "tvl1": Case("u[y, x]", f"a * sum(abs(u - f)) + {TV}", (1, 1), weights=(1, 0.7)),
    "inpaint": Case("u[y, x] in [lo, hi]", TV, (0, 1), "subject to w * (u - f) == 0"),
    "constrained": Case(
        "u[y, x]", "a * sum((u - f)^2)", (2, 0), "subject to abs(grad(u)) <= (hi - lo) / 8", slack=2e-3
    ),
    "deblur": Case(
        "u[y, x]", f"a * sum(((u + shift(u, x = 1) + shift(u, y = 1)) / 3 - f)^2) + {TV}", (2, 1), "", (1, 0.05)
    ),
    "entropy": Case("u[y, x] in {0, 1}", f"{TWO_REGIONS} + {STEPS} + 0.05 * b * entropy(u)", (2, 0), moving=""),
    "concave": Case(
        "u[y, x] in [lo, hi]", f"a * sum((u - f)^2 + 0.5 * (u - lo) * (hi - u)) + {TV}", (2, 1), slack=1e-3
    ),
    "lifting": Case(
        "u[y, x] in [lo, hi]",
        f"a * sum(min((u - f)^2, ((hi - lo) / 4)^2)) + {STEPS}",
        (2, 1),
        "relax u by lifting(labels = 5)",
        (1, 0.03),
        slack=5e-3,  # the last descent is local
    ),
    "pairwise": Case("u[y, x] in labels(lo, hi, step = (hi - lo) / 4)", f"a * sum(abs(u - f)) + {STEPS}", (1, 1)),
    "envelopes": Case("u[y, x] in {0, 1}", f"{TWO_REGIONS} + {STEPS}", (2, 0), "relax u by envelopes()", moving=""),
    "alternation": Case(
        "u[y, x] in [0, 1], m, n",
        f"a * sum(u * (f - m)^2 + (1 - u) * (f - n)^2) + {STEPS}",
        (2, 0),
        "relax u by alternation(start = f > (lo + hi) / 2)",
        (1, 0.03),
        "m n",
        False,
        1e-3,
    ),
    "warping": Case(
        "u[y, x], v[y, x]",
        "a * sum((sample(g, y + u, x + v) - f)^2) + b * sum(grad(u)^2 + grad(v)^2)",
        (2, 0),
        "relax u, v by warping()",
        (100, 1),
        "",
        False,
        2e-2,  # it runs a fixed number of iterations, and has no certificate
        (20, 24),
    ),
}


@dataclass(frozen=True)
class Change:
    scale: float = 1.0
    offset: float = 0.0  # in units of the scaled data's range
    constant: float = 0.0  # in units of the scaled energy's weights
    gain: float = 1.0
    transposed: bool = False
    distant: bool = False
    seed: int = field(default=0, repr=False)


def pictures(case, seed):
    """In steps of 2^-10, so that an offset loses no digit."""
    random, (y, x) = np.random.default_rng(seed), np.indices(case.shape)
    f = 0.2 + 0.5 * (x + y / 2 > 5) + 0.3 * random.random(case.shape) - 0.1
    g = f
    if "sample" in case.energy:
        f, g = (0.5 + 0.2 * np.sin((x - move) / 3 + seed) + 0.2 * np.cos((y + move) / 4) for move in (0, 0.6))
        f = f + 0.01 * random.standard_normal(case.shape)
    return np.round(f * 1024) / 1024, np.round(g * 1024) / 1024, 1.0 * (random.random(case.shape) < 0.5)


def posed(case, change):
    f, g, w = (array.T if change.transposed else array for array in pictures(case, change.seed))
    a, b = (change.gain * weight / change.scale**power for weight, power in zip(case.weights, case.powers, strict=True))
    moved = {name: change.scale * (value + change.offset) for name, value in {"f": f, "g": g, "lo": 0, "hi": 1}.items()}
    return case.model.bind(**moved, w=w, a=a, b=b, K=change.gain * change.constant)


@functools.cache
def plain(name, seed):
    problem = posed(CASES[name], Change(seed=seed))
    return problem, problem.solve(tol=TOL, threads=1)


def check(name, change):
    case, (reference, expected) = CASES[name], plain(name, change.seed)
    start = None
    if change.distant and case.is_global:
        far = replace(change, offset=change.offset + 1e4, gain=1e3 * change.gain, seed=change.seed + 1)
        with warnings.catch_warnings():
            warnings.simplefilter("ignore", proxlang.ProxWarning)
            start = posed(case, far).solve(threads=1, max_iter=200)

    result = posed(case, change).solve(tol=TOL, threads=1, start=start, max_iter=30_000)

    assert (result.status, expected.status) == ("converged", "converged")
    back = {n: np.float64(result[n]) / change.scale - change.offset if n in case.moving else result[n] for n in result}
    if change.transposed and "v" in back:  # a motion
        back = {"u": back["v"], "v": back["u"]}
    energy = reference.energy(**{n: value.T if change.transposed else value for n, value in back.items()})
    assert energy == pytest.approx(expected.energy, rel=case.slack)
    assert result.energy / change.gain - change.constant == pytest.approx(energy, rel=1e-6)
    assert result.violation <= 10 * TOL * change.scale
    assert (result.lower_bound is None) == (expected.lower_bound is None)
    if expected.violation == 0:
        bounds = [step.lower_bound for step in (*result.history, result) if step.lower_bound is not None]
        assert all(bound / change.gain - change.constant <= expected.energy * (1 + 1e-8) for bound in bounds)


SINGLE_CHANGES = [
    Change(offset=1e3),
    Change(offset=-1e6),
    Change(scale=1e-6),
    Change(scale=1e6),
    Change(constant=1e6),
    Change(constant=-1e6),
    Change(gain=1e-6),
    Change(gain=1e6),
    Change(transposed=True),
    Change(distant=True),
]
QUICK = ("rof", "pairwise")
NAMES = [
    pytest.param(
        name, marks=[pytest.mark.xdist_group(f"metamorphic {name}")] + [pytest.mark.exhaustive] * (name not in QUICK)
    )
    for name in CASES
]


def described(change):
    return ",".join(f"{key}={value:g}" for key, value in vars(change).items() if value != vars(Change())[key])


@pytest.mark.exhaustive_after(10)
@pytest.mark.parametrize("change", SINGLE_CHANGES, ids=described)
@pytest.mark.parametrize("name", NAMES)
def test_one_change_leaves_the_answer(name, change):
    check(name, change)


@pytest.mark.exhaustive_after(3)
@pytest.mark.parametrize("seed", range(FIRST, LAST))
@pytest.mark.parametrize("name", NAMES)
def test_a_mixture_of_changes_leaves_the_answer(name, seed):
    random = np.random.default_rng(seed)
    scale, gain = 10 ** random.uniform(-6, 6, 2)
    offset, constant = random.choice([-1, 0, 1], 2) * np.round(10 ** random.uniform(0, 6, 2))
    check(name, Change(scale, offset, constant, gain, *random.random(2) < 0.5, seed))


@pytest.mark.exhaustive
@pytest.mark.parametrize("change", SINGLE_CHANGES, ids=described)
def test_one_change_leaves_the_fixed_point_of_a_denoiser(change, own_functions):
    def smooth(array, sigma):
        return (4 * array + sum(np.roll(array, step, axis) for step in (1, -1) for axis in (0, 1))) / 8

    def solved(change):
        start = {"u": change.scale * (change.offset + 1e4)} if change.distant else None
        result = posed(case, change).solve(tol=TOL, threads=1, start=start)
        assert result.status == "converged"
        return np.float64(result["u"].T if change.transposed else result["u"]) / change.scale - change.offset

    proxlang.register_denoiser("smooth", smooth)
    case = Case("u[y, x]", "a * sum((u - f)^2) + b * smooth(u, hi - lo)", (2, 0), weights=(1, 2))
    np.testing.assert_allclose(solved(change), solved(Change()), atol=3e-3)
