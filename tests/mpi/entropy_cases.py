"""Discrete problems for several ranks. Run as a program on them, it leaves its findings in a folder."""

import contextlib
import io
import pickle
import sys
import warnings
from pathlib import Path

import numpy as np

import proxlang
from proxlang import cli
from proxlang.graph.slab import Team
from proxlang.mpi.results import gathered
from proxlang.mpi.team import team_of
from proxlang.problems.partitions import junction_cost
from proxlang.rounding.limits import Limits
from proxlang.rounding.nearest import nearest
from tests.mpi.cases import error_of, findings
from tests.outer.entropy.models import BINARY, LABELS, noise
from tests.resuming import resumed_twice

Y, X = np.mgrid[:71, :14]  # on two ranks, tall enough for two iterations between exchanges
VOXELS = np.linalg.norm(np.mgrid[:7, :7, :7] - 3, axis=0) - 2.4 + 0.5 * noise(0, 5, 7, 7, 7)
SOLVES = {
    "segment": {"cost": junction_cost(23, turn=1 / 8) + 0.2 * noise(0, 23, 23, 4)},
    "segment_volume": {"cost": 0.1 * np.hypot(0.3 * (Y - 33), X - 6) + 0.3 * noise(0, 71, 14), "volume": 301},
    "reconstruct": {"cost": VOXELS, "volume": np.array([50, 61, 40, 57, 55])},
}
# Sums in float32 depend on their order, and a long descent with a volume would turn that into a few pixels.
OPTIONS = {"segment": {"tol": 1e-2}, "segment_volume": {"max_iter": 120}, "reconstruct": {"tol": 1e-2}}
SIDEWAYS = BINARY.replace("var u[y, x]", "var u[x, y]")
ROUNDINGS = {
    "few": BINARY + "subject to sum(u) == 9",
    "many": BINARY + "subject to sum(u) >= 140",
    "sideways": SIDEWAYS + "subject to sum(u) == 70",
    "rows": BINARY + "subject to sum(u, x) == min(y, 7)",
    "columns": BINARY + "subject to sum(u, y) == 3 * x",
    "top alone": BINARY + "subject to sum((y < 3) * u) == 20",
    "fixed": BINARY + "subject to sum(u) == 30\nsubject to (y == 21) * (u - 1) == 0",
    "labels": LABELS + "subject to sum(u, y, x) == where(l == 3, 101, 20)",
    "labels in rows": LABELS + "subject to sum(u, x) >= 1",
    "one label": LABELS + "subject to sum(u[l = 1]) >= 150",
}
FAULTS = {
    "moment": BINARY + "subject to sum(y * u) == 40",
    "too large": BINARY + "subject to sum(u) == 162",
    "last row": BINARY + "subject to sum(u, x) == 8 * (y == 22)",
}


def problem(name):
    return proxlang.load(name).bind(**SOLVES[name])


def inputs_of(text):
    return {"cost": np.zeros((23, 7, 4)[: 2 + ("onehot" in text)])}


def rounded(text, team):
    """Values with many ties. For a binary unknown also with none, with nothing else, and below zero."""
    binding = proxlang.compile(text)._bind_slabs(team, inputs_of(text))._binding
    (variable,), slab = binding.energy.variables, binding.evaluate.sizes.slab
    limits = Limits(variable, binding.energy, binding.evaluate)
    smooth = np.random.default_rng(0).random(binding.evaluate.sizes.whole(variable.axes), np.float32)
    found = []
    trials = np.clip(np.rint(6 * smooth) / 4 - 0.25, 0, 1), smooth, 0 * smooth, 3 * smooth - 2
    for soft in trials[: 1 if variable.domain.axis else None]:
        ones = nearest(slab.rows(soft, variable.axes, slab.held), limits)
        found.append(gathered(slab, slab.owned(ones, variable.axes), variable.axes))
        assert np.array_equal(ones, slab.rows(found[-1], variable.axes, slab.held)), "the copied rows are stale"
    return found


def alone(name):
    return rounded(ROUNDINGS[name], Team())


def by_command(name, folder, team):
    """What `proxc run` prints, which is nothing on all ranks but the first, and what it writes."""
    for key, value in SOLVES[name].items() if team.rank == 0 else ():
        np.save(folder / f"{key}.npy", value)
    team.share(None)
    words = [f"{key}={folder / key}.npy" for key in SOLVES[name]]
    words += [f"--{key.replace('_', '-')}={value}" for key, value in OPTIONS[name].items()]
    with contextlib.redirect_stdout(io.StringIO()) as printed:
        assert cli.main(["run", name, *words, "-o", f"u={folder / name}.npy", "--json"]) == 0
    return printed.getvalue(), np.load(folder / f"{name}.npy")


def main(folder):
    from mpi4py.MPI import COMM_WORLD as comm

    warnings.simplefilter("ignore", proxlang.ProxWarning)
    team = team_of(comm)
    found = {name: rounded(text, team) for name, text in ROUNDINGS.items()}
    for name, text in FAULTS.items():

        def bind(text=text):
            with team.failing_together():
                proxlang.compile(text)._bind_slabs(team, inputs_of(text))

        found[name] = error_of(bind)
    found |= {name: by_command(name, Path(folder), team) for name in SOLVES}
    volume, options = problem("segment_volume"), OPTIONS["segment_volume"] | {"comm": comm}
    whole = volume.solve(**options)
    found["whole"] = findings(whole)
    found["resumed"] = findings(resumed_twice(volume, Path(folder), (2, len(whole.history) - 2), **options))
    found["hurried"] = findings(volume.solve(comm=comm, tol=0, time_limit=0.1))
    Path(folder, f"rank{comm.rank}").write_bytes(pickle.dumps(found))


if __name__ == "__main__":
    main(sys.argv[1])
