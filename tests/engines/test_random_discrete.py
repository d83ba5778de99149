"""Every status, bound and value of small models against brute force in exact arithmetic.

Set PROXLANG_SEEDS to a range such as 0:125 for the long run; each seed is one model of each family.
"""

import functools
import math
import os

import pytest

import proxlang
from tests.oracles.random_discrete import Generator

pytestmark = pytest.mark.filterwarnings("ignore::proxlang.ProxWarning")
FIRST, LAST = map(int, os.environ.get("PROXLANG_SEEDS", "0:24").split(":"))
FAMILIES = ("labels", "envelopes", "volume", "wells")
ONCE_FAILED = [] if FIRST or LAST > 24 else [54, 95, 112]  # optima at zero or at the floor, which never converged
TOL = 1e-4
compiled = functools.cache(proxlang.compile)


@functools.cache
def drawn(family, seed):
    return getattr(Generator(seed), family)()


def check_figures(case, result):
    for stop in (*result.history, result):
        assert stop.lower_bound is None or stop.lower_bound <= case.optimum
        assert stop.energy >= case.optimum - case.noise or result.violation > 0
    if math.isfinite(result.energy) and result.violation == 0:
        assert abs(result.energy - case.exact(result)) <= case.noise


@pytest.mark.exhaustive
@pytest.mark.parametrize("seed", [*range(FIRST, LAST), *ONCE_FAILED])
@pytest.mark.parametrize("family", FAMILIES)
def test_a_random_model_agrees_with_brute_force(family, seed):
    case = drawn(family, seed)
    problem = compiled(case.text).bind(**case.inputs)

    result = problem.solve(tol=TOL, threads=1, max_iter=30_000, **case.options)

    if case.optimum == math.inf:
        assert (result.status, result.lower_bound) == ("infeasible", None)
        return
    assert result.status in case.statuses
    assert (result.status == "converged") == (case.exact(result) < math.inf)
    assert result.lower_bound is not None
    if result.status == "converged":
        assert case.exact(result) - case.optimum <= case.excess + 30 * TOL * case.unit + 10 * case.noise
    check_figures(case, result)
    for count in (1, 10):
        early = problem.solve(tol=TOL, threads=1, max_iter=count, **case.options)
        assert early.status in ("max_iter", *case.statuses)
        check_figures(case, early)


@pytest.mark.exhaustive
@pytest.mark.parametrize("family", FAMILIES[:3])
def test_the_usual_seeds_hold_feasible_and_infeasible_models(family):
    assert {drawn(family, seed).optimum == math.inf for seed in range(24)} == {False, True}
