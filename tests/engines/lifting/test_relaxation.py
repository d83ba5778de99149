"""The lifted problem's value, its bounds, and the answers that come from it."""

import cvxpy as cp
import numpy as np
import pytest

import proxlang
from tests.engines.lifting import oracle
from tests.engines.lifting.models import CASES, FUSION, POTTS_CHAIN, SHAPE, SQUARE, case, steps, stopped_early, text
from tests.resuming import resumed_twice, same_run


def volume(shape, seed=0):
    return np.random.default_rng(seed).random((*shape, 17))


def interpolated(f, u):
    return np.apply_along_axis(lambda row: np.interp(u, np.linspace(-1, 3, 17), row), -1, f)


def reference(name):
    if name == "volume_tv":
        f = volume(SHAPE)
        return f, [(oracle.points(lambda u: interpolated(f, u), 4), 5)], {"lam": 0.1, "bounds": (-1, 3)}
    if name == "fusion_trunclin":
        f = steps((*SHAPE, 3))
        return f, [(oracle.quadratics(f, 0.02), 5)], {"lam": 0.05, "nu": 0.02, "isotropic": False}
    if name == "vector_ms":
        f = steps((*SHAPE, 3))
        return f, [(oracle.quadratics(f[..., [n]]), 4 - (n == 2)) for n in range(3)], {"alpha": 1, "nu": 0.08}
    f = steps(SHAPE)
    square = oracle.quadratics(f[..., None])
    return {
        "quad_l2": (f, [(square, 2)], {"alpha": 0.5}),
        "huber_pooled": (f, [(oracle.pooled(f), 5)], {"alpha": 0.5, "lam": 0.1}),
        "ms": (f, [(square, 5)], {"alpha": 1, "nu": 0.05}),
    }[name]


def assert_reaches(result, optimum):
    assert result.status == "converged"
    assert optimum * (1 - 2e-5) <= result.relaxed_bound <= optimum * (1 + 1e-7)


@pytest.mark.exhaustive_after(1)
@pytest.mark.parametrize("name", CASES)
def test_the_relaxed_value_is_that_of_cvxpy(name):
    f, channels, regulariser = reference(name)
    problem, optimum = case(name).bind(f=f), oracle.relaxed_optimum(SHAPE, channels, **regulariser)
    result = problem.solve(tol=1e-5)
    assert_reaches(result, optimum)
    assert result.relaxed_energy == pytest.approx(optimum, rel=2e-5)
    assert result.energy == problem.energy(u=result["u"]) <= problem.energy(u=result["mean"])
    assert (result.lower_bound is not None) == (name in ("quad_l2", "fusion_trunclin"))
    for count in (1, 3, 10, 100):
        early = stopped_early(problem, max_iter=count)
        assert early.relaxed_bound <= optimum * (1 + 1e-7)
        assert early.relaxed_energy >= optimum * (1 - 1e-5)


@pytest.mark.exhaustive_after(2)
@pytest.mark.parametrize("name", CASES)
def test_reference_cases(name, shared):
    cases = np.load(shared / "data" / "lifting_cases.npz")
    result = case(name).bind(f=cases[f"{name}_input"]).solve(tol=1e-5)
    assert_reaches(result, cases[f"{name}_value"])
    assert np.abs(result["mean"] - cases[f"{name}_u"]).max() < 1e-2


@pytest.mark.exhaustive
@pytest.mark.parametrize("costs", ["pooled", "sampled"])
def test_classical_total_variation(costs):
    f, options = steps(SHAPE), f"labels = 5, duals = constant, costs = {costs}"
    pieces = oracle.pooled(f) if costs == "pooled" else oracle.points(lambda u: (u - f) ** 2, 1)
    result = proxlang.compile(text(f"{SQUARE} + 0.1 * sum(norm(grad(u)))", options)).bind(f=f).solve(tol=1e-5)
    assert_reaches(result, oracle.relaxed_optimum(SHAPE, [(pieces, 5)], lam=0.1))
    assert result.lower_bound is None


def test_a_quadratic_with_more_labels_converges_but_proves_nothing():
    f = steps(SHAPE)
    result = case("quad_l2", "labels = 5").bind(f=f).solve(tol=1e-5)
    assert_reaches(result, oracle.relaxed_optimum(SHAPE, [(oracle.quadratics(f[..., None]), 5)], alpha=0.5))
    assert result.relaxed_bound > oracle.direct_optimum(f, lambda g: 0.5 * cp.square(g))[0]
    assert result.lower_bound is None


@pytest.mark.exhaustive_after(1)
@pytest.mark.parametrize(("dtype", "tol"), [("float32", 1e-5), ("float64", 1e-9)])
def test_two_labels_solve_a_convex_model(dtype, tol):
    f = steps(SHAPE)
    optimum, u = oracle.direct_optimum(f, lambda g: 0.5 * cp.square(g))
    result = case("quad_l2").bind(f=f).solve(tol=tol, dtype=dtype)
    assert result["u"].dtype == dtype
    assert 0 <= result.gap <= 2 * tol
    assert result.energy == pytest.approx(optimum, rel=max(tol, 1e-7))
    assert np.abs(result["u"] - u).max() < max(tol**0.5, 1e-4)


@pytest.mark.exhaustive
def test_mumford_shah_with_two_labels_is_huber():
    f = steps(SHAPE)
    optimum, u = oracle.direct_optimum(f, lambda g: cp.huber(g, 0.025))
    result = case("ms", "labels = 2").bind(f=f).solve(tol=1e-5)
    assert_reaches(result, optimum)
    assert np.abs(result["mean"] - u).max() < 2e-3


