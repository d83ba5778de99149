"""ROF denoising of a 512 x 512 photograph beside its peers; then threads, size, memory and start-up."""

import compileall
import os
import subprocess
import sys
import tempfile
import warnings
from pathlib import Path

import numpy as np
from skimage import data, io
from skimage.restoration import denoise_tv_chambolle

import proxlang
from proxlang import backends, problems
from tests.bench import peers
from tests.bench.harness import best_times, peak_bytes

LAM = 0.1
RESPELLED = """
grid i, j
input g[i, j]
param μ = 10
var v[i, j]
minimize sum(sqrt(diff(v, i = 1)^2 + diff(v, j = 1)^2)) + μ / 2 * sum((g - v) * (g - v))
"""
VOLUME = "grid z, y, x\ninput f[z, y, x]\nvar u[z, y, x]\nminimize 0.5 * sum((u - f)^2) + 0.1 * sum(norm(grad(u)))"


def under_jax():
    """The accelerated primal-dual method."""
    import jax
    import jax.numpy as jnp

    def step(_, state):
        u, ahead, py, px, f, tau, sigma = state
        py = py + sigma * jnp.diff(ahead, axis=0, append=ahead[-1:])
        px = px + sigma * jnp.diff(ahead, axis=1, append=ahead[:, -1:])
        shrink = LAM / jnp.maximum(LAM, jnp.sqrt(py * py + px * px))
        py, px = py * shrink, px * shrink
        divergence = py + px - jnp.pad(py[:-1], ((1, 0), (0, 0))) - jnp.pad(px[:, :-1], ((0, 0), (1, 0)))
        new, theta = (u + tau * (divergence + f)) / (1 + tau), 1 / jnp.sqrt(1 + tau)
        return new, new + theta * (new - u), py, px, f, tau * theta, sigma / theta

    denoise = jax.jit(lambda f, count: jax.lax.fori_loop(0, count, step, (f, f, 0 * f, 0 * f, f, 1.0, 0.125))[0])
    return lambda f, count: np.asarray(denoise(f, count))


def with_pyproximal(f):
    import pylops
    import pyproximal

    gradient = pylops.Gradient(f.shape, edge=False, kind="forward", dtype="float32")
    terms = pyproximal.L2(b=f.ravel()), pyproximal.L21(ndim=2, sigma=LAM)
    return *terms, gradient, f.ravel(), 8, lambda u: peers.rof_energy(u, f, LAM)


def beside_peers(report, f):
    rof, respelled, by_hand, jitted = (
        proxlang.load("rof"),
        proxlang.compile(RESPELLED),
        peers.rof_by_hand(),
        under_jax(),
    )
    goal, ours = peers.goal_of(rof.bind(f=f)), rof.bind(f=f).solve()
    assert peers.rof_energy(ours["u"], f, LAM) <= goal
    runs = {
        "rof_by_hand.py": (lambda count: by_hand.denoise(f, LAM, count), 130),
        "by hand under jax.jit": (lambda count: jitted(f, count), 130),
        "scikit-image": (lambda count: denoise_tv_chambolle(f, LAM, eps=0, max_num_iter=count), 1400),
    }
    counts = {
        name: peers.fewest(lambda count, run=run: peers.rof_energy(run(count), f, LAM) <= goal, guess)
        for name, (run, guess) in runs.items()
    }
    setup = with_pyproximal(f)
    ratio, _ = peers.best_ratio(lambda ratio, most: (peers.primal_dual(setup, ratio, goal, most) or [0])[0], 0.1)
    slow = best_times({"scikit-image": lambda: runs["scikit-image"][0](counts["scikit-image"])}, rounds=1)
    counts["PyProximal"], slow["PyProximal"] = peers.primal_dual(setup, ratio, goal, 10_000)
    counts |= {"proxlang": ours.iterations, "respelled": respelled.bind(g=f).solve().iterations}
    quick = {
        "proxlang": lambda: rof.bind(f=f, lam=LAM).solve(),
        "respelled": lambda: respelled.bind(g=f).solve(),
        "one thread": lambda: rof.bind(f=f, lam=LAM).solve(threads=1),
    }
    times = best_times(quick, 20) | slow
    times |= best_times({name: lambda name=name: runs[name][0](counts[name]) for name in list(runs)[:2]}, 10)
    times |= best_times({"equal": lambda: by_hand.denoise(f, LAM, ours.iterations)}, 20)
    rows = [(name, counts[name], 1e3 * times[name], times[name] / times["proxlang"]) for name in counts]
    report.table(("to 1e-4 of the optimum", "iterations", "ms", "times ours"), sorted(rows, key=lambda row: row[2]))
    for name in ("proxlang", "respelled"):
        report.target(f"scikit-image over {name}", times["scikit-image"] / times[name], at_least=100)
        report.target(f"PyProximal over {name}", times["PyProximal"] / times[name], at_least=50)
        report.target(f"jax over {name}", times["by hand under jax.jit"] / times[name], at_least=1)
    report.target("ours over rof_by_hand.py at equal iterations", times["proxlang"] / times["equal"], at_most=1.15)
    report.target("one thread over two, whole solve", times["one thread"] / times["proxlang"], at_least=1.6)


