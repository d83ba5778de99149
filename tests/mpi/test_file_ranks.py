"""Slabs of files, convolution along the split axis, and ranks that were given different things."""

import json
import pickle
import sys

import h5py
import numpy as np
import pytest
import tifffile
import zarr
from numpy.testing import assert_allclose, assert_array_equal
from scipy import ndimage

import proxlang
from proxlang import cli
from proxlang.mpi.team import launched_team
from tests.mpi import file_cases as cases
from tests.mpi.launch import LAUNCHER, launch

pytestmark = pytest.mark.xdist_group("mpi")
MODES = {"repeat": "nearest", "periodic": "wrap", "mirror": "symmetric", "zero": "constant"}


@pytest.fixture(scope="module", params=[pytest.param(count, marks=pytest.mark.exhaustive) for count in (2, 4)])
def job(request, tmp_path_factory):
    """The folder, and what each rank found."""
    if not LAUNCHER.exists():
        pytest.skip("needs MPICH")
    cases.prepare(folder := tmp_path_factory.mktemp("ranks"))
    done = launch(request.param, "-m", "mpi4py", "-m", "tests.mpi.file_cases", folder)
    assert done.returncode == 0, done.stderr
    return folder, [pickle.loads((folder / f"rank{rank}").read_bytes()) for rank in range(request.param)]


def test_no_rank_reads_more_than_its_slab(job):
    _, ranks = job
    for found in ranks:  # its floats, and a quarter of that for the integers; the whole file would be a quarter more
        assert max(found["memory"].values()) < 1.4 / len(ranks) + 0.1, found["memory"]


def test_slabs_make_the_file_that_one_process_would(job):
    folder, last = job[0], cases.STACK.transpose(0, 2, 3, 1)
    assert_array_equal(np.load(folder / "0u.npy"), last / 65535)
    for name, expected in ("0u.tif", cases.STACK), ("0u.ome.tif", cases.STACK), ("1u.tif", cases.STACK.swapaxes(0, 1)):
        assert_array_equal(tifffile.imread(folder / name), expected, strict=True)
    assert_array_equal(tifffile.imread(folder / "2u.ome.tif"), cases.STACK, strict=True)
    with tifffile.TiffFile(folder / "0u.tif") as file:
        assert file.imagej_metadata["spacing"] == 0.5
    for name in ("0u.h5", "3u.h5"):
        with h5py.File(folder / name) as file:
            assert_array_equal(file["u"], last, strict=True)
    for name, expected in ("0u.zarr", last), ("4u.zarr", last), ("0u.ome.zarr/0", cases.STACK.swapaxes(0, 1)):
        assert_array_equal(zarr.open(folder / name, mode="r")[:], expected, strict=True)
    assert not list(folder.glob(".*"))


def test_convolution_and_its_adjoint_are_those_of_the_whole_array(job):
    given, (rows, _, columns) = cases.SMALL.swapaxes(0, 1), cases.SMALL.shape
    for (shape, border, transposed), found in job[1][-1]["products"].items():
        widths, mode = [(0, 0), *((length, length) for length in shape)], MODES[border].replace("nearest", "edge")
        units = np.pad(np.eye(rows * columns).reshape(-1, rows, columns), widths, mode)
        images = ndimage.convolve(units, cases.KERNELS[shape][None])[:, shape[0] : -shape[0], shape[1] : -shape[1]]
        matrix = images.reshape(rows * columns, -1)
        expected = given.reshape(len(given), -1) @ (matrix.T if transposed else matrix)
        assert_allclose(found, expected.reshape(given.shape), atol=1e-12, err_msg=f"{shape} {border} {transposed}")


def test_deconvolution_gives_the_answer_of_one_process(job):
    folder, ranks = job
    status, printed, complaints = ranks[0]["deconvolved"]
    problem, together = proxlang.compile(cases.DECONVOLVE).bind(f=cases.COUNTS, psf=cases.PSF), json.loads(printed)
    alone = problem.solve(threads=1)
    assert (status, complaints, together["status"], together["ranks"]) == (0, "", "converged", len(ranks))
    with h5py.File(folder / "sharp.h5") as file:
        assert together["energy"] == pytest.approx(problem.energy(u=file["u"]), rel=1e-9)
    assert together["energy"] == pytest.approx(alone.energy, rel=2e-4)
    assert alone.energy * (1 - 3e-4) < together["lower_bound"] <= alone.energy
    assert_allclose(np.load(folder / "fit.npy"), alone["fit"], rtol=1e-2)


@pytest.mark.parametrize(
    ("case", "part"),
    [
        ("data", "the input f"),
        ("kernel", "the input psf"),
        ("option", "an option"),
        ("output", "an output"),
        ("command", "the command"),
    ],
)
def test_ranks_that_were_given_different_things_refuse(job, case, part):
    folder, (first, *others) = job
    assert first[case][:2] == (2, "")
    assert first[case][2].startswith(f"error: {part} differs among the ranks") and "--separate" in first[case][2]
    assert {found[case] for found in others} == {(2, "", "")}
    assert not list(folder.glob("never*"))


def test_copies_of_one_file_are_one_input_and_separate_jobs_each_speak(job):
    for found in job[1]:
        assert found["copies"][0] == found["separate"][0] == 0
        assert "no errors found" in found["separate"][1]


@pytest.fixture
def no_mpi4py(monkeypatch):
    monkeypatch.setitem(sys.modules, "mpi4py", None)


@pytest.mark.parametrize("variables", [{"PMI_SIZE": "1"}, {"PMIX_RANK": "0", "SLURM_NTASKS": "1"}, {"PMIX_RANK": "0"}])
def test_one_task_needs_no_mpi4py(no_mpi4py, monkeypatch, variables):
    for name, value in variables.items():
        monkeypatch.setenv(name, value)
    assert launched_team().ranks == 1


def test_a_farm_of_tasks_needs_none_either_once_it_says_so(no_mpi4py, monkeypatch, capsys):
    monkeypatch.setenv("PMIX_RANK", "0")
    monkeypatch.setenv("SLURM_NTASKS", "8")
    assert cli.main(["show", "rof"]) == 2
    assert "--separate" in capsys.readouterr().err
    monkeypatch.setenv("PMIX_RANK", "3")
    assert cli.main(["show", "rof", "--separate"]) == 0
    assert "minimize" in capsys.readouterr().out
