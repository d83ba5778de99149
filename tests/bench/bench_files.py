"""What reading, binding and writing cost beside the solve."""

import json
import os
import subprocess
import sys
import tempfile
import time

import numpy as np
from PIL import Image

import proxlang
from proxlang.problems.demo import photograph
from tests.bench.harness import best_times

ROWS, COLUMNS = 4000, 6000
NOISES = 0.1, 0.05  # that of the other benchmarks; and less, which ends the solve sooner


def save_photograph(path, rows, columns, noise):
    """Copies of a photograph at its own resolution, so that there is as much detail to compress; each has its noise."""
    tile = photograph("chelsea").astype(np.float32)
    pixels = np.pad(tile, [(0, max(0, rows - len(tile))), (0, max(0, columns - tile.shape[1])), (0, 0)], "symmetric")
    pixels = pixels[:rows, :columns] + noise * np.random.default_rng(0).standard_normal((rows, columns, 3), np.float32)
    Image.fromarray(np.rint(255 * pixels.clip(0, 1)).astype(np.uint8)).save(path, quality=92)


def timed_command(source, target, bytecode):
    """The seconds of the whole process, and of its solve. Python keeps its bytecode, as in an installed package."""
    environment = os.environ | {"PYTHONDONTWRITEBYTECODE": "", "PYTHONPYCACHEPREFIX": bytecode}
    start = time.perf_counter()
    command = [sys.executable, "-m", "proxlang", "run", "rof", f"f={source}", "-o", target, "--json"]
    done = subprocess.run(command, check=True, capture_output=True, env=environment)
    return time.perf_counter() - start, json.loads(done.stdout)["seconds"]


def run(report):
    with tempfile.TemporaryDirectory() as folder:
        source, paths, times = f"{folder}/f.jpg", (f"{folder}/u.png", f"{folder}/bytecode"), {}
        save_photograph(source, 1000, 1500, NOISES[0])
        timed_command(source, *paths)  # fills the caches
        for noise in NOISES:
            save_photograph(source, ROWS, COLUMNS, noise)
            times[noise] = timed_command(source, *paths)
    report.table(
        ("24 megapixels, JPEG to PNG: noise", "whole command, s", "solve, s"), [(n, *t) for n, t in times.items()]
    )
    for noise, (whole, solve) in times.items():
        report.target(f"share of the time outside the solve, at a noise of {noise}", 1 - solve / whole, at_most=0.2)

    model, small = proxlang.load("rof"), np.random.default_rng(0).random((32, 32))
    problem = model.bind(f=small)
    problem.solve()
    times = best_times({"bind": lambda: model.bind(f=small), "solve": problem.solve}, rounds=50)
    report.table(("32 x 32", "ms"), [(name, 1e3 * seconds) for name, seconds in times.items()])