@pytest.mark.exhaustive
@pytest.mark.parametrize("labels", [2, 5, 12])
@pytest.mark.parametrize("dtype", ["float32", "float64"])
def test_bounds_on_a_chain_of_truncated_quadratics(labels, dtype):
    f, levels = steps((1, 12, 3), seed=labels), np.linspace(0, 1, 801)
    costs = np.minimum((levels[:, None] - f[0, :, None]) ** 2, 0.02).sum(axis=-1)
    optimum = oracle.chain_optimum(costs, levels, lambda _, step: np.minimum(0.05 * step, 0.02))
    problem = case("fusion_trunclin", f"labels = {labels}").bind(f=f)
    for count in (1, 3, 10, 100, 3000):
        result = stopped_early(problem, max_iter=count, dtype=dtype)
        assert result.lower_bound <= min(optimum, result.energy)
    if labels == 12:
        assert result.lower_bound > 0.98 * optimum
        assert result.energy < 1.01 * optimum


@pytest.mark.exhaustive
def test_a_cost_volume_on_a_chain_is_solved_globally():
    f = volume((1, 30))
    optimum = oracle.chain_optimum(f[0], np.linspace(-1, 3, 17), lambda _, step: 0.1 * step)
    for labels in (5, 17):
        result = case("volume_tv", f"labels = {labels}").bind(f=f).solve(tol=1e-5)
        assert result.lower_bound <= optimum <= result.energy * (1 + 1e-12)
    assert result.energy == pytest.approx(optimum, rel=1e-5)
    assert result.gap < 2e-5


@pytest.mark.exhaustive
def test_potts_with_weights_on_one_axis_gives_flat_regions():
    f, levels = steps((1, 40))[0], np.linspace(0, 1, 801)
    w = np.where(np.arange(40) == 7, 0, np.linspace(0.1, 0.2, 40))
    optimum = oracle.chain_optimum((levels - f[:, None]) ** 2, levels, lambda point, step: w[point] * (step > 0))
    result = proxlang.compile(POTTS_CHAIN).bind(f=f, w=w).solve()
    assert np.flatnonzero(np.diff(result["u"])).tolist() == [7, 19]
    assert 0.8 * optimum < result.lower_bound <= optimum
    assert result.energy == pytest.approx(optimum, rel=1e-4)


@pytest.mark.exhaustive
def test_a_term_that_only_numpy_evaluates_is_sampled_and_gives_no_bound():
    f, levels = 0.3 + 4 * np.abs(steps((1, 12))), np.linspace(1e-3, 5, 1001)
    model = proxlang.compile(text("sum(kl(u, f)) + 0.1 * sum(norm(grad(u)))", "labels = 8", domain="in [0, 5]"))
    costs = levels - f.T + f.T * np.log(f.T / levels)
    result = model.bind(f=f).solve()
    assert "in NumPy" in model.bind(f=f).explain()
    assert result.lower_bound is None
    assert result.energy == pytest.approx(oracle.chain_optimum(costs, levels, lambda _, step: 0.1 * step), rel=1e-2)


@pytest.mark.exhaustive
def test_constants_count_and_huge_weights_widen():
    f = steps(SHAPE)
    plain = case("quad_l2").bind(f=f).solve(tol=1e-5)
    problem = proxlang.compile(text(f"1e30 * ({CASES['quad_l2'][1]} + sum(f))", "labels = 2")).bind(f=f)
    assert problem.solve(tol=1e-5).lower_bound == pytest.approx(1e30 * (plain.energy + f.sum()), rel=2e-5)
    with pytest.raises(proxlang.InputError, match="use float64"):
        problem.solve(dtype="float32")


@pytest.mark.exhaustive
@pytest.mark.parametrize("shape", [(1, 1), (3, 18)])
def test_an_energy_of_zero_is_reached(shape):
    result = case("quad_l2").bind(f=np.full(shape, 0.3)).solve()
    assert result.status == "converged"
    assert result.lower_bound <= 0 <= result.energy < 1e-9


@pytest.mark.exhaustive
def test_the_budget_is_honoured_and_a_start_is_never_lost():
    problem = proxlang.compile(text(f"{FUSION} + sum(min(0.05 * abs(grad(u)), 0.02))", axes=", h"))
    problem = problem.bind(f=steps((*SHAPE, 3)))
    best, short = problem.solve(), stopped_early(problem, max_iter=7)
    assert (short.status, short.iterations) == ("max_iter", 7)
    assert stopped_early(problem, time_limit=0).status == "time_limit"
    assert problem.solve(tol=0, callback=lambda progress: progress.iteration > 30).status == "interrupted"
    assert stopped_early(problem, start=best, time_limit=0).energy <= best.energy


@pytest.mark.exhaustive
@pytest.mark.parametrize("name", ["volume_tv", "vector_ms"])
def test_a_checkpoint_resumes_to_the_same_answer(name, tmp_path):
    problem = case(name).bind(f=reference(name)[0])
    same_run(resumed_twice(problem, tmp_path, tol=1e-5), problem.solve(tol=1e-5))


@pytest.mark.exhaustive
def test_threads_do_not_change_the_result():
    problem = case("ms").bind(f=steps((96, 100)))
    one, two = (stopped_early(problem, max_iter=30, threads=count) for count in (1, 2))
    assert one.relaxed_bound == two.relaxed_bound
    assert np.array_equal(one["u"], two["u"])
