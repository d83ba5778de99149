"""Whole models against CVXPY or a closed form."""

import cvxpy as cp
import numpy as np
import pytest
from scipy import sparse

import proxlang
from proxlang.graph.node import walk
from proxlang.operators.convolution import Conv
from tests.oracles import operators as plain

pytestmark = pytest.mark.filterwarnings("ignore::proxlang.ProxWarning")
RANDOM = np.random.default_rng(0)
F = RANDOM.random((7, 9, 1))
KNOWN = RANDOM.random((7, 9)) < 0.4
KERNEL = np.outer([1, 2, 3, 2, 1], [1, 4, 1]) / 54
HEAD = "grid y, x\ninput f[y, x, c]\nparam lam = 0.1\n"


def applied(function, u, width=1):
    return cp.reshape(plain.matrix(function, F.shape) @ u, (-1, width), "C")


def tv(u):
    return cp.sum(cp.norm(applied(plain.grad, u, 2), 2, axis=1))


def optimum(energy, constraints=lambda u: []):
    u = cp.Variable(F.size)
    return cp.Problem(cp.Minimize(energy(u)), constraints(u)).solve(cp.CLARABEL, tol_gap_abs=1e-10, tol_gap_rel=1e-10)


def rof(u, lam=0.1):
    return cp.sum_squares(u - F.ravel()) / 2 + lam * tv(u)


def box(u):
    return [u >= 0, u <= 1]


def tgv(u):
    w = cp.Variable(2 * F.size)
    bend = cp.reshape(plain.matrix(plain.symgrad, (*F.shape, 2)) @ w, (-1, 4), "C")
    slope = applied(plain.grad, u, 2) - cp.reshape(w, (-1, 2), "C")
    return rof(u, 0) + 0.1 * cp.sum(cp.norm(slope, 2, axis=1)) + 0.2 * cp.sum(cp.norm(bend, 2, axis=1))


def nonlocal_tv(u):
    offsets = [(dy, dx) for dy in range(3) for dx in range(-2, 3) if (dy, dx) > (0, 0)]
    distances = [plain.conv(plain.diff(F, *offset) ** 2, np.full((5, 5), 1 / 25)) for offset in offsets]
    weights = np.exp(-np.maximum(np.stack(distances, axis=-1) - 0.02, 0) / 0.4**2)
    links = applied(lambda e: np.sqrt(weights) * np.stack([plain.diff(e, *o) for o in offsets], axis=-1), u, 12)
    return rof(u, 0) + 0.07 * cp.sum(cp.norm(links, 2, axis=1))


RAYS = sparse.random_array((30, 49), density=0.3, rng=0)
SQUARE = np.eye(F.size)[:49]
BUNDLED = {
    "rof": ({"f": F}, rof),
    "tikhonov": ({"f": F, "lam": 2}, lambda u: rof(u, 0) + cp.sum_squares(applied(plain.grad, u))),
    "tvl1_denoise": ({"f": F}, lambda u: cp.norm1(u - F.ravel()) + 0.6 * tv(u)),
    "inpaint": ({"f": F, "known": KNOWN}, tv, lambda u: [u[KNOWN.ravel()] == F.ravel()[KNOWN.ravel()]]),
    "huber_rof": (
        {"f": F, "eps": 0.2},
        lambda u: rof(u, 0) + 0.1 * cp.sum(cp.huber(cp.norm(applied(plain.grad, u, 2), 2, axis=1), 0.2)) / 0.4,
    ),
    "tgv": ({"f": F}, tgv),
    "nonlocal": ({"f": F, "h": 0.4}, nonlocal_tv),
    "poisson": (
        {"f": np.floor(6 * F)},
        lambda u: cp.sum(cp.kl_div(np.floor(6 * F).ravel(), u)) + 0.25 * tv(u),
        lambda u: [u >= 0],
    ),
    "deblur": (
        {"f": F, "k": 3 * KERNEL, "lam": 0.01},
        lambda u: cp.sum_squares(applied(lambda e: plain.conv(e, KERNEL), u) - F.reshape(-1, 1)) / 2 + 0.01 * tv(u),
        box,
    ),
    "min_norm": (
        {"A": SQUARE + 0.1, "b": F.ravel()[:49]},
        cp.sum_squares,
        lambda u: [(SQUARE + 0.1) @ u == F.ravel()[:49]],
    ),
}


