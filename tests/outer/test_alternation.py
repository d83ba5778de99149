"""Alternation on energies that are convex in each block."""

import warnings

import numpy as np
import pytest

import proxlang
from proxlang import InputError, ModelError, ProxWarning
from tests.resuming import resumed_twice, same_run

TWO_MEANS = """
grid y, x
input f[y, x]
var u[y, x] in {0, 1}
var inner, outer
minimize sum(u * (f - inner)^2 + (1 - u) * (f - outer)^2) + 0.05 * sum(norm(grad(u)))
output soft = relaxed(u)
"""
BY_THRESHOLD = "relax u by alternation(start = f > 0.5)\n"
RANK_ONE = """
input M[i, j]
var a[i], b[j]
minimize sum((a * b - M)^2)
relax a by alternation()
"""
DISC = np.hypot(*(np.indices((40, 50)) - 22)) < 13
NOISY = np.where(DISC, 0.7, 0.3) + 0.15 * np.random.default_rng(0).standard_normal(DISC.shape)


def two_means(result):
    u = result["u"].astype(float)
    fit = np.where(u, NOISY - result["inner"], NOISY - result["outer"]) ** 2
    return fit.sum() + 0.05 * np.hypot(np.diff(u, axis=0, append=u[-1:]), np.diff(u, append=u[:, -1:])).sum()


def test_a_segmentation_finds_its_own_grey_values():
    result = proxlang.compile(TWO_MEANS + BY_THRESHOLD).bind(f=NOISY).solve()
    assert (result.status, result.lower_bound) == ("converged", None)
    assert set(np.unique(result["u"])) == {0, 1} and (result["u"] != DISC).mean() < 0.01
    assert result["inner"] == pytest.approx(np.average(NOISY, weights=result["soft"]), abs=2e-3)
    assert result["outer"] == pytest.approx(np.average(NOISY, weights=1 - result["soft"]), abs=2e-3)
    assert result.energy == pytest.approx(two_means(result), rel=1e-12)


def test_without_a_start_noise_breaks_the_tie_and_runs_repeat():
    problem = proxlang.compile(TWO_MEANS + "relax u by alternation()").bind(f=NOISY)
    result = problem.solve()
    assert sorted([result["inner"], result["outer"]]) == pytest.approx([0.3, 0.7], abs=0.02)
    assert problem.solve().energy == result.energy


def test_a_given_start_decides_which_region_is_which():
    result = proxlang.compile(TWO_MEANS + BY_THRESHOLD).bind(f=NOISY).solve(start={"u": NOISY < 0.5})
    assert (result["u"] == DISC).mean() < 0.01


@pytest.mark.parametrize("max_iter", [1, 30])
def test_a_run_that_is_cut_short_still_has_its_written_energy(max_iter):
    with pytest.warns(ProxWarning, match="iteration limit"):
        result = proxlang.compile(TWO_MEANS + BY_THRESHOLD).bind(f=NOISY).solve(max_iter=max_iter)
    assert (result.status, result.iterations) == ("max_iter", max_iter)
    assert result.energy == pytest.approx(two_means(result), rel=1e-12)


def test_the_callback_stops_the_run():
    result = proxlang.compile(TWO_MEANS + BY_THRESHOLD).bind(f=NOISY).solve(callback=lambda progress: True)
    assert (result.status, len(result.history)) == ("interrupted", 1)


@pytest.mark.parametrize("noise", [0.1, 0])
@pytest.mark.exhaustive
def test_rank_one_reaches_the_singular_value_decomposition(noise):
    random = np.random.default_rng(1)
    matrix = np.outer(random.normal(size=20), random.normal(size=17)) + noise * random.normal(size=(20, 17))
    result = proxlang.compile(RANK_ONE).bind(M=matrix).solve()
    assert result.status == "converged"
    assert result.energy == pytest.approx((np.linalg.svd(matrix)[1][1:] ** 2).sum(), rel=1e-3, abs=1e-6)


def test_an_infeasible_block_is_named():
    with pytest.warns(ProxWarning, match="the problem in b is infeasible"):
        result = proxlang.compile(RANK_ONE + "subject to 2 <= b <= 1").bind(M=np.ones((20, 17))).solve()
    assert result.status == "infeasible"


def test_explain_and_emit_show_each_block():
    problem = proxlang.compile(TWO_MEANS + BY_THRESHOLD)._sketch()
    assert problem.explain().index("Block inner, outer") < problem.explain().index("Block u")
    assert "def step_dual" in problem.emit()


