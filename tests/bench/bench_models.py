"""Each bundled model on its demo: the cost of an iteration, beside the limit that memory bandwidth sets."""

import os
import subprocess
import sys
import tempfile
import time
import warnings
from concurrent.futures import ThreadPoolExecutor
from unittest import mock

import numpy as np

import proxlang
from proxlang import machine, problems
from proxlang.backends.cpu.program import Native
from proxlang.problems import demo
from tests.bench.harness import best_times


def bandwidth():
    """Bytes a second that all cores read and write together, in arrays far larger than any cache."""
    parts = np.ones((machine.threads(), 1 << 26), np.float32)
    with ThreadPoolExecutor() as pool:
        seconds = best_times({"": lambda: list(pool.map(lambda part: np.negative(part, out=part), parts))})[""]
    return 2 * parts.nbytes / seconds


def profiled(problem, options):
    """The result; the seconds in generated kernels; and their bytes, if each moves every array that it names once."""
    bind, run, totals = Native.__init__, Native.run, np.zeros(2)

    def counting_bind(self, kernels, memory, *rest):
        bind(self, kernels, memory, *rest)
        self.traffic = sum(memory.bytes_of(field) for kernel in kernels for field in kernel.reads + kernel.writes)

    def counting_run(self, schedule):
        start = time.perf_counter()
        run(self, schedule)
        totals[:] += time.perf_counter() - start, self.traffic * len(schedule)

    with mock.patch.multiple(Native, __init__=counting_bind, run=counting_run):
        return problem.solve(**options), *totals


def first_run(name):
    """The seconds of a process that binds and solves the demo from an empty cache, less those of its data and solve."""
    script = f"""
import time, warnings
began = time.perf_counter()
import proxlang
from proxlang.problems import demo
warnings.simplefilter("ignore")
paused = time.perf_counter()
chosen = demo.find({name!r})
began += time.perf_counter() - paused
result = proxlang.load({name!r}).bind(**chosen.inputs).solve(**chosen.options)
print(time.perf_counter() - began - result.seconds)
"""
    with tempfile.TemporaryDirectory() as cache:
        environment = os.environ | {"PROXLANG_CACHE": cache}
        return float(
            subprocess.run([sys.executable, "-c", script], env=environment, check=True, capture_output=True).stdout
        )


def first_runs(report):
    seconds = {name: first_run(name) for name in problems.names()}
    slowest = sorted(seconds, key=seconds.get, reverse=True)
    rows = [(name, seconds[name], seconds[name] / seconds["rof"]) for name in (*slowest[:10], "rof")]
    report.table(("first run, without the solve", "s", "over rof"), rows)
    report.target("the slowest first run over that of rof", rows[0][2], at_most=2.5)


def run(report):
    warnings.simplefilter("ignore", proxlang.ProxWarning)
    rate, rows = bandwidth(), []
    print(f"memory bandwidth: {rate / 1e9:.1f} GB/s")
    for name in problems.names():
        model, chosen = proxlang.load(name), demo.find(name)
        problem = model.bind(**chosen.inputs)
        problem.solve(**{**chosen.options, "max_iter": 20})  # loads most of the kernels
        result, in_kernels, traffic = profiled(problem, chosen.options)
        entries = sum(result[variable.name].size for variable in model._energy.variables)
        per_entry = 1e9 / (entries * max(result.iterations, 1))
        costs = [seconds * per_entry or "-" for seconds in (result.seconds, in_kernels, traffic / rate)]
        gap = "-" if result.gap is None else f"{result.gap:.0e}"
        rows.append((name, f"{entries:,}", result.iterations, result.seconds, gap, *map(rounded, costs)))
    report.table(("model", "unknowns", "iterations", "s", "gap", "ns: in all", "in kernels", "memory's limit"), rows)
    first_runs(report)


def rounded(cost):
    return round(cost) if isinstance(cost, float) and cost >= 100 else cost