def check(problem, best, **options):
    for dtype, count in (("float32", 1), ("float32", 3), ("float32", 10), ("float32", 100)):
        early = problem.solve(max_iter=count, dtype=dtype, tol=0, **options)
        assert early.lower_bound is None or early.lower_bound <= best * (1 + 1e-8)
    result = problem.solve(**options)
    assert result.status == "converged"
    assert result.energy == pytest.approx(best, rel=1.01e-4)
    assert result.energy == pytest.approx(problem.energy(**result), rel=1e-10)
    return result


@pytest.mark.exhaustive_after(6)
@pytest.mark.parametrize("name", BUNDLED)
def test_a_bundled_model_reaches_the_optimum_with_a_bound(name):
    inputs, *oracle = BUNDLED[name]
    best = optimum(*oracle)
    result = check(proxlang.load(name).bind(**inputs), best)
    assert best * (1 - 2e-4) <= result.lower_bound <= best * (1 + 1e-8)


@pytest.mark.exhaustive
def test_superresolve_and_tomography_reach_the_optimum_with_a_bound():
    u, slopes = cp.Variable(36), plain.matrix(plain.grad, (6, 6))
    variation = cp.sum(cp.norm(cp.reshape(slopes @ u, (-1, 2), "C"), 2, axis=1))
    means, rays, small = plain.matrix(lambda e: plain.downsample(e, 3, 3), (6, 6)), RAYS.tocsr()[:, :36], F[:3, :3, 0]
    for name, inputs, energy in (
        ("superresolve", {"f": small, "lam": 0.02}, cp.sum_squares(means @ u - small.ravel()) / 2 + 0.01 * variation),
        (
            "tomography",
            {"A": rays, "b": np.arange(30) / 9, "side": 6},
            cp.sum_squares(rays @ u - np.arange(30) / 9) / 2 + variation / 2,
        ),
    ):
        best = cp.Problem(cp.Minimize(energy), box(u)).solve(cp.CLARABEL, tol_gap_abs=1e-10, tol_gap_rel=1e-10)
        assert check(proxlang.load(name).bind(**inputs), best).gap <= 1e-4


@pytest.mark.exhaustive_after(1)
@pytest.mark.parametrize("method", ["primal-dual", "restarted", "arrow-hurwicz", "dual", "accelerated-dual"])
def test_every_method_solves_rof(method):
    problem = proxlang.load("rof").bind(f=F)
    assert f"Method: {method}\n" in problem.explain(method=method)
    assert check(problem, optimum(rof), method=method).gap <= 1e-4


@pytest.mark.exhaustive
@pytest.mark.parametrize(("border", "kernel"), [("periodic", RANDOM.random((4, 3)) / 6), ("mirror", KERNEL)])
def test_deblurring_is_solved_by_a_transform_where_one_fits(border, kernel):
    text = f"input k[i, j]\nvar u[y, x, c] in [0, 1]\nminimize sum((conv(u, k, border = {border}) - f)^2)"
    problem = proxlang.compile(f"{HEAD}{text} + lam * sum(norm(grad(u)))").bind(f=F, k=kernel, lam=0.02)
    blur = plain.matrix(lambda e: plain.conv(e, kernel, border), F.shape)
    assert "Method: fourier" in problem.explain()
    assert check(problem, optimum(lambda u: cp.sum_squares(blur @ u - F.ravel()) + 0.02 * tv(u), box)).gap <= 1e-4


@pytest.mark.exhaustive
def test_a_quadratic_that_diagonalises_is_solved_at_once():
    text = "input k[i, j]\nvar u[y, x, c]\nminimize sum((conv(u, k, border = mirror) - f)^2) + lam * sum(grad(u)^2)"
    problem = proxlang.compile(HEAD + text + " + sum(laplacian(u)^2) / 50").bind(f=F, k=KERNEL)
    parts = (lambda e: plain.conv(e, KERNEL, "mirror"), plain.grad, plain.laplacian)
    blur, slopes, bends = (plain.matrix(part, F.shape) for part in parts)
    expected = np.linalg.solve(blur.T @ blur + 0.1 * slopes.T @ slopes + bends.T @ bends / 50, blur.T @ F.ravel())
    np.testing.assert_allclose(problem.solve(max_iter=2)["u"].ravel(), expected, atol=1e-5)


