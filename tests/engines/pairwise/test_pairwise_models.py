"""What the strategy understands, and what it refuses."""

import itertools

import numpy as np
import pytest

import proxlang
from proxlang import InputError, ModelError
from tests.engines.pairwise.cases import METHODS, bound, random_grid

HEAD = "grid y, x\ninput f[y, x], w[y, x]\nvar d[y, x] in labels(0.1, 0.4, step = 0.1)\n"
RNG = np.random.default_rng(0)
DATA = {"f": RNG.uniform(0, 0.5, (2, 2)), "w": RNG.uniform(0.5, 1, (2, 2))}


def with_prior(prior, more=""):
    return proxlang.compile(f"{HEAD}minimize sum(abs(d - f)) + {prior}\n{more}").bind(**DATA)


def optimum(problem, allowed=lambda d: True):
    every = (np.reshape(d, (2, 2)) for d in itertools.product(0.1 + 0.1 * np.arange(4), repeat=4))
    return min(problem.energy(d=d) for d in every if allowed(d))


@pytest.mark.exhaustive_after(2)
@pytest.mark.parametrize(
    "prior",
    [
        "0.4 * sum(abs(grad(d)))",
        "sum(w * norm(grad(d), p = 1)) / 2",
        "0.05 * sum(nonzero(grad(d))) + 3",
        "sum(w * abs(diff(d, x = -1))) + sum(w * abs(diff(d, y = -1, x = 1))) / 3",
        "0.1 * sum(1 - (d == shift(d, x = 1))) + 0.05 * sum(d != shift(d, y = -1))",
        "sum(where(diff(d, x = 1) == 0, w, 1.05 * w)) + sum(abs(diff(d / 4, y = 1)))",
        "sum(min(w * abs(diff(d, x = 1)), 0.12)) + sum(min(abs(grad(d)[dir = 0]), w / 8))",
        "sum(where(w > 0.6, abs(diff(d, x = 1)) + abs(diff(d, y = 1)), 0)) + sum(d[x = 0]) / 2",
        "0.2 * sum(abs(diff(d, x = 1)) + abs(diff(d, x = -1))) + sum(abs(diff(d, y = 5)))",
        "sum(abs(grad(stack(d, 2 * d)))) / 7 + sum(huber(d - w, 0.3))",
    ],
)
def test_spellings(prior):
    problem = with_prior(prior)
    result, best = problem.solve(), optimum(problem)
    assert result.energy == pytest.approx(best, rel=1e-12)
    assert best * (1 - 1e-4) <= result.lower_bound <= best


@pytest.mark.parametrize(
    ("prior", "message"),
    [
        ("sum(diff(d, x = 1)^2)", "none of the penalties"),
        ("sum(max(diff(d, x = 1), 0))", "none of the penalties"),
        ("sum(abs(diff(d, x = 1)) >= 0.1)", "none of the penalties"),  # 0.4 - 0.3 is less than 0.1
        ("sum(d * abs(diff(d, x = 1)))", "none of the penalties"),
        ("sum(norm(grad(d)))", "no pairwise term"),
        ("sum(abs(laplacian(d)))", "no pairwise term"),
        ("sum(abs(diff(d - f, x = 1)))", "no pairwise term"),
        ("sum(abs(diff(d, x = 1) + diff(d, y = 1)))", "no pairwise term"),
        ("sum(d)^2", "no pairwise term"),
        ("max(d)", "no pairwise term"),
        ("sum(d != shift(d, x = 1, y = 1))", "use diff"),
        ("sum((w - 0.9) * abs(grad(d)))", "does not reward"),
        ("inf * sum(abs(grad(d)))", "finite weight"),
    ],
)
def test_other_terms_are_refused(prior, message):
    with pytest.raises(proxlang.ProxError, match=message):
        with_prior(prior)


@pytest.mark.parametrize(
    ("more", "message"),
    [
        ("var u[y, x]", "u is not"),
        ("var e[x] in labels(0, 1)", "same axes"),
        ("var e[y, x] in labels(0, 1)\nvar g[y, x] in labels(0, 1)", "g is a third"),
        ("subject to sum(d) <= 1", "one point only"),
        ("relax d by pairwise(form = tight)", "form is lifted or simple, not tight"),
    ],
)
def test_other_models_are_refused(more, message):
    with pytest.raises(ModelError, match=message):
        with_prior("0", more)


