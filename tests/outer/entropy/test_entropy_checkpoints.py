"""A run that is cut off at any point and resumed ends where an unbroken one does."""

import numpy as np
import pytest

import proxlang
from proxlang.io.checkpoints import read_checkpoint
from proxlang.problems.partitions import junction_cost, square_and_rectangle
from proxlang.run import checkpoint
from tests.outer.entropy.models import BINARY, EDGES, SCHEDULED, SWITCHED, F, bound, noise
from tests.quick import cases
from tests.resuming import resumed_twice, same_run

pytestmark = pytest.mark.filterwarnings("ignore:stopped at", "ignore:the rounded result breaks")


def junction(theta=0.02):
    return proxlang.load("segment").bind(cost=junction_cost(20, turn=1 / 8), theta=theta)


def rectangle(theta):
    return proxlang.load("segment_volume").bind(cost=square_and_rectangle(8), volume=128, theta=theta)


# For each: the problem, the options, and stages that it must pass through.
CASES = {
    "plain": (lambda: junction(0), {}, {"relax"}),
    "labels": (junction, {}, {"relax", "descend"}),
    "volume": (lambda: rectangle(0.03), {}, {"relax", "descend"}),
    "threshold": (lambda: proxlang.compile(BINARY).bind(cost=noise(2, 12, 12)), {}, {"relax", "descend"}),
    "schedule": (lambda: proxlang.compile(SCHEDULED).bind(cost=square_and_rectangle(8), theta=0), {}, {"raise"}),
    "reweighted": (lambda: proxlang.compile(EDGES).bind(f=noise(0, 9, 9)), {}, {"descend"}),
    "chord": (lambda: bound("in [0, 1]", "sum((u - f)^2) + w * sum(u * (1 - u))"), {"tol": 1e-6}, {"descend"}),
    "mixed": (lambda: proxlang.compile(SWITCHED).bind(f=np.abs(F)), {}, {"relax"}),
}


def in_pieces(problem, path, stops, **options):
    """Resumes until a run is not asked to stop. Also returns the stages in which the others were."""
    stages, asked = set(), []

    def callback(progress):
        asked.append(stops(len(asked) + 1, progress))
        return asked[-1]

    for _ in range(300):
        asked.clear()
        result = problem.solve(checkpoint=path, callback=callback, **options)
        if not any(asked):
            return result, stages
        stages.add(read_checkpoint(path)["state"]["course"]["stage"])
    raise AssertionError("it makes no progress")


def once_at(history):
    due = {progress.iteration for progress in history}

    def stops(_, progress):
        is_due = progress.iteration in due
        due.discard(progress.iteration)
        return is_due

    return stops


def same_relaxation(result, whole):
    same_run(result, whole)
    assert (result.relaxed_energy, result.entropy) == (whole.relaxed_energy, whole.entropy)
    assert [(p.iteration, p.energy) for p in result.history] == [(p.iteration, p.energy) for p in whole.history]


@pytest.mark.exhaustive_after(1)
@pytest.mark.parametrize("name", cases(CASES, ["plain", "labels"]))
def test_a_stop_at_every_test_changes_nothing(name, tmp_path):
    make, options, expected = CASES[name]
    problem = make()
    whole = problem.solve(**options)
    # The continuous unknowns of a mixed model are solved again in one piece.
    stops = once_at(whole.history[: 3 if name == "mixed" else None])
    result, stages = in_pieces(problem, tmp_path / "run", stops, **options)
    assert stages >= expected
    same_relaxation(result, whole)
    same_relaxation(problem.solve(checkpoint=tmp_path / "run", **options), whole)


@pytest.mark.parametrize("name", ["labels", "volume", "reweighted"])
@pytest.mark.exhaustive
def test_a_stop_between_tests_changes_nothing(name, tmp_path, monkeypatch):
    problem = CASES[name][0]()
    whole = problem.solve()
    monkeypatch.setattr("proxlang.run.loop.BATCH_SECONDS", 0)
    monkeypatch.setattr("proxlang.run.monitor.HEARTBEAT", -1)
    result, stages = in_pieces(problem, tmp_path / "run", lambda calls, _: calls > whole.iterations // 37 + 2)
    assert "descend" in stages
    same_relaxation(result, whole)


@pytest.mark.exhaustive
def test_a_crash_in_the_descent_loses_nothing(tmp_path, monkeypatch):
    monkeypatch.setattr(checkpoint, "SHORTEST_INTERVAL", 0)
    monkeypatch.setattr(checkpoint, "LONGEST_INTERVAL", 0)
    monkeypatch.setattr(checkpoint, "COST_SHARE", np.inf)
    problem, path = junction(), tmp_path / "run"
    whole = problem.solve()
    with pytest.raises(ZeroDivisionError):
        problem.solve(checkpoint=path, callback=lambda progress: 0 / (whole.iterations - progress.iteration))
    assert read_checkpoint(path)["state"]["course"]["stage"] != "relax"
    same_relaxation(problem.solve(checkpoint=path), whole)


def test_a_time_limit_is_only_a_pause(tmp_path):
    problem = junction()
    assert problem.solve(checkpoint=tmp_path / "run", time_limit=0).status == "time_limit"
    same_run(resumed_twice(problem, tmp_path, time_limit=1e3), problem.solve())


@pytest.mark.parametrize("max_iter", [99, 102])
@pytest.mark.exhaustive
def test_the_iteration_limit_counts_in_total_and_can_be_raised(max_iter, tmp_path):
    problem, path = junction(), tmp_path / "run"
    short = problem.solve(checkpoint=path, max_iter=max_iter)
    assert (short.status, short.iterations) == ("max_iter", max_iter)
    same_run(problem.solve(checkpoint=path, max_iter=max_iter), short)
    (copy := tmp_path / "copy").write_bytes(path.read_bytes())
    done = problem.solve(checkpoint=path)
    assert done.status == "converged"
    again, stages = in_pieces(problem, copy, once_at(done.history))
    assert "bound" in stages
    same_relaxation(again, done)
    assert done.lower_bound == pytest.approx(junction(0).solve().lower_bound, rel=2e-4)


def test_a_tighter_tolerance_tightens_the_bound(tmp_path):
    problem, path = junction(), tmp_path / "run"
    rough = problem.solve(checkpoint=path, tol=1e-2)
    assert rough.lower_bound < problem.solve(checkpoint=path).lower_bound
    assert problem.solve(checkpoint=path).lower_bound == pytest.approx(problem.solve().lower_bound, rel=2e-4)
