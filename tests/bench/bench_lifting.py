"""Sublabel-accurate against classical lifting on three Middlebury pairs, and against OpenCV's semi-global matching."""

import json
import tempfile
from functools import partial
from pathlib import Path

import numpy as np
from PIL import Image

import proxlang
from proxlang import problems
from tests.bench import peers
from tests.bench.harness import best_times, peak_bytes, shared_folder

SGBM = {"tsukuba": 4.0, "venus": 2.4, "teddy": 11.1}  # per cent of bad pixels; quoted, not measured here
VARIANTS = [("linear", labels) for labels in (2, 4, 8, 16)] + [("constant", labels) for labels in (8, 16, 32, 64)]
KINDS = {"linear": "sublabel", "constant": "classical"}
TABLE_TOL = 3e-3


def middlebury(name):
    """The model's inputs, and a function for the per cent of non-occluded pixels that are off by more than 1."""
    folder = shared_folder() / "data" / "stereo" / name
    scale, largest = map(int, (folder / "info.txt").read_text().split()[:2])

    def picture(file, mode):
        return np.asarray(Image.open(folder / f"{file}.png").convert(mode))

    truth, visible = picture("groundtruth", "L") / scale, picture("nonocc", "L") == 255
    inputs = {"left": picture("imL", "RGB"), "right": picture("imR", "RGB"), "max_disparity": largest}
    return inputs, lambda d: 100 * float(np.mean(np.abs(d - truth)[visible] > 1))


def prepared(name, duals, labels):
    """Compiles on a strip of the pair. The function that it returns solves the whole, and writes its figures."""
    text = problems.path("stereo_sublabel").read_text().replace("labels = levels", f"labels = levels, duals = {duals}")
    model, (inputs, bad) = proxlang.compile(text), middlebury(name)
    strip = {side: inputs[side][150:166] for side in ("left", "right")}
    model.bind(**inputs | strip, levels=labels).solve(max_iter=1)

    def solve(path):
        result = model.bind(**inputs, levels=labels).solve(tol=TABLE_TOL)
        figures = {"rounded": result.history[-1].energy, "bad": bad(result["d"])}
        Path(path).write_text(json.dumps(result.summary() | figures))

    return solve


def measured(name, duals, labels):
    with tempfile.TemporaryDirectory() as folder:
        path = Path(folder, "figures.json")
        setup = f"from {__name__} import prepared\nsolve = prepared{name, duals, labels}"
        megabytes = peak_bytes(setup, f"solve({str(path)!r})") / 1e6
        return json.loads(path.read_text()) | {"MB": megabytes}


def by_labels(report, name):
    found = {variant: measured(name, *variant) for variant in VARIANTS}
    formats = {"rounded": ",.0f", "energy": ",.0f", "bad": ".1f", "iterations": "d", "seconds": ".1f", "MB": ".0f"}
    rows = [
        [f"{KINDS[duals]}, {labels}", *(format(own[key], spec) for key, spec in formats.items())]
        for (duals, labels), own in found.items()
    ]
    report.table([name, "energy, rounded", "after descent", "bad pixels, %", "iterations", "seconds", "MB"], rows)
    few, many = found["linear", 8], found["constant", 32]
    for key, what in (("rounded", "rounded energy"), ("energy", "energy"), ("MB", "memory")):
        report.target(f"{name}: {what} of sublabel 8 over classical 32", few[key] / many[key], at_most=1)


def with_defaults(report):
    model, errors, rows = proxlang.load("stereo_sublabel"), [], []
    for name, quoted in SGBM.items():
        inputs, bad = middlebury(name)
        result = model.bind(**inputs).solve()
        errors.append(bad(result["d"]))
        rows.append([name, errors[-1], quoted, f"{result.energy:,.0f}", result.iterations, result.seconds])
    report.table(["defaults", "bad pixels, %", "SGBM", "energy", "iterations", "seconds"], rows)
    report.target("mean of the bad pixels", float(np.mean(errors)), at_most=float(np.mean(list(SGBM.values()))))
    coarse = model.bind(**inputs).solve(tol=TABLE_TOL)
    grey, denoise = inputs["left"].mean(axis=-1, dtype=np.float32) / 255, peers.rof_by_hand().denoise
    denoise(grey, 0.1, 1)
    by_hand = best_times({"rof": partial(denoise, grey, 0.1, 10_000)}, rounds=2)["rof"]
    print(f"rof_by_hand.py needs {by_hand:.2f} s for 10,000 iterations at the size of {name}")
    report.target(f"{name} over that, at the default tolerance", result.seconds / by_hand, at_most=10)
    report.target(f"{name} over that, at tol = {TABLE_TOL:g}", coarse.seconds / by_hand, at_most=10)


def run(report):
    with_defaults(report)
    for name in SGBM:
        by_labels(report, name)
