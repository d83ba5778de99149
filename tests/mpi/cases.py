"""Problems that are solved on several ranks. Run as a program on them, it leaves its findings in a folder."""

import pickle
import sys
import warnings
from pathlib import Path

import numpy as np

import proxlang
from tests.resuming import resumed_twice

RANDOM = np.random.default_rng(0)
TALL = RANDOM.random((101, 9))  # on two and three ranks, tall enough for several iterations between exchanges
F = TALL[:23]
KNOWN = RANDOM.random(F.shape) < 0.4
TIED = """
grid y, x
input f[y, x], k[i, j]
let weight = exp(-norm(grad(conv(f, k)))) / max(f) + y / size(y)
var u[y, x] in [0, 1], level
minimize sum(weight * (u - f - level)^2) + level^2 + 0.1 * sum(abs(diff(u, y = 2, x = -1)))
subject to mass: sum(u) == 0.4 * size(y) * size(x)
subject to columns: sum(u, y) <= 0.42 * size(y)
subject to rows: sum(u, x) >= 3
subject to sum(u[y = -2]) == sum(f[y = 3])
output bend = laplacian(u) + shift(u, y = -3)
"""
SIGNAL = "grid t\ninput f[t]\nvar u[t]\nminimize sum(abs(u - f)) + sum(abs(hessian(u)))"
RUNNING = "grid y, x\ninput f[y, x]\nvar u[y, x]\nminimize sum((cumsum(u, y) - f)^2)"
CASES = {
    "rof": ("rof", {"f": TALL}),
    "tgv": ("tgv", {"f": F}),
    "inpaint": ("inpaint", {"f": np.where(KNOWN, F, np.nan), "known": KNOWN}),
    "tied": (TIED, {"f": F, "k": np.ones((5, 3)) / 15}),
    "signal": (SIGNAL, {"f": TALL[:, 0].cumsum()}),
}
# It has many minimisers, and left to choose, one process goes over to a method that ranks cannot run.
# Whether it ends before it widens to float64 turns on the order of the sums.
OPTIONS = {"signal": {"method": "restarted", "dtype": "float64"}}
RESUMED = "rof", "inpaint"


def problem(name):
    model, inputs = CASES[name]
    return (proxlang.compile(model) if "\n" in model else proxlang.load(model)).bind(**inputs)


def findings(result):
    return result.summary() | {"arrays": dict(result), "multipliers": result.multipliers}


def error_of(solve):
    try:
        solve()
    except (proxlang.ProxError, ZeroDivisionError) as error:
        return str(error)
    return None


def main(folder):
    from mpi4py.MPI import COMM_WORLD as comm

    warnings.simplefilter("ignore", proxlang.ProxWarning)
    found = {name: findings(problem(name).solve(comm=comm, **OPTIONS.get(name, {}))) for name in CASES}
    for name in RESUMED:
        found[name]["resumed"] = findings(resumed_twice(problem(name), Path(folder, name), (2, 1), comm=comm))
    rof = problem("rof")
    found["warm"] = findings(rof.solve(comm=comm, start={"u": found["rof"]["arrays"]["u"]}, max_iter=1))
    found["stopped"] = findings(rof.solve(comm=comm, callback=lambda _: comm.rank == 1))
    found["crash"] = error_of(lambda: rof.solve(comm=comm, callback=lambda _: 0 / (comm.rank - 1)))
    found["unequal"] = error_of(lambda: proxlang.load("rof").bind(f=F + comm.rank).solve(comm=comm))
    found["thin"] = error_of(lambda: proxlang.load("rof").bind(f=F[:1]).solve(comm=comm))
    found["running"] = error_of(lambda: proxlang.compile(RUNNING).bind(f=F).solve(comm=comm))
    found["flow"] = error_of(lambda: proxlang.load("flow_tvl1")._sketch().solve(comm=comm))
    found["no grid"] = error_of(lambda: proxlang.load("min_norm").bind(A=F.T, b=F[0]).solve(comm=comm))
    Path(folder, f"rank{comm.rank}").write_bytes(pickle.dumps(found))


if __name__ == "__main__":
    main(sys.argv[1])
