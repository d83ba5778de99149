"""Checkpoints that commit 9230d69 wrote in mid-run on three ranks. Its halos had other depths for these models.

Run as a program on the ranks, this file resumes one of them, and prints what that run and a whole run found.
"""

import json
import shutil
import sys
from pathlib import Path

import numpy as np
import pytest

import proxlang
from tests.mpi.launch import LAUNCHER, launch

pytestmark = [pytest.mark.skipif(not LAUNCHER.exists(), reason="needs MPICH"), pytest.mark.xdist_group("mpi")]

F, K = np.random.default_rng(0).random((23, 9)), np.ones((7, 3)) / 21
BLURRED = "grid y, x\ninput f[y, x], k[i, j]\nlet g = conv(f, k)\nvar u[y, x]"
MODELS = {
    "rof": BLURRED + "\nminimize sum((u-f)^2) + sum(g*norm(grad(u)))",
    "seg": BLURRED + " in {0, 1}\nminimize sum((f-0.5)*u) + 0.3*sum(g*norm(grad(u)))\nsubject to sum(u) == 70",
    "lift": BLURRED
    + " in [0, 1]\nminimize sum(min((u-f)^2, 0.05)) + 0.1*sum(g*norm(grad(u)))\nrelax u by lifting(labels = 4)",
}
STOPPED_AT = {"tgv": 36, "rof": 48, "seg": 75, "lift": 40}


@pytest.mark.exhaustive
@pytest.mark.parametrize("name", STOPPED_AT)
def test_a_released_checkpoint_goes_on_to_the_answer_of_a_whole_run(name, tmp_path):
    shutil.copytree(Path(__file__).with_name("stored"), tmp_path, dirs_exist_ok=True)
    job = launch(3, "-m", "mpi4py", "-m", __name__, name, folder=tmp_path)
    assert job.returncode == 0, job.stderr
    first, resumed, whole = json.loads(job.stdout)
    assert first >= STOPPED_AT[name]
    assert resumed["status"] == "converged"
    assert resumed["iterations"] == pytest.approx(whole["iterations"], rel=0.2)
    assert resumed["energy"] == pytest.approx(whole["energy"], rel=1e-4)


def main(name):
    from mpi4py.MPI import COMM_WORLD as comm

    problem = proxlang.compile(MODELS[name]).bind(f=F, k=K) if name in MODELS else proxlang.load(name).bind(f=F)
    seen = []
    resumed, whole = problem.solve(comm=comm, checkpoint=f"{name}.ck", callback=seen.append), problem.solve(comm=comm)
    if comm.rank == 0:
        print(json.dumps([seen[0].iteration, resumed.summary(), whole.summary()]))


if __name__ == "__main__":
    main(sys.argv[1])
