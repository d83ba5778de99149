"""What every bundled model promises, whatever its strategy."""

import json

import numpy as np
import pytest

import proxlang
from proxlang import problems
from tests import quick, tiny
from tests.starts import is_ahead

pytestmark = pytest.mark.filterwarnings("ignore::proxlang.ProxWarning")


@pytest.mark.parametrize("name", quick.cases(problems.names()))
def test_an_early_stop_gives_the_written_energy_and_a_true_bound(name):
    problem = tiny.problem(name)
    unknowns = [variable.name for variable in proxlang.load(name)._energy.variables]
    results = [problem.solve(tol=1e-3, **limit) for limit in ({"time_limit": 0}, {"max_iter": 1}, {"max_iter": 16})]
    reached = [result.energy for result in results if result.violation <= 1e-6]
    for result in results:
        assert result.status in ("converged", "time_limit", "max_iter")
        assert all(np.isfinite(result[key]).all() for key in result)
        assert result.energy == pytest.approx(problem.energy(**{key: result[key] for key in unknowns}), rel=1e-9)
        assert result.lower_bound is None or all(result.lower_bound <= energy + 1e-5 for energy in reached)
        assert json.loads(json.dumps(result.summary()))["iterations"] == result.iterations
    assert results[-1].status in results[-1]._repr_html_()


@pytest.mark.parametrize("name", quick.cases(problems.names()))
def test_a_result_serves_as_a_start(name, monkeypatch):
    # On a smaller grid, or with costs of one sign, some models are solved in one iteration from any start.
    monkeypatch.setattr(tiny, "GRID", (2, 3, 9, 11))
    model = proxlang.load(name)
    inputs = tiny.SCANS.get(name) or tiny._inputs(model)
    problem = model.bind(**{key: 4 * value - 2 if key == "cost" else value for key, value in inputs.items()})
    first = problem.solve(tol=1e-3, max_iter=500)
    warm, cold = (problem.solve(tol=1e-3, max_iter=1, start=start) for start in (first, None))
    near, far = (sum(abs(1.0 * r[v.name] - first[v.name]).sum() for v in model._energy.variables) for r in (warm, cold))
    assert np.isfinite(warm.energy)
    assert 2 * near < far or is_ahead(warm, cold, first.energy), (near, far)