def by_size(report, f):
    rof, rows, cost = proxlang.load("rof"), [], {}
    cases = {
        "512 x 512": (rof, f),
        "4096 x 4096": (rof, np.tile(f, (8, 8))),
        "512 x 512, colour": (rof, peers.noisy(data.astronaut() / 255)),
        "128 x 128 x 128": (proxlang.compile(VOLUME), peers.noisy(data.binary_blobs(128, n_dim=3, rng=0))),
    }
    for name, (model, values) in cases.items():
        count = model.bind(f=values).solve().iterations
        solves = {n: lambda n=n, model=model, values=values: model.bind(f=values).solve(threads=n) for n in (1, 2)}
        times = best_times(solves, 2 if values.size > 1e7 else 8)
        cost[name] = times[2] / count / values.size * 1e9
        rows.append((name, count, 1e3 * times[2], cost[name], times[1] / times[2]))
    report.table(("ROF, bind and solve", "iterations", "ms", "ns an entry and iteration", "gain of two threads"), rows)
    report.target("cost a pixel, 4096 over 512", cost["4096 x 4096"] / cost["512 x 512"], at_most=1.3)


def small(report, f):
    rof, corner = proxlang.load("rof"), f[240:272, 240:272].copy()
    rof.bind(f=corner).solve()
    theirs = {"scikit-image": lambda: denoise_tv_chambolle(corner, LAM, eps=0, max_num_iter=100)}
    times = best_times({"ours": lambda: rof.bind(f=corner).solve()} | theirs, 50)
    report.table(("32 x 32: bind and solve, ms", "100 iterations of scikit-image"), [[1e3 * t for t in times.values()]])
    report.target("scikit-image over ours at 32 x 32", times["scikit-image"] / times["ours"], at_least=5)


def memory(report):
    setup = "import numpy, proxlang\nf = numpy.random.default_rng(0).random((4096, 4096), 'float32')\n"
    setup += "rof = proxlang.load('rof')\nrof.bind(f=f[:99, :99]).solve()"
    report.target("bytes a pixel at 4096 x 4096", peak_bytes(setup, "rof.bind(f=f).solve()") / 4096**2, at_most=32)


def start_up(report):
    """The picture is so small that the solve takes no time."""
    for package in (proxlang, backends, problems):  # as installing a wheel does
        compileall.compile_dir(Path(package.__file__).parent, quiet=1)
    with tempfile.TemporaryDirectory() as folder:
        io.imsave(Path(folder, "in.png"), data.camera()[::16, ::16])

        def call(*arguments, cache="warm"):
            environment = os.environ | {"PROXLANG_CACHE": cache}
            subprocess.run([sys.executable, *arguments], cwd=folder, env=environment, check=True, capture_output=True)

        command = ("-m", "proxlang", "run", "rof", "f=in.png", "-o", "out.png")
        call(*command)
        calls = {"numba": lambda: call("-c", "import numba"), "warm": lambda: call(*command)}
        times = best_times(calls | {"cold": lambda: call(*command, cache=tempfile.mkdtemp(dir=folder))}, 3)
    report.table(("import numba, s", "proxc run, warm", "cold"), [tuple(times.values())])
    report.target("warm start over import numba", times["warm"] / times["numba"], at_most=3.5)
    report.target("cold start over import numba", times["cold"] / times["numba"], at_most=15)


def run(report):
    warnings.simplefilter("ignore", proxlang.ProxWarning)
    f = peers.noisy(peers.camera())
    by_size(report, f)
    small(report, f)
    memory(report)
    start_up(report)
    peers.needs("jax", "pyproximal")
    beside_peers(report, f)
