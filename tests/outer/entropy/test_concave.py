"""DC programming for concave terms other than a discrete unknown's entropy."""

import itertools
from fractions import Fraction

import numpy as np
import pytest

import proxlang
from proxlang.errors import InputError
from tests.outer.entropy.models import EDGES, F, bound


@pytest.mark.parametrize(
    ("domain", "penalty", "function", "has_bound"),
    [
        ("in [0, 1]", "w * sum(u * (1 - u))", lambda t: 0.3 * t * (1 - t), True),
        ("in [-1, 2]", "-w * sum((u - 0.5)^2)", lambda t: -0.3 * (t - 0.5) ** 2, True),
        ("in [0, inf]", "w * sum(log(1 + u))", lambda t: 0.3 * np.log(1 + t), False),
        ("", "w * sum(log(1 + abs(u)))", lambda t: 0.3 * np.log(1 + abs(t)), False),
        ("", "w * sum(log(1 + u^2))", lambda t: 0.3 * np.log(1 + t * t), False),
    ],
)
@pytest.mark.exhaustive
def test_a_separable_energy_reaches_its_least_value(domain, penalty, function, has_bound):
    low, high = np.clip(np.array(domain[4:-1].split(",") if domain else [-5, 5], float), -5, 5)
    t = np.linspace(low, high, 200_001)[:, None]
    least = ((t - F) ** 2 + function(t)).min(axis=0).sum()
    problem = bound(domain, f"sum((u - f)^2) + {penalty}")
    result = problem.solve(tol=1e-6)
    assert result.status == "converged"
    assert result.energy == pytest.approx(least, rel=1e-5)
    assert result.energy == pytest.approx(problem.energy(u=result["u"]), rel=1e-12)
    assert result.lower_bound <= least if has_bound else result.lower_bound is None
    assert result.relaxed_energy is None


@pytest.mark.exhaustive
def test_the_chord_of_a_negative_square_is_exact_on_a_binary_unknown():
    result = bound("in {0, 1}", "sum(f * u) - w * sum(u^2)").solve()
    assert result["u"].tolist() == (F < 0.3).tolist() or result["u"].tolist() == (F <= 0.3).tolist()
    assert result.lower_bound <= np.minimum(F - 0.3, 0).sum() <= result.lower_bound + 1e-3


@pytest.mark.exhaustive
def test_a_concave_price_of_a_sum():
    points = np.array(list(itertools.product([0, 1], repeat=len(F))))
    least = (-points @ F + 1.5 * np.sqrt(1 + points.sum(axis=1))).min()
    result = bound("in {0, 1}", "w * sqrt(1 + sum(u)) - sum(f * u)", w=1.5).solve()
    assert result.lower_bound <= least == pytest.approx(result.energy)


@pytest.mark.exhaustive
def test_a_log_penalty_on_the_gradient_keeps_the_contrast_of_an_edge():
    model = proxlang.compile(EDGES)
    clean = np.kron(np.eye(2), np.ones((6, 6)))
    result = model.bind(f=clean + 0.05 * np.random.default_rng(0).standard_normal(clean.shape)).solve()
    assert result.status == "converged"
    assert np.abs(result["u"] - clean).max() < 0.05


@pytest.mark.exhaustive
def test_noise_leads_away_from_a_maximum():
    result = bound("in [-1, 1]", "-sum(u^2)").solve()
    assert np.abs(result["u"]).tolist() == [1] * len(F)


@pytest.mark.exhaustive
def test_an_energy_without_a_least_value():
    assert bound("", "sum((u - f)^2) - 1.2 * sum(u^2)").solve(dtype="float64").status == "unbounded"


@pytest.mark.parametrize("scale", [-0.5, 3.5])
@pytest.mark.exhaustive
def test_a_binary_energy_is_never_unbounded(scale):
    problem = bound("in {0, 1}", "sum(abs(f) * u) - exp(w * sum(u))", w=scale)
    result = problem.solve()
    assert result.status == "converged"
    assert result.energy == pytest.approx(min(-1, np.abs(F).sum() - np.exp(7 * scale)))


@pytest.mark.exhaustive
def test_a_descent_ends_at_an_optimum_of_zero():
    result = bound("", "sum(u^2) + w * sum(log(1 + abs(u)))").solve(max_iter=1000)
    assert (result.status, result.energy) == ("converged", 0)


@pytest.mark.parametrize(("argument", "is_joined"), [("u", True), ("grad(u)", False)])
@pytest.mark.exhaustive
def test_the_primal_kernel_takes_the_tangent_unless_that_needs_a_neighbour(argument, is_joined):
    model = proxlang.compile(f"grid x\ninput f[x]\nvar u[x]\nminimize sum((u - f)^2) - 0.1 * sum({argument}^2)")
    operator = np.eye(len(F)) if is_joined else np.diff(np.eye(len(F)), axis=0)
    problem = model.bind(f=F)
    assert ("on_tangent" in problem.emit()) == is_joined
    critical = np.linalg.solve(np.eye(len(F)) - 0.1 * operator.T @ operator, F)
    assert problem.solve(tol=1e-8)["u"] == pytest.approx(critical, abs=1e-3)


