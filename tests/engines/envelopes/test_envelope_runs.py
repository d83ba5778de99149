"""Forbidden patterns, budgets, warm starts and refusals."""

import math
import subprocess
import sys

import numpy as np
import pytest

import proxlang
from proxlang import problems
from proxlang.errors import InputError, ModelError, ProxWarning
from proxlang.problems.demos.elastica8 import BY_CURVATURE, BY_LENGTH, drawing
from tests.engines.envelopes import oracles
from tests.resuming import resumed_twice, same_run

COST = np.random.default_rng(0).standard_normal((9, 11))


def chain(body, cost, domain="{0, 1}", options=""):
    text = f"grid x\ninput cost[x]\nvar r[x] in {domain}\n{body}\nrelax r by envelopes({options})"
    return proxlang.compile(text).bind(cost=cost)


def curvature():
    return proxlang.load("curvature").bind(cost=COST, beta=0.3)


def test_the_published_model_runs_unchanged(shared):
    result = proxlang.load(shared / "models" / "curvature.prox").bind(cost=COST, beta=0.3).solve()
    unary, corners = oracles.curvature(COST, beta=0.3)
    assert result.energy == pytest.approx(oracles.energy_of([*unary, *corners.values()], result["r"]))
    assert result.lower_bound <= result.energy


@pytest.mark.exhaustive
def test_curvature_removes_a_blot_and_keeps_a_stroke_but_length_removes_both():
    ink, picture = (part[44:108, 6:52] for part in drawing(blots=True))
    model, stroke, blot = proxlang.load("elastica8"), np.s_[18:42, 31:33], np.s_[55:57, 7:9]
    by_curvature, by_length = (model.bind(f=picture, **w).solve(tol=1e-3)["shape"] for w in (BY_CURVATURE, BY_LENGTH))
    assert min(ink[stroke].min(), ink[blot].min()) > 0.9
    assert by_curvature[stroke].mean() > 0.9
    assert by_length[stroke].max() == 0
    assert by_curvature[16:, :24].max() == by_length[blot].max() == 0


@pytest.mark.parametrize(
    "body",
    [
        "minimize sum(cost * r) + sum(inf * r * shift(r, x = 1, border = zero))",
        "minimize sum(cost * r)\nsubject to r + shift(r, x = 1, border = zero) <= 1",
    ],
)
def test_a_forbidden_pattern_never_appears(body):
    cost = COST[0] - 1
    terms = [([k], lambda r, c=c: c * r) for k, c in enumerate(cost)]
    terms += [([k, k + 1], lambda a, b: math.inf if a and b else 0) for k in range(len(cost) - 1)]
    result = chain(body, cost).solve()
    assert result.energy == pytest.approx(oracles.brute_force(terms))
    assert oracles.energy_of(terms, result["r"]) == pytest.approx(result.energy)
    assert result.violation == 0
    assert result.gap < 1e-4


def test_constraints_that_no_constant_labelling_meets():
    result = chain("minimize sum(cost * r)\nsubject to (x < 10) * (abs(diff(r, x = 1)) - 1) == 0", COST[0]).solve()
    assert result.energy == pytest.approx(min(COST[0, ::2].sum(), COST[0, 1::2].sum()))
    assert result.violation == 0


@pytest.mark.parametrize(
    "constraints",
    [
        "subject to r + shift(r, x = 1) >= 3",
        "subject to r == 0.5",
        "subject to diff(r, x = 1) == 0\nsubject to r[x = 0] == 0\nsubject to r[x = 10] == 1",
    ],
)
def test_infeasible_models_are_proved_so(constraints):
    with pytest.warns(ProxWarning, match="forbid"):
        result = chain(f"minimize sum(cost * r)\n{constraints}", COST[0]).solve()
    assert (result.status, result.lower_bound) == ("infeasible", None)
    assert result.violation > 0


@pytest.mark.exhaustive
def test_a_run_that_finds_no_allowed_labelling_says_so():
    odd_cycle = "minimize sum(cost * r) + sum(inf * (r == shift(r, x = 1, border = periodic)))"
    with pytest.warns(ProxWarning, match="found no labelling"):
        assert chain(odd_cycle, COST[0]).solve().energy == math.inf


def test_an_optimum_of_zero_converges():
    result = chain("minimize sum(cost^2 * r) + sum(abs(diff(r, x = 1)))", COST[0]).solve()
    assert (result.status, result.energy) == ("converged", 0)


def test_terms_on_single_cells_alone():
    assert chain("minimize sum(cost * r)", COST[0]).solve().energy == pytest.approx(np.minimum(COST[0], 0).sum())


def test_budgets_end_the_run_with_a_labelling_and_a_bound():
    with pytest.warns(ProxWarning):
        limited, timed = curvature().solve(max_iter=7), curvature().solve(time_limit=0)
    stopped, full = curvature().solve(callback=lambda progress: True), curvature().solve()
    assert [r.status for r in (limited, timed, stopped)] == ["max_iter", "time_limit", "interrupted"]
    assert (limited.iterations, timed.iterations) == (7, 1)
    assert all(r.lower_bound < full.lower_bound < r.energy for r in (limited, timed, stopped))


@pytest.mark.filterwarnings("ignore:stopped at")
def test_a_warm_start_keeps_the_labelling_and_the_bound():
    first = curvature().solve(tol=1e-5)
    again, cold = (curvature().solve(max_iter=1, start=start) for start in (first, None))
    assert again.energy <= first.energy
    assert again.lower_bound == pytest.approx(first.lower_bound, rel=1e-4)
    assert cold.lower_bound < first.lower_bound - 1
    assert curvature().solve(max_iter=1, start={"r": first["r"]}).energy <= first.energy


