"""Limits, starts, threads, and the bundled models."""

import numpy as np
import pytest
from PIL import Image
from scipy import ndimage

import proxlang
from tests.engines.pairwise.cases import METHODS, bound, frustrated, random_grid
from tests.resuming import resumed_twice, same_run

pytestmark = pytest.mark.filterwarnings("ignore::proxlang.ProxWarning")


@pytest.fixture(scope="module")
def problem():
    return bound(frustrated("potts", (20, 20, 4)))


@pytest.mark.parametrize("method", [*METHODS, "expansion"])
def test_limits_end_the_run_with_a_labelling(problem, method):
    stops = {"max_iter": {"max_iter": 1}, "time_limit": {"time_limit": 0}, "interrupted": {"callback": lambda _: True}}
    for status, keywords in stops.items():
        result = problem.solve(method=method, **keywords)
        assert result.status == status
        assert result.iterations == 1 or status == "interrupted"
        assert set(result["d"].ravel()) <= {0, 1, 2, 3}
        assert result.energy == problem.energy(d=result["d"])


@pytest.mark.parametrize("method", ["trws", "mplp", "primal-dual"])
def test_a_warm_start_goes_on_from_the_bound_and_the_labelling(problem, method):
    first, cold = (problem.solve(method=method, max_iter=count) for count in (60, 2))
    warm = problem.solve(method=method, max_iter=2, start=first)
    assert warm.energy <= first.energy
    assert warm.lower_bound > first.lower_bound - 0.05 * (first.lower_bound - cold.lower_bound) > cold.lower_bound


@pytest.mark.exhaustive
def test_a_start_of_another_problem_keeps_the_bound_true():
    other = bound(random_grid("potts", (3, 3, 3), 5, 1e3))
    grid = random_grid("potts", (3, 3, 3), 6)
    grid.weight[1] = 0
    grid = type(grid)(grid.cost, grid.weight, "potts")
    for method in METHODS[:3]:
        result = bound(grid).solve(method=method, start=other.solve(method=method, max_iter=30), max_iter=1)
        assert result.lower_bound <= grid.optimum()


def test_expansion_starts_where_it_is_told(problem):
    first, other = (problem.solve(method="expansion", start={"d": label}) for label in (0, 3))
    assert first.energy != other.energy
    assert np.array_equal(problem.solve(method="expansion", start={"d": other["d"] + 0.2})["d"], other["d"])


@pytest.mark.exhaustive
@pytest.mark.parametrize("method", ["trws", "mplp"])
def test_bands_give_the_same_result_on_any_number_of_threads(method):
    grid = random_grid("absolute", (600, 56, 2))
    grid = type(grid)(np.rint(10 * grid.cost) + 100, np.rint(6 * grid.weight), "absolute")
    one, three = (bound(grid).solve(method=method, threads=threads, tol=1e-6, max_iter=60) for threads in (1, 3))
    assert one.lower_bound == three.lower_bound
    assert np.array_equal(one["d"], three["d"])
    assert one.energy * (1 - 1e-4) < one.lower_bound <= grid.ishikawa() <= one.energy


def test_explain_names_the_relaxation_and_what_runs_on_the_host():
    motion = proxlang.load("motion_labels").bind(first=np.eye(4), second=np.eye(4), spacing=0.5)
    assert "in steps of 0.5, 33 labels" in motion.explain()
    assert "message passing, on the host" in motion.explain()
    assert "joint labels" in motion.explain(method="smoothing")
    assert "def ascend(" in motion.emit(method="smoothing")


def test_motion_in_half_pixels_has_the_energy_of_the_paper_and_finds_a_shift():
    def smooth(frame):
        for axis in (0, 0, 0, 1, 1, 1):
            frame = ndimage.convolve1d(frame, [0.25, 0.5, 0.25], axis, mode="nearest")
        return frame

    second, places = np.random.default_rng(0).random((24, 30)), np.indices((24, 30))
    first = ndimage.map_coordinates(second, places + [[[-0.5]], [[0.5]]], order=1, mode="nearest")
    result = proxlang.load("motion_labels").bind(first=first, second=second, reach=0.5, spacing=0.5).solve()
    assert (result["flow"][3:-3, 3:-3] == [0.5, -0.5]).all()
    moved = places + np.array([result["v"], result["u"]])
    misfit = np.abs(smooth(first) - ndimage.map_coordinates(smooth(second), moved, order=1, mode="nearest")).sum()
    w = result["flow"]
    straight = np.abs(np.diff(w, axis=0)).sum() + np.abs(np.diff(w, axis=1)).sum()
    diagonal = np.abs(w[1:, 1:] - w[:-1, :-1]).sum() + np.abs(w[1:, :-1] - w[:-1, 1:]).sum()
    assert result.energy == pytest.approx(misfit + (straight + diagonal / np.sqrt(2)) / 255)
    assert 0 <= result.gap < 1e-3


@pytest.mark.exhaustive
def test_the_reference_labellings_have_the_energy_of_their_definition(shared):
    def grey(name):
        return (
            (np.asarray(Image.open(shared / "data/stereo/tsukuba" / name), int) @ [299, 587, 114] + 500) // 1000 * 1.0
        )

    model = proxlang.load(shared / "models/stereo_potts.prox")
    problem = model.bind(left=grey("imL.png"), right=grey("imR.png"), lam=15 / (1 + np.sqrt(2)))
    best = np.asarray(Image.open(shared / "data/potts_reference/tsukuba_best.png"), float)
    assert problem.energy(d=best) == pytest.approx(347215.80, abs=0.01)
    result = problem.solve(threads=1)
    assert result.iterations < 100, "without momentum it takes 276"
    assert 347150 <= result.lower_bound <= 347215.80
    assert 347202.1 <= result.energy <= 347240


@pytest.mark.exhaustive
@pytest.mark.parametrize("method", METHODS)
def test_a_checkpoint_resumes_to_the_same_result(problem, method, tmp_path):
    options = {"method": method, "max_iter": 150, "tol": 0}
    same_run(resumed_twice(problem, tmp_path, **options), problem.solve(**options))


def test_a_checkpoint_hands_its_labelling_and_bound_to_any_method(problem, tmp_path):
    first = problem.solve(checkpoint=tmp_path / "run", max_iter=60, callback=lambda step: step.iteration > 30)
    for method in ("trws", "mplp", "primal-dual", "expansion", "trws"):
        again = problem.solve(checkpoint=tmp_path / "run", method=method, max_iter=1)
        assert first.lower_bound <= again.lower_bound < again.energy <= first.energy


def test_expansion_resumes_where_it_was(problem, tmp_path):
    result = resumed_twice(problem, tmp_path, stops=[1], method="expansion")
    assert np.array_equal(result["d"], problem.solve(method="expansion")["d"])