@pytest.mark.parametrize(
    "energy",
    [
        "sum(f * u) - w * entropy(u)",
        "sum(u^2) - 0.5 * sum(u^2)",
        "sum(u^4 - u^3 + u^2)",
        "sum(sqrt(1 + u^2))",
        "-w * sum(log(u))",
    ],
)
def test_a_convex_model_is_left_alone(energy):
    lines = bound("in [0, 1]", energy).explain().splitlines()
    assert lines["entropy" in energy].startswith("Splitting")  # after the line that says which entropy is meant


@pytest.mark.exhaustive
def test_a_negative_weight_makes_entropy_convex():
    result = bound("in [0, 1]", "sum(f * u) + w * entropy(u)", w=-1).solve(tol=1e-5)
    assert result["u"] == pytest.approx(1 / (1 + np.exp(F)), abs=1e-2)
    assert result.gap <= 1e-5


def test_an_argument_must_stay_in_its_domain():
    with pytest.raises(InputError, match="concave only where u is at least 0"):
        bound("", "sum((u - f)^2) + entropy(u)")


@pytest.mark.exhaustive
def test_a_vast_fall_that_ends_is_not_unbounded():
    result = bound("", "sum((u - f)^2) - 1.2 * sum(u^2) + 1e-14 * sum(u^4)").solve(dtype="float64")
    assert result.status == "converged"
    assert np.abs(result["u"]) == pytest.approx(np.sqrt(0.1e14), rel=0.02)


@pytest.mark.parametrize("seed", range(20))
@pytest.mark.exhaustive
def test_a_chord_lies_below_its_term_in_exact_arithmetic(seed):
    random = np.random.default_rng(seed)
    low = random.choice([-1, 1]) * 10 ** random.uniform(0, 8)
    high, w = low + random.random(), 10 ** random.uniform(-6, 6)
    text = "param low, high, w, f\nvar u in [low, high]\nminimize w * (f * u - u^2)"
    result = proxlang.compile(text).bind(low=low, high=high, w=w, f=low).solve(dtype="float64", max_iter=200)
    least = min(Fraction(w) * (Fraction(low) - Fraction(end)) * Fraction(end) for end in (low, high))
    assert Fraction(result.lower_bound) <= least


@pytest.mark.parametrize("small", [1e-12, 3e-13, 7e-14])
@pytest.mark.exhaustive
def test_the_margin_of_a_chord_covers_a_term_that_cancels_within_itself(small):
    text = "param k\nvar u in [0, 1]\nminimize log(1 + k * u) / k - 2 * u"
    result = proxlang.compile(text).bind(k=small).solve(dtype="float64", max_iter=200)
    assert result.lower_bound <= -1 - small / 2


@pytest.mark.parametrize(
    ("penalty", "function"),
    [
        ("1 - exp(-abs(u) / w)", lambda t: 1 - np.exp(-t / 0.3)),
        ("1 - exp(-u^2 / w^2)", lambda t: 1 - np.exp(-(t**2) / 0.09)),
        ("u^2 / (w + u^2)", lambda t: t**2 / (0.3 + t**2)),
        ("-1 / (w + abs(u))", lambda t: -1 / (0.3 + t)),
        ("abs(u)^0.3", lambda t: t**0.3),
        ("min(abs(u), w)", lambda t: np.minimum(t, 0.3)),
        ("min(4 * u^2, w)", lambda t: np.minimum(4 * t**2, 0.3)),
    ],
)
@pytest.mark.exhaustive
def test_any_concave_rising_function_of_a_norm_ends_at_a_local_minimum(penalty, function):
    result = bound("", f"sum((u - f)^2) + 0.2 * sum({penalty})").solve(tol=1e-7)
    near = result["u"] + np.linspace(-0.01, 0.01, 21)[:, None]
    energies = (near - F) ** 2 + 0.2 * function(np.abs(near))
    assert result.status == "converged"
    assert result.energy == pytest.approx(energies[10].sum(), rel=1e-9)
    assert np.all(energies[10] <= energies.min(axis=0) + 1e-5)
    assert abs(result["u"][-1] - F[-1]) < 0.02  # a large value is hardly shrunk


@pytest.mark.parametrize(
    "term",
    [
        "where(f > 0, (u - f)^2, 0)",
        "where(f > 0, abs(u), 0)",
        "-where(f > 0, -abs(u), 0)",
        "huber(abs(u), w)",
        "max(abs(u), w)",
        "exp(abs(u))",
        "(1 + abs(u))^2",
    ],
)
def test_a_convex_function_of_a_norm_is_not_asked_whether_it_is_concave(term, monkeypatch):
    monkeypatch.setattr("proxlang.reduce._rising.convex_and_falling", lambda *_: pytest.fail("sympy was asked"))
    assert bound("", f"sum({term})").explain().startswith("Splitting")
