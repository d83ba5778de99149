"""Statuses and values of labels, envelopes and lifting where the data is infinite, far from 0, or leaves no answer."""

import itertools
import math

import numpy as np
import pytest

import proxlang
from proxlang import InputError, ProxWarning
from proxlang.engines.envelopes.backtracking import NoLabelling, allowed_labelling
from proxlang.run.options import Options
from tests.engines.pairwise.cases import bound, random_grid
from tests.oracles.random_discrete import Generator

compiles = pytest.mark.exhaustive
LIFTED = "in [0, 3]\nrelax d by lifting(labels = 4)"
DOMAINS = {"labels": "in labels(0, 3)", "envelopes": "in labels(0, 3)\nrelax d by envelopes()", "lifting": LIFTED}
COSTS = np.array([[3, 2, 1, np.inf], [3, 2, 1, np.inf], [np.inf, 2.5, np.inf, 0]])


def chain(data, domain, c=COSTS, more=""):
    text = f"grid x\ninput c[x, l]\nvar d[x] {domain}\nminimize sum({data}) + sum(abs(grad(d)))\n{more}"
    return proxlang.compile(text).bind(c=c)


@compiles
@pytest.mark.parametrize(
    ("strategy", "data"),
    [
        *itertools.product(["labels", "envelopes"], ["where(d == l, c, 0)", "(d == l) * c"]),
        *itertools.product(["labels", "lifting"], ["sample(c, l = d)", "sample(-log(exp(-c)), l = d)"]),
    ],
)
def test_an_infinite_cost_forbids_its_value(strategy, data):
    result = chain(data, DOMAINS[strategy]).solve()
    assert (result.status, result["d"].tolist()) == ("converged", [2, 2, 3])
    assert result.lower_bound <= 3 == pytest.approx(result.energy)


@compiles
@pytest.mark.parametrize("strategy", DOMAINS)
def test_a_point_at_which_everything_is_forbidden_is_infeasible(strategy):
    costs = np.where([[0], [1], [0]], np.inf, COSTS)
    with pytest.warns(ProxWarning, match="forbid"):
        result = chain(
            "(d == l) * c" if strategy == "envelopes" else "sample(c, l = d)", DOMAINS[strategy], costs
        ).solve()
    assert (result.status, result.lower_bound, result.energy) == ("infeasible", None, math.inf)


@compiles
@pytest.mark.parametrize("data", ["c[l = 3] * where(d > 0.9, 1, 0)", "c[l = 3] * max(d - 0.9, 0)"])
def test_an_infinite_weight_keeps_a_lifted_value_out(data):
    result = chain(f"{data} - 3 * d", LIFTED).solve()
    assert (result.status, result.lower_bound) == ("converged", None)
    assert "sampled" in result.why_no_bound
    assert result["d"] == pytest.approx([0.9, 0.9, 3], abs=1e-3)
    assert math.isfinite(result.energy)


@compiles
def test_lifting_does_not_call_a_model_infeasible_on_samples_alone():
    with pytest.raises(InputError, match="inf at all the values of d that lifting tries at x = 0"):
        chain("c[l = 3] * where(d == 0.123, 0, 1)", LIFTED).solve()


@compiles
@pytest.mark.parametrize(("low", "sharpness"), [(0, 1e8), (1e4, 1e8), (1e6, 1e8), (0, 1e16), (100, 1e10)])
def test_lifting_finds_a_narrow_well_anywhere(low, sharpness):
    text = """grid x
input f[x]
param lo, a
var u[x] in [lo, lo + 1]
minimize sum(min(a * (u - f)^2, 1)) + 0.1 * sum(abs(grad(u)))
relax u by lifting(labels = 4)"""
    problem = proxlang.compile(text).bind(f=np.full(4, low + 0.4968734), lo=low, a=sharpness)
    result = problem.solve()
    assert result.status == "converged"
    assert -1e-2 < result.lower_bound <= 0 <= result.energy < 1e-9
    if low == 1e4:
        with pytest.warns(ProxWarning, match="float32 is too coarse"):
            problem.solve(dtype="float32")