def test_an_asymmetric_kernel_is_not_taken_for_diagonal():
    text = "input k[i, j]\nvar u[y, x, c]\nminimize sum((conv(u, k, border = mirror) - f)^2)"
    with pytest.raises(proxlang.InputError, match="that a transform diagonalises"):
        proxlang.compile(HEAD + text).bind(f=F, k=np.triu(np.ones((3, 3)))).solve(method="fourier")


@pytest.mark.parametrize("scale", [1, 255, 1e-7, 1e20])
@pytest.mark.parametrize("lam", [0, 0.001, 10])
def test_no_scale_or_weight_needs_tuning(scale, lam):
    result = proxlang.load("rof").bind(f=scale * F, lam=scale * lam).solve()
    best = optimum(lambda u: rof(u, lam)) if lam else 0.0
    assert result.status == "converged" and result.iterations < 1000
    assert result.lower_bound / scale**2 <= best * (1 + 1e-7) + 1e-10
    assert result.energy / scale**2 == pytest.approx(best, rel=1e-4, abs=1e-12)


def test_float32_gives_way_to_float64_only_when_it_must():
    problem = proxlang.load("rof").bind(f=F)
    assert problem.solve()["u"].dtype == np.float32
    tight = problem.solve(tol=1e-9)
    assert tight["u"].dtype == np.float64 and 0 <= tight.gap <= 1e-9
    offset = proxlang.load("rof").bind(f=F + 1e5).solve()
    assert offset["u"].dtype == np.float64 and offset.energy == pytest.approx(tight.energy, rel=1e-4)
    assert all(step.lower_bound <= tight.energy for step in offset.history)


@pytest.mark.exhaustive
@pytest.mark.parametrize("shape", [(1,), (40,), (3, 4, 5), (2, 3, 2, 4)])
def test_grids_of_one_to_four_axes(shape):
    axes, f = ", ".join("tzyx"[-len(shape) :]), RANDOM.random(shape)
    text = f"grid {axes}\ninput f[{axes}]\nvar u[{axes}]\nminimize sum((u - f)^2) + 0.2 * sum(norm(grad(u)))"
    u = cp.Variable(f.size)
    slopes = [plain.matrix(lambda e, k=k: np.diff(e, axis=k, append=e.take([-1], k)), shape) @ u for k in range(f.ndim)]
    best = cp.Problem(
        cp.Minimize(cp.sum_squares(u - f.ravel()) + 0.2 * cp.sum(cp.norm(cp.vstack(slopes), 2, axis=0)))
    ).solve()
    assert proxlang.compile(text).bind(f=f).solve().energy == pytest.approx(best, rel=1e-4, abs=1e-8)


@pytest.mark.exhaustive
@pytest.mark.parametrize("channels", [3, 40])
def test_any_number_of_channels(channels):
    """Equal channels have the solution of one, under a weight smaller by the root of their number."""
    result = proxlang.load("rof").bind(f=F.repeat(channels, axis=2), lam=0.1 * channels**0.5).solve()
    assert result.energy == pytest.approx(channels * optimum(rof), rel=1e-4) and result.gap <= 1e-4


@pytest.mark.exhaustive
@pytest.mark.parametrize("signs", [0, 0.5])
def test_a_large_sparse_matrix_goes_to_scipy_and_gives_the_same(monkeypatch, signs):
    random = np.random.default_rng(3)
    matrix = sparse.csr_array((random.random((12, 9)) - signs) * (random.random((12, 9)) < 0.5))
    text = "input A[m, n], b[m]\nvar v[n]\nminimize sum((sum(A * v, n) - b)^2) + 0.1 * sum(abs(v))"
    monkeypatch.setattr("proxlang.operators.matrix.LARGEST_IN_KERNEL", 20)
    problem, v = proxlang.compile(text).bind(A=matrix, b=np.arange(12.0)), cp.Variable(9)
    best = cp.Problem(cp.Minimize(cp.sum_squares(matrix @ v - np.arange(12)) + 0.1 * cp.norm1(v))).solve()
    result = problem.solve()
    assert "On the host" in problem.explain()
    assert result.energy == pytest.approx(best, rel=1e-4) and result.lower_bound <= best * (1 + 1e-8)