@pytest.mark.parametrize(
    ("text", "message"),
    [
        (TWO_MEANS + "relax u, inner by alternation()", "multiplies unknowns"),
        (TWO_MEANS + "relax u by alternation(strat = 0)", "no option 'strat'.*start"),
        (TWO_MEANS + "relax inner, outer by alternation(start = f)", r"axes \[y, x\], which inner lacks"),
        (TWO_MEANS + "relax u by alternation(start = log(f - f))", "not finite"),
        (TWO_MEANS + BY_THRESHOLD + "subject to sum(u) == 9", "could break its constraints"),
        (TWO_MEANS.replace("{0, 1}", "labels(0, 1)") + BY_THRESHOLD, "takes labels"),
        (TWO_MEANS.replace("{0, 1}", "[0, 3]") + "relax u by alternation(start = 2)", "not negative"),
    ],
)
def test_faults_are_named(text, message):
    with pytest.raises((ModelError, InputError), match=message):
        proxlang.compile(text).bind(f=NOISY)


@pytest.mark.exhaustive
def test_three_regions_with_unknown_grey_values():
    model = """
        grid y, x
        axis l = 3
        input f[y, x]
        var u[y, x, l] in onehot(l)
        var grey[l]
        minimize sum(u * (f - grey)^2) + 0.01 * sum(norm(grad(u), dir))
        relax u by alternation()
        output picture = sum(u * grey, l)
    """
    clean = np.where(DISC, 0.8, np.where(np.arange(50) < 25, 0.2, 0.5))
    result = proxlang.compile(model).bind(f=clean + 0.05 * np.random.default_rng(0).normal(size=clean.shape)).solve()
    assert (result.status, result.violation) == ("converged", 0)
    assert set(np.unique(result["u"])) == {0, 1}
    assert np.abs(result["picture"] - clean).mean() < 0.01


def test_it_resumes_bit_for_bit(tmp_path):
    problem = proxlang.compile(TWO_MEANS + "relax u by alternation()").bind(f=NOISY)
    whole = problem.solve()
    same_run(resumed_twice(problem, tmp_path, (1, 1)), whole)
    same_run(problem.solve(checkpoint=tmp_path / "run.checkpoint"), whole)


COUPLED = "input f[n]\nparam least = 0\nvar a[n] in [0, 1], b[n] in [0, 1]\nrelax b by alternation(start = 0)\n"
SHARED_LOAD = COUPLED + "minimize sum((a * b - f)^2)\nsubject to a + b >= least"


@pytest.mark.exhaustive
def test_a_block_without_a_feasible_point_proves_nothing_about_the_model():
    model, f = proxlang.compile(SHARED_LOAD), np.array([0.7, 0.8])
    result = model.bind(f=f, least=1.5).solve()
    assert (result.status, result.violation) == ("converged", pytest.approx(0, abs=1e-6))
    assert result["a"] * result["b"] == pytest.approx(f, abs=1e-3)
    with pytest.warns(ProxWarning, match="no point meets the constraints"):
        assert model.bind(f=f, least=2.5).solve().status == "infeasible"


@pytest.mark.exhaustive
def test_blocks_that_hold_each_other_outside_the_constraints_are_not_called_infeasible():
    problem = proxlang.compile(COUPLED + "minimize sum((a - f)^2 + b^2)\nsubject to a * b >= 0.9").bind(f=np.zeros(2))
    with pytest.warns(ProxWarning, match="with the other unknowns held; the result breaks"):
        result = problem.solve()
    assert (result.status, result.violation) == ("violated", pytest.approx(0.9))


@pytest.mark.exhaustive
@pytest.mark.parametrize(("slope", "status"), [(1, "converged"), (-1, "unbounded")])
def test_a_block_is_unbounded_only_beside_feasible_values(slope, status):
    text = "param slope\nvar a in [0, inf], b\nminimize slope * (b - 1) * a + (b - 3)^2\nsubject to b >= 2\n"
    with warnings.catch_warnings(action="ignore", category=ProxWarning):
        result = proxlang.compile(text + "relax b by alternation(start = 0)").bind(slope=slope).solve()
    assert result.status == status
    assert status == "unbounded" or (result["a"], result["b"]) == pytest.approx((0, 3), abs=1e-3)