@compiles
@pytest.mark.parametrize("count", [5, 6, 201])
def test_a_cycle_of_unequal_neighbours_is_infeasible_if_it_is_odd(count):
    text = """grid x
input c[x]
var u[x] in {0, 1}
minimize sum(c * u)
subject to u + shift(u, x = 1, border = periodic) == 1
relax u by envelopes()"""
    problem = proxlang.compile(text).bind(c=np.ones(count))
    if count % 2:
        with pytest.warns(ProxWarning, match="proved that there is none"):
            assert problem.solve().status == "infeasible"
    else:
        result = problem.solve()
        assert (result.status, result.energy, result.violation) == ("converged", count / 2, 0)


@pytest.mark.exhaustive
def test_backtracking_finds_an_allowed_labelling_if_and_only_if_there_is_one():
    model, verdicts = proxlang.compile(Generator(0).envelopes().text), []
    for case in (Generator(seed).envelopes() for seed in range(30)):
        factors = model.bind(**case.inputs)._strategy(Options()).model.tabulate()
        if not factors.impossible:
            try:
                states = allowed_labelling(factors, np.zeros(factors.cells.count, np.int32), lambda: None)
                verdicts.append(case.exact({"r": states}) < math.inf)
                assert verdicts[-1]
            except NoLabelling:
                verdicts.append(False)
                assert case.optimum == math.inf
    assert set(verdicts) == {False, True}


@compiles
@pytest.mark.parametrize("method", ["trws", "primal-dual"])
def test_a_constant_changes_neither_the_labelling_nor_the_status(method):
    grid = random_grid("absolute", (2, 3, 5), 1)
    plain = bound(grid).solve(method=method)
    for constant in (1e6, -1e9, -grid.optimum() / 6):  # the last makes the optimum zero
        moved = type(grid)(grid.cost + constant, grid.weight, "absolute")
        result = bound(moved).solve(method=method, max_iter=3000)
        assert result.status == "converged"
        assert np.array_equal(result["d"], plain["d"])


@pytest.mark.exhaustive
@compiles
@pytest.mark.parametrize("strategy", ["labels", "envelopes"])
def test_labels_far_from_zero_keep_their_last_value_and_their_constraints(strategy):
    for low, step in ((1e8, 0.1), (0, 1e-12)):
        domain = DOMAINS[strategy].replace("(0, 3)", f"({low}, {low} + 3 * {step}, step = {step})")
        text = f"grid x\ninput c[x]\nvar d[x] {domain}\nminimize sum({low} - d)\nsubject to d <= c"
        wanted = low + step * np.array([3, 2, 1])
        result = proxlang.compile(text).bind(c=wanted).solve(method="expansion" if strategy == "labels" else None)
        assert (result.status, result["d"].tolist()) == ("converged", wanted.tolist())


@compiles
@pytest.mark.parametrize("strategy", DOMAINS)
def test_a_bound_allows_for_a_term_that_cancels_within_itself(strategy):
    """In exact arithmetic the data term is 0. In float64 it is -d, since d is lost beside c."""
    data = "(d + c[l = 0]) - c[l = 0] - d"
    problem = chain(data, DOMAINS[strategy].replace("0, 3", "-4, -1"), np.full((2, 1), 2.0**60))
    result = problem.solve()
    assert min(problem.energy(d=d) for d in range(-4, 0)) == 2
    assert max(step.lower_bound for step in (*result.history, result)) <= 0


@pytest.mark.filterwarnings("ignore:stopped at")
@pytest.mark.parametrize("strategy", DOMAINS)
def test_tables_and_hulls_heed_the_time_limit(strategy, monkeypatch):
    monkeypatch.setattr("proxlang.run.monitor.HEARTBEAT", -1)
    problem = chain("(d == l) * c" if strategy == "envelopes" else "sample(c, l = d)", DOMAINS[strategy])
    result = problem.solve(time_limit=0, start={"d": 1})
    assert (result.status, result.iterations, result.lower_bound) == ("time_limit", 0, None)
    assert (result["d"].tolist(), result.energy) == ([1, 1, 1], 6.5)


@pytest.mark.parametrize(
    ("penalty", "method", "message"),
    [
        ("truncated", None, "no truncated ones; use trws, mplp or expansion on the backend cpu"),
        ("potts", "trws", "trws runs on the backend cpu only"),
        ("potts", "expansion", "expansion runs on the backend cpu only"),
    ],
)
def test_what_cannot_run_on_a_device_is_refused_there(penalty, method, message):
    with pytest.raises(InputError, match=message):
        bound(random_grid(penalty, (2, 2, 4))).solve(method=method, backend="cuda")
