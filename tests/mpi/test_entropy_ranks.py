"""Binary and one-hot unknowns on two, three and four ranks, with uneven slabs, against one process."""

import json
import pickle

import numpy as np
import pytest

from tests.mpi import entropy_cases as cases
from tests.mpi.launch import LAUNCHER, launch

pytestmark = [pytest.mark.skipif(not LAUNCHER.exists(), reason="needs MPICH"), pytest.mark.xdist_group("mpi")]
pytestmark += [pytest.mark.exhaustive, pytest.mark.filterwarnings("ignore:stopped at")]


@pytest.fixture(scope="module", params=[2, 3, 4])
def ranks(request, tmp_path_factory):
    """What each rank found."""
    folder = tmp_path_factory.mktemp("ranks")
    job = launch(request.param, "-m", "mpi4py", "-m", "tests.mpi.entropy_cases", folder)
    assert job.returncode == 0, job.stderr
    return [pickle.loads((folder / f"rank{rank}").read_bytes()) for rank in range(request.param)]


@pytest.mark.exhaustive
def test_rounding_picks_the_same_entries_as_one_process(ranks):
    for name in cases.ROUNDINGS:
        np.testing.assert_array_equal(ranks[-1][name], cases.alone(name), err_msg=name)
    assert np.sum(ranks[0]["sideways"], axis=(1, 2)).tolist() == [70] * 4
    assert np.sum(ranks[0]["columns"], axis=1).tolist() == [list(range(0, 21, 3))] * 4
    assert np.sum(ranks[0]["labels"], axis=(1, 2)).tolist() == [[20, 20, 20, 101]]


@pytest.mark.exhaustive
@pytest.mark.parametrize("name", cases.SOLVES)
def test_the_command_gives_the_answer_of_one_process(ranks, name):
    problem, (printed, written) = cases.problem(name), ranks[0][name]
    alone, together = problem.solve(**cases.OPTIONS[name]), json.loads(printed)
    assert (together["status"], together["ranks"], together["violation"]) == (alone.status, len(ranks), 0)
    np.testing.assert_array_equal(written, alone["u"], strict=True)
    assert together["energy"] == pytest.approx(problem.energy(u=written), rel=1e-12)
    for key in ("iterations", "lower_bound", "relaxed_energy", "entropy"):
        assert together[key] == pytest.approx(getattr(alone, key), rel=1e-4)


@pytest.mark.exhaustive
def test_a_checkpoint_resumes_to_the_same_answer(ranks):
    np.testing.assert_array_equal(ranks[-1]["whole"]["arrays"]["u"], ranks[0]["segment_volume"][1])
    for key in ("arrays", "iterations", "lower_bound", "relaxed_energy"):
        np.testing.assert_equal(ranks[-1]["resumed"][key], ranks[-1]["whole"][key])


@pytest.mark.exhaustive
def test_ranks_share_a_time_limit_alike(ranks):
    assert len({found["hurried"]["iterations"] for found in ranks}) == 1
    assert ranks[0]["hurried"]["arrays"]["u"].sum() == 301


@pytest.mark.exhaustive
@pytest.mark.parametrize(
    ("case", "message"),
    [
        ("moment", "sum(y * u) == 40 cannot run on MPI"),
        ("too large", "from 0 to 161, not 162"),
        ("last row", "from 0 to 7, not 8 at y = 22"),
    ],
)
def test_every_rank_raises_the_same_error(ranks, case, message):
    assert all(message in found[case] for found in ranks)
