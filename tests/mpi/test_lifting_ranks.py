"""Lifting on two, three and four ranks, with uneven slabs, against one process."""

import functools
import pickle

import numpy as np
import pytest
from scipy import ndimage

from tests.mpi import lifting_cases as cases
from tests.mpi.launch import LAUNCHER, launch

pytestmark = [
    pytest.mark.skipif(not LAUNCHER.exists(), reason="needs MPICH"),
    pytest.mark.xdist_group("mpi"),
    pytest.mark.exhaustive,
]


@pytest.fixture(scope="module")
def found_by(tmp_path_factory):
    @functools.cache
    def launched(count):
        """What each rank found."""
        folder = tmp_path_factory.mktemp("ranks")
        job = launch(count, "-m", "mpi4py", "-m", "tests.mpi.lifting_cases", folder)
        assert job.returncode == 0, job.stderr
        return [pickle.loads((folder / f"rank{rank}").read_bytes()) for rank in range(count)]

    return launched


@pytest.mark.parametrize(("count", "name"), [(count, name) for count, names in cases.SOLVED.items() for name in names])
def test_the_answer_is_that_of_one_process(found_by, count, name):
    problem, together = cases.problem(name), found_by(count)[-1][name]
    alone = problem.solve(tol=cases.TOL)
    assert (together["status"], together["iterations"]) == ("converged", alone.iterations)
    assert together["ranks"] == count
    for key in ("energy", "lower_bound", "relaxed_energy", "relaxed_bound"):
        assert together[key] == (getattr(alone, key) and pytest.approx(getattr(alone, key), rel=1e-6))
    unknowns = {variable.name: together["arrays"][variable.name] for variable in problem._energy.variables}
    assert together["energy"] == pytest.approx(problem.energy(**unknowns), rel=1e-12)
    for key in alone:
        np.testing.assert_allclose(together["arrays"][key], alone[key], atol=1e-4, strict=True)


def test_a_checkpoint_resumes_to_the_same_answer(found_by):
    found = found_by(3)[0]
    np.testing.assert_equal(found["resumed"] | {"seconds": 0}, found["potts"] | {"seconds": 0})


@pytest.mark.parametrize("count", cases.SOLVED)
def test_regions_wind_through_the_slabs(found_by, count):
    picture = np.zeros(2 * np.array(cases.TEXTURE.shape), bool)
    picture[::2, ::2], picture[1::2, ::2], picture[::2, 1::2] = True, *cases.LINKED
    labels = ndimage.label(picture)[0][::2, ::2]
    np.testing.assert_array_equal(found_by(count)[0]["areas"], np.bincount(labels.ravel())[labels])


@pytest.mark.parametrize(
    ("case", "message"),
    [
        ("across", "sample(f, y - u, x) cannot run on MPI"),
        ("undefined", "for u = 0 at y = 12, x = 0"),
        ("unsplit", "u lacks y, the axis that is split"),
        ("large", "labels would fit"),
    ],
)
def test_every_rank_raises_the_same_error(found_by, case, message):
    assert all(message in found[case] for count in cases.SOLVED for found in found_by(count))