@pytest.mark.exhaustive
def test_a_boundary_value_problem_converges_in_few_iterations():
    """Far from the fixed pixels, a transform's step would gain little."""
    f = np.random.default_rng(0).random((48, 48))
    text = "grid y, x\ninput f[y, x]\nvar u[y, x] in [0, 1]\nminimize sum(grad(u)^2)\n"
    result = proxlang.compile(text + "subject to ((x == 0) + (y == 0)) * (u - f) == 0").bind(f=f).solve(max_iter=1500)
    padded = np.pad(result["u"], 1, mode="edge")
    mean = (padded[2:, 1:-1] + padded[:-2, 1:-1] + padded[1:-1, 2:] + padded[1:-1, :-2]) / 4
    assert result.status == "converged" and result.gap <= 1e-4
    np.testing.assert_allclose(result["u"][1:, 1:], mean[1:, 1:], atol=1e-4)


@pytest.mark.exhaustive
def test_the_steps_stay_balanced_where_the_bound_needs_a_pivot():
    """The gap then lies wholly in one dual term, although it is the unknown that has far to go."""
    text = HEAD + "var u[y, x, c]\nminimize sum((u - f)^4) + 0.01 * sum(norm(grad(u)))"
    problem = proxlang.compile(text).bind(f=F)
    assert check(problem, optimum(lambda u: cp.sum(cp.power(u - F.ravel(), 4)) + 0.01 * tv(u))).iterations < 500


@pytest.mark.exhaustive
def test_a_linear_program_with_multipliers():
    a, cost = RANDOM.random((6, 11)), RANDOM.random(11)
    text = "input A[m, n], b[m], cost[n]\nvar v[n] in [0, inf], t\nminimize sum(cost * v) + t\n"
    text += "subject to need: sum(A * v, n) >= b\nsubject to cap: v <= t\nsubject to mass: sum(v) == 3"
    v, t = cp.Variable(11, nonneg=True), cp.Variable()
    constraints = {"need": a @ v >= a.mean(axis=1) * 3, "cap": v <= t, "mass": cp.sum(v) == 3}
    best = cp.Problem(cp.Minimize(cost @ v + t), list(constraints.values())).solve(cp.HIGHS)

    result = proxlang.compile(text).bind(A=a, b=a.mean(axis=1) * 3, cost=cost).solve(tol=1e-7)

    assert result.status == "converged" and result.energy == pytest.approx(best, rel=1e-6)
    assert result.violation < 1e-6 and result["t"].shape == ()
    for name, constraint in constraints.items():
        np.testing.assert_allclose(result.multipliers[name], constraint.dual_value, atol=1e-4)


@pytest.mark.exhaustive
def test_non_negative_least_squares_stops_on_its_residuals():
    from scipy.optimize import nnls

    a = RANDOM.random((30, 8))
    b = a @ np.maximum(RANDOM.standard_normal(8), 0) + 0.01 * RANDOM.standard_normal(30)
    text = "input A[m, n], b[m]\nvar v[n] in [0, inf]\nminimize sum((sum(A * v, n) - b)^2)"
    result = proxlang.compile(text).bind(A=a, b=b).solve()
    assert result.status == "converged" and result.energy == pytest.approx(nnls(a, b)[1] ** 2, rel=1e-4)


@pytest.mark.exhaustive
def test_iterates_that_circle_are_handed_to_the_restarted_method():
    text = "var u[y, x, c] in [0, 1]\nminimize 1 + sum(u * f) + lam * sum(norm(grad(u)))"
    f = 1e-4 * RANDOM.standard_normal((40, 50, 1))
    result = proxlang.compile(HEAD + text).bind(f=f).solve(start={"u": RANDOM.random(f.shape)}, max_iter=10_000)
    assert result.status == "converged" and result.energy == pytest.approx(1 + min(f.sum(), 0), rel=1e-4)


