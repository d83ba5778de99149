"""Timing, memory and tables for the benchmarks."""

import os
import subprocess
import sys
import time
from pathlib import Path


class Skipped(Exception):
    pass


class Report:
    def __init__(self):
        self.met, self.missed = 0, []

    def heading(self, text):
        print(f"\n## {text}", flush=True)

    def table(self, header, rows):
        """Prints Markdown, so that a table can go into the docs as it is."""
        print()
        for row in (header, ["---"] * len(header), *rows):
            print("| " + " | ".join(f"{cell:.3g}" if isinstance(cell, float) else str(cell) for cell in row) + " |")
        print(flush=True)

    def target(self, what, value, at_least=None, at_most=None):
        met = (at_least is None or value >= at_least) and (at_most is None or value <= at_most)
        wanted = f"at least {at_least:g}" if at_least is not None else f"at most {at_most:g}"
        line = f"{what}: {value:.6g} (target: {wanted})"
        print(("met     " if met else "MISSED  ") + line, flush=True)
        self.met += met
        self.missed += [] if met else [line]


def shared_folder():
    folder = os.environ.get("PROXLANG_SHARED")
    if not folder or not Path(folder).is_dir():
        raise Skipped("set PROXLANG_SHARED to the folder with the reference data")
    return Path(folder)


def best_times(contenders, rounds=5):
    """The least time of each function. They take turns, so that a noisy spell hits them all."""
    best = dict.fromkeys(contenders, float("inf"))
    for _ in range(rounds):
        for name, function in contenders.items():
            start = time.perf_counter()
            function()
            best[name] = min(best[name], time.perf_counter() - start)
    return best


def peak_bytes(setup, work):
    """How far `work` raises the resident memory of a new process above what it holds after `setup`. Linux only."""
    script = f"""
def resident(key):
    return next(int(line.split()[1]) for line in open("/proc/self/status") if line.startswith(key)) * 1024
{setup}
open("/proc/self/clear_refs", "w").write("5")
before = resident("VmRSS")
{work}
print(resident("VmHWM") - before)
"""
    return int(subprocess.run([sys.executable, "-c", script], check=True, capture_output=True).stdout.split()[-1])