@pytest.mark.exhaustive
@pytest.mark.filterwarnings("ignore:stopped at")
def test_the_result_does_not_depend_on_the_threads():
    problem = proxlang.load("curvature").bind(cost=2 * drawing()[1] - 1)
    one, two = (problem.solve(threads=threads, max_iter=30) for threads in (1, 2))
    assert (one.energy, one.lower_bound) == (two.energy, two.lower_bound)


@pytest.mark.parametrize("method", ["prox", "lp"])
def test_a_checkpoint_resumes_to_the_same_result(method, tmp_path):
    problem = proxlang.load("curvature").bind(cost=COST, alpha=1, beta=-0.3)
    same_run(resumed_twice(problem, tmp_path, method=method), problem.solve(method=method))


@pytest.mark.filterwarnings("ignore::proxlang.ProxWarning")
def test_a_run_stopped_while_it_rounds_resumes_to_the_same_result_and_so_does_a_finished_one(tmp_path):
    problem, path = proxlang.load("curvature").bind(cost=COST, alpha=1, beta=-0.3), tmp_path / "run"
    whole, stopped = problem.solve(), problem.solve(checkpoint=path, callback=lambda step: step.error <= 1e-4)
    assert stopped.status == "interrupted"
    assert stopped.iterations < whole.iterations
    for _ in range(2):
        same_run(problem.solve(checkpoint=path), whole)


@pytest.mark.filterwarnings("ignore:stopped at")
def test_a_checkpoint_serves_another_method_and_precision(tmp_path):
    first = curvature().solve(checkpoint=tmp_path / "run", max_iter=30)
    for options in ({"method": "lp"}, {"dtype": "float64"}, {}):
        again = curvature().solve(checkpoint=tmp_path / "run", max_iter=1, **options)
        assert first.lower_bound <= again.lower_bound <= again.energy <= first.energy


def test_explain_names_the_tables_and_what_runs_on_the_host():
    text = proxlang.load("elastica8").bind(f=COST).explain()
    assert "8 cells, 256 patterns, 198 of them forbidden" in text
    assert "run on the host" in text


@pytest.mark.exhaustive
def test_importing_the_package_does_not_load_the_solver():
    script = (
        "import proxlang, sys; proxlang.load('curvature'); print('proxlang.engines.envelopes.model' in sys.modules)"
    )
    assert subprocess.run([sys.executable, "-c", script], capture_output=True, text=True).stdout == "False\n"


PAIR = "minimize sum(cost * r * shift(r, x = 1))"


@pytest.mark.parametrize(
    ("body", "domain", "options", "message"),
    [
        (PAIR, "labels(0, 4999)", "", r"5000\^2 = 25,000,000 patterns over 2 cells.*fewer labels"),
        (PAIR, "labels(0, 1e12)", "", "1,000,000,000,001 labels.*larger step"),
        (PAIR, "[0, 1]", "group = 5", r"16\^6.*a smaller group, or fewer samples"),
        (PAIR, "[0, inf]", "", "finite bounds on r"),
        (PAIR, "labels(0, 3, step = 0)", "", "must be positive"),
        (PAIR, "labels(3, 0)", "", "lies above"),
        (PAIR, "{0, 1}", "agree = edges", "agree is cells or pairs, not edges"),
        (PAIR, "{0, 1}", "grup = 2", "did you mean 'group'"),
        (PAIR, "{0, 1}", "group = 1.5", "whole number from 0 to 8, not 1.5"),
        (PAIR, "[0, 1]", "samples = many", "'many' is not defined"),
        (PAIR, "{0, 1}", "samples = 4", "this model has none"),
        (f"var v[x] in [0, 1]\n{PAIR} + sum(v)", "{0, 1}", "", "add v to the relax line"),
        ("minimize (sum(cost * r) - 1)^2", "{0, 1}", "", "combines 300 entries along"),
        (f"{PAIR}\nsubject to sum(r) == 3", "{0, 1}", "", "small neighbourhoods"),
        ("minimize sum(sample(r, x + cost))", "{0, 1}", "", "cannot tabulate"),
    ],
)
def test_what_cannot_be_tabulated_is_refused_when_it_is_bound(body, domain, options, message):
    with pytest.raises(ModelError, match=message):
        chain(body, np.ones(300), domain, options)


@pytest.mark.parametrize(("term", "message"), [("log(r)", "minus infinity"), ("sqrt(diff(r, x = 1))", "not a number")])
def test_a_cost_that_is_no_cost_is_refused(term, message):
    with pytest.raises(ModelError, match=message):
        chain(f"minimize sum(cost * r) + sum({term})", COST[0]).solve()


def test_tables_beyond_the_memory_are_refused_with_their_size():
    with pytest.raises(InputError, match=r"1,000,000 patterns .* 999,999 points .* GiB.*fewer labels.*smaller grid"):
        chain(PAIR, np.arange(1e6), "labels(1, 1000)")


def test_the_explicit_form_is_refused_where_only_the_lean_one_fits(monkeypatch):
    monkeypatch.setattr("proxlang.machine.physical_memory", lambda: 2**23)
    text = problems.path("curvature").read_text().replace("envelopes()", "envelopes(group = 2)")
    problem = proxlang.compile(text).bind(cost=np.ones((64, 64)))
    assert "512 patterns" in problem.explain()
    with pytest.raises(InputError, match="weights of the method lp .* MiB.*use the method prox"):
        problem.solve(method="lp")


def test_an_unknown_method_is_refused():
    with pytest.raises(InputError, match="no method 'trws'; there are prox, lp"):
        curvature().solve(method="trws")
