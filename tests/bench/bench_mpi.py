"""ROF on ranks of one thread each: time, the exchange's share of it, and memory. As a program, this is one rank."""

import json
import sys
import tempfile
from pathlib import Path

import numpy as np

from tests.bench import peers
from tests.mpi.launch import launch

SIDE = 4096


def resident(key):
    return next(int(line.split()[1]) for line in Path("/proc/self/status").read_text().splitlines() if key in line)


def one_rank(folder):
    """As `proxc run` does it: from a file to a file, slab by slab."""
    import proxlang
    from proxlang.mpi.results import write_slabs
    from proxlang.mpi.team import launched_team
    from proxlang.run.options import Options

    team, model = launched_team(), proxlang.load("rof")
    model._bind_slabs(team, {"f": peers.noisy(peers.camera())})._solve(Options(), None)  # loads the kernels
    Path("/proc/self/clear_refs").write_text("5")
    before = resident("VmRSS")
    problem = model._bind_slabs(team, {"f": f"{folder}/f.npy"})
    waited = getattr(team, "seconds", 0.0)
    result = problem._solve(Options(threads=1), None)
    waited = getattr(team, "seconds", 0.0) - waited
    write_slabs(problem._slab, f"{folder}/u.npy", result["u"], ("y", "x"), {}, "u")
    # The rank that waits least has waited for the exchange alone, and not for a slower neighbour.
    figures = result.iterations, result.seconds, team.min(waited), team.max(resident("VmHWM") - before) / 1024
    if team.rank == 0:
        print(json.dumps([float(figure) for figure in figures]))


def run(report):
    peers.needs("mpi4py")
    rows = []
    with tempfile.TemporaryDirectory() as folder:
        np.save(f"{folder}/f.npy", np.tile(peers.noisy(peers.camera()), (SIDE // 512,) * 2))
        for ranks in (1, 2, 4):
            done = launch(ranks, "-m", "tests.bench.bench_mpi", folder)
            assert done.returncode == 0, done.stderr
            iterations, seconds, waited, megabytes = json.loads(done.stdout)
            rows.append((ranks, int(iterations), seconds, f"{waited / seconds:.1%}", round(megabytes)))
    report.table(("ranks", "iterations", "s", "in exchanges", "MB on a rank"), rows)


if __name__ == "__main__":
    one_rank(sys.argv[1])