def test_pointwise_constraints_forbid_labels():
    problem = with_prior("sum(abs(grad(d)))", "subject to (x + y == 0) * (d - 0.3) == 0\nsubject to d <= 0.35")
    result = problem.solve()
    assert result.energy == pytest.approx(optimum(problem, lambda d: np.isclose(d[0, 0], 0.3) and d.max() < 0.35))
    assert result.violation < 1e-9


def test_a_point_without_a_label_is_infeasible():
    with pytest.warns(proxlang.ProxWarning, match="y = 1, x = 0"):
        result = with_prior("0", "subject to d >= y - x").solve()
    assert (result.status, result.lower_bound) == ("infeasible", None)


@pytest.mark.exhaustive_after(4)
@pytest.mark.parametrize("method", [*METHODS, "expansion"])
def test_an_infinite_cost_forbids_a_label(method):
    grid = random_grid("potts", (3, 3, 3))
    grid.cost[:2, :, 0] = grid.cost[1, 1, 2] = np.inf
    assert bound(grid).solve(method=method).energy == pytest.approx(grid.optimum())


def test_a_data_term_that_is_no_number_is_named():
    with pytest.raises(InputError, match=r"nan for d = 0.1 at y = 0, x = 1"):
        with_prior("sum(sqrt(d - x))").solve()


@pytest.mark.parametrize("method", ["trws", "mplp", "primal-dual", "expansion"])
@pytest.mark.parametrize(("shape", "strength"), [((1, 1, 3), 1), ((4, 1, 3), 1), ((2, 3, 1), 1), ((2, 3, 3), 0)])
def test_degenerate_grids(method, shape, strength):
    grid = random_grid("potts", shape, 0, strength)
    result = bound(grid).solve(method=method)
    assert result.status == "converged"
    assert result.energy == pytest.approx(grid.optimum())


@pytest.mark.exhaustive
def test_three_dimensions_and_unknowns_declared_in_other_orders():
    text = """grid z, y, x
input f[z, y, x]
var a[z, y, x] in labels(0, 1)
var b[x, z, y] in labels(-1, 0)
minimize sum((a - 2 * b - f)^2) + sum(abs(diff(a, z = 1, x = -1))) + sum(abs(diff(b, x = 2))) / 2"""
    problem = proxlang.compile(text).bind(f=np.random.default_rng(1).uniform(0, 3, (2, 1, 3)).round(1))
    every = np.array(list(itertools.product([0.0, 1.0], repeat=6)))
    best = min(problem.energy(a=a.reshape(2, 1, 3), b=-b.reshape(3, 2, 1)) for a in every for b in every)
    result = problem.solve(method="mplp")  # TRW-S would be compiled for this structure alone
    assert result["b"].shape == (3, 2, 1)
    assert result.lower_bound <= best == pytest.approx(result.energy)


def test_too_many_labels_are_refused_by_bind():
    frame = np.zeros((240, 360))
    with pytest.raises(
        InputError, match=r"160,001 x 160,001 labels of u and v at 86,400 points needs .* GiB.*larger step"
    ):
        proxlang.load("motion_labels").bind(first=frame, second=frame, spacing=1e-4)


@pytest.mark.parametrize("values", [{"spacing": 0}, {"spacing": -1}, {"max_disparity": -1}, {"spacing": 1e-320}])
def test_a_bad_label_set_is_refused(values):
    with pytest.raises(InputError, match="rising order, and the step positive"):
        proxlang.load("stereo_linear").bind(left=np.eye(3), right=np.eye(3), **values)


def test_methods_that_do_not_fit_are_refused():
    with pytest.raises(InputError, match="did you mean 'trws'"):
        with_prior("0").solve(method="trw-s")
    with pytest.raises(InputError, match="no truncated ones"):
        bound(random_grid("truncated", (2, 2, 4))).solve(method="smoothing")
    with pytest.raises(InputError, match="not by trws"):
        with_prior("sum(abs(grad(d)))", "relax d by pairwise(form = simple)").solve(method="trws")
