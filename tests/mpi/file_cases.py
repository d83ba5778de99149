"""Files and convolutions on several ranks. Run as a program on them, it leaves its findings in a folder."""

import contextlib
import io
import itertools
import pickle
import shutil
import sys
import tracemalloc
from pathlib import Path

import h5py
import numpy as np
import tifffile
import zarr

from proxlang import cli
from proxlang.binding import bind
from proxlang.graph.axes import Sizes
from proxlang.graph.evaluate import Evaluator
from proxlang.graph.node import Node
from proxlang.graph.ops import Input
from proxlang.graph.slab import Slab
from proxlang.io import Data
from proxlang.mpi.convolution import SlabConv
from proxlang.mpi.results import gathered, write_slabs
from proxlang.mpi.team import team_of
from proxlang.operators.remap import BORDERS
from tests.io.copying import copy_model, energy_of

RANDOM = np.random.default_rng(0)
STACK = RANDOM.integers(0, 60000, (41, 2, 64, 64), np.uint16)  # z, c, y, x
SMALL, PSF = RANDOM.random((9, 4, 5)), RANDOM.random((5, 3, 3))
COUNTS = RANDOM.poisson(20 * SMALL + 1).astype(float)
SOURCES = ["imagej.tif", "packed.ome.tif", "f.h5:/scan", "f.zarr", "frames"]
TARGETS = ["u.npy", "u.tif", "u.ome.tif", "u.h5", "u.zarr", "u.ome.zarr"]
KERNELS = {(3, 1): RANDOM.random((3, 1)), (4, 5): RANDOM.random((4, 5)), (21, 2): RANDOM.random((21, 2))}
DECONVOLVE = """
grid z, y, x
input f[z, y, x], psf[i, j, l]
var u[z, y, x] in [0, inf]
let blurred = conv(u, psf / sum(psf), border = mirror)
minimize sum(kl(blurred + 0.5, f)) + 0.02 * sum(norm(grad(u)))
output fit = blurred
"""


def prepare(folder):
    tifffile.imwrite(folder / "imagej.tif", STACK, imagej=True, metadata={"axes": "ZCYX", "spacing": 0.5, "unit": "um"})
    tifffile.imwrite(folder / "packed.ome.tif", STACK.swapaxes(0, 1), compression="zlib", metadata={"axes": "CZYX"})
    with h5py.File(folder / "f.h5", "w") as file:
        file.create_dataset("scan", data=STACK.transpose(0, 2, 3, 1), chunks=(4, 64, 64, 2), compression="gzip")
    zarr.create_array(folder / "f.zarr", data=STACK, chunks=(4, 2, 64, 64), dimension_names=list("zcyx"))
    (folder / "frames").mkdir()
    for z, plane in enumerate(STACK):
        tifffile.imwrite(folder / "frames" / f"{z}.tif", plane, imagej=True, metadata={"axes": "CYX"})
    for name, array in {"small": SMALL, "other": SMALL[::-1], "counts": COUNTS, "psf": PSF}.items():
        np.save(folder / f"{name}.npy", array)
    shutil.copy(folder / "small.npy", folder / "copy.npy")
    (folder / "deconvolve.prox").write_text(DECONVOLVE)


def copy_slabs(folder, team):
    """From each source to each target; and the most memory that reading took, over that of the floats it gave."""
    energy, shares = energy_of(copy_model("zyxc")), {}
    for number, source in enumerate(SOURCES):
        given = {"f": Data(f"{folder}/{source}", range=(0, 60000) if number else None)}
        bind(energy, given, team=team)  # loads the format's library
        tracemalloc.start()
        binding = bind(energy, given, team=team)
        shares[source] = tracemalloc.get_traced_memory()[1] / (8 * STACK.size)
        tracemalloc.stop()
        slab, axes = binding.evaluate.sizes.slab, tuple("zyxc")
        own = slab.owned(binding.evaluate.values["f"], axes)
        for target in TARGETS if number == 0 else [TARGETS[number]]:
            write_slabs(slab, f"{folder}/{number}{target}", own, axes, binding.lineage("u"), "u")
    return shares


def products(team):
    """The convolution and its adjoint, of one array with a further axis in front."""
    sizes, found = Sizes(), {}
    slab = sizes.slab = Slab(team, "y", SMALL.shape[0], 1)
    sizes.update(y=slab.held.stop - slab.held.start, x=SMALL.shape[2])
    held = SMALL.swapaxes(0, 1)[:, slab.held]
    for (shape, kernel), border, transposed in itertools.product(KERNELS.items(), BORDERS, (False, True)):
        op = SlabConv(("y", "x"), border)
        node = Node(op, [Node(Input("e"), [], ()), Node(Input("k"), [], ("i", "j"))], ("c", "y", "x"))
        exact, bound = (op.on_host(node, Evaluator(sizes, {"k": kernel}), held, transposed, a) for a in (False, True))
        whole = found[shape, border, transposed] = gathered(slab, slab.owned(exact, node.axes), node.axes)
        assert np.array_equal(exact, whole[:, slab.held]), "the copied rows are stale"
        assert (exact <= bound).all()
    return found


def proxc(*words):
    with contextlib.redirect_stdout(io.StringIO()) as out, contextlib.redirect_stderr(io.StringIO()) as err:
        status = cli.main([*map(str, words)])
    return status, out.getvalue(), err.getvalue()


def main(folder):
    from mpi4py.MPI import COMM_WORLD as comm

    team, is_last = team_of(comm), comm.rank == comm.size - 1
    found = {"memory": copy_slabs(folder, team), "products": products(team)}
    with contextlib.chdir(folder):
        run = "run", "deconvolve.prox", "psf=psf.npy", "--threads", 1
        found["deconvolved"] = proxc(*run, "f=counts.npy", "-o", "u=sharp.h5", "-o", "fit.npy", "--json")
        run += "--max-iter", 1
        found["data"] = proxc(*run, "f=other.npy" if is_last else "f=small.npy", "-o", "never.npy")
        found["kernel"] = proxc(*run[:2], "f=small.npy", "psf=small.npy" if is_last else "psf=other.npy")
        found["option"] = proxc(*run, "f=small.npy", "--tol", 1 + is_last)
        found["output"] = proxc(*run, "f=small.npy", "-o", f"never{comm.rank}.npy")
        found["command"] = proxc("list") if is_last else proxc(*run, "f=small.npy")
        found["copies"] = proxc(*run, "f=copy.npy" if is_last else "f=small.npy")
        found["separate"] = proxc("check", "rof", f"lam={comm.rank}", "--separate")
    Path(folder, f"rank{comm.rank}").write_bytes(pickle.dumps(found))


if __name__ == "__main__":
    main(Path(sys.argv[1]))