@pytest.mark.exhaustive_after(1)
@pytest.mark.parametrize(
    ("text", "status"),
    [
        ("var u[y, x, c] in [0, 1]\nminimize sum(u^2)\nsubject to u >= f + 1", "infeasible"),
        ("var u[y, x, c] in [0, 1]\nminimize sum((u - f)^2)\nsubject to sum(u) == 100", "infeasible"),
        ("var u[y, x, c]\nminimize sum(abs(u))\nsubject to diff(u, x = 1) == f", "infeasible"),
        ("var u[y, x, c]\nminimize 0\nsubject to sum(u) >= 1\nsubject to sum(u) <= lam", "infeasible"),
        ("var u[y, x, c]\nminimize sum(u^2)\nsubject to norm(grad(u)) <= -lam", "infeasible"),
        ("var u[y, x, c]\nminimize sum(f * u)", "unbounded"),
        ("var u[y, x, c]\nminimize sum(f * u) + sum(norm(grad(u)))", "unbounded"),
        ("var u[y, x, c] in [0, inf]\nminimize -sum(u)\nsubject to sum(u, x) >= 1", "unbounded"),
        ("var u[y, x, c]\nminimize sum(u^2)\nsubject to sum(u) == 1e9", "converged"),
        ("var u[y, x, c] in [-1e9, 1]\nminimize sum(f * u) + sum(norm(grad(u)))", "converged"),
        ("var u[y, x, c]\nminimize 0\nsubject to sum(u, x) == 1", "converged"),
        ("var u[y, x, c]\nminimize sum(norm(grad(u - f)))", "converged"),
    ],
)
def test_hopeless_models_are_reported_and_merely_distant_ones_are_not(text, status):
    result = proxlang.compile(HEAD + text).bind(f=F).solve(max_iter=20_000)
    assert result.status == status
    assert status == "converged" or result.lower_bound is None


@pytest.mark.exhaustive
@pytest.mark.parametrize(
    ("function", "twin"),
    [
        ("sqrt(t^2 + lam^2)", lambda t: np.sqrt(t * t + 0.01)),
        ("t^4 - t^3 + t^2", lambda t: t**4 - t**3 + t**2),
        ("log(exp(t) + exp(-t))", lambda t: np.logaddexp(t, -t)),
        ("abs(t)^(1 + 5 * lam)", lambda t: abs(t) ** 1.5),
        ("exp(t^2)", lambda t: np.exp(t * t)),
    ],
)
def test_a_function_of_the_users_own(function, twin):
    from scipy.optimize import minimize

    text = f"var u[y, x, c]\nfn own(t) = {function}\nminimize sum((u - f)^2) + sum(own(diff(u, x = 1)))"
    best = minimize(
        lambda u: ((u - F.ravel()) ** 2).sum() + twin(plain.diff(u.reshape(F.shape), 0, 1)).sum(), F.ravel()
    ).fun
    result = proxlang.compile(HEAD + text).bind(f=F).solve()
    assert result.energy == pytest.approx(best, rel=1e-4) and result.lower_bound <= best and result.gap <= 1e-4


@pytest.mark.exhaustive
@pytest.mark.parametrize(("border", "flaw"), [("repeat", 0), ("zero", 0), ("repeat", 1e-9)])
def test_only_a_true_outer_product_is_applied_axis_by_axis(border, flaw):
    kernel = np.outer(RANDOM.random(6), RANDOM.random(7) - 0.2) / 6 + flaw * np.eye(6, 7)
    text = f"input k[i, j]\nvar u[y, x, c] in [0, 1]\nminimize sum((conv(u, k, border = {border}) - f)^2)"
    problem = proxlang.compile(f"{HEAD}{text} + lam * sum(norm(grad(u)))").bind(f=F, k=kernel)
    blur = plain.matrix(lambda e: plain.conv(e, kernel, border), F.shape)
    assert sum(isinstance(node.op, Conv) for node in walk(problem._energy.roots)) == (1 if flaw else 2)
    assert check(problem, optimum(lambda u: cp.sum_squares(blur @ u - F.ravel()) + 0.1 * tv(u), box)).gap <= 1e-4
