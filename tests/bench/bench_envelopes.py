"""Elastica on the 8-connected complex at the paper's size and weights, and the two forms against each other."""

import time
import warnings

import numpy as np
from scipy import ndimage

import proxlang
from proxlang import problems
from proxlang.problems.demo import photograph
from proxlang.problems.demos.elastica8 import drawing
from tests.bench.harness import peak_bytes

WEIGHTS = [(0.5, 0), (1, 0), (2, 0), (0.1, 0.5), (0.1, 2), (0.1, 4), (0.1, 8)]  # those of the paper's Figure 2
COLUMNS = ["status", "iterations", "seconds", "energy", "gap"]
VARIANT_SECONDS = 10
GROUPED = """
import warnings, proxlang
from proxlang import problems
from proxlang.problems.demos.elastica8 import drawing
warnings.simplefilter("ignore")
model = proxlang.compile(problems.path("elastica4").read_text().replace("envelopes()", "envelopes(group = 2)"))
picture = drawing()[1]
model.bind(f=picture[:8, :8]).solve(max_iter=1, method="{method}")
"""


def timed(model, time_limit, method=None, **inputs):
    """The result, and the seconds from binding to the result. A crop compiles the kernels first."""
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", proxlang.ProxWarning)
        model.bind(**{**inputs, "f": inputs["f"][:8, :8]}).solve(max_iter=1, method=method)
        start = time.perf_counter()
        result = model.bind(**inputs).solve(threads=2, method=method, time_limit=time_limit)
    return result, time.perf_counter() - start


def figures(result, seconds):
    return [result.status, result.iterations, seconds, f"{result.energy:.2f}", f"{result.gap:.3%}"]


def strokes_and_blots():
    """Strokes are the ink that an opening by a square of five pixels removes."""
    ink = drawing()[0]
    bodies = ndimage.binary_dilation(ndimage.binary_opening(ink > 0.5, np.ones((5, 5))), iterations=3)
    return (ink > 0.9) & ~bodies, drawing(blots=True)[0] - ink > 0.9


def at_the_papers_weights(report, picture):
    model, rows, slowest = proxlang.load("elastica8"), [], 0.0
    for alpha, beta in WEIGHTS:
        result, seconds = timed(model, 60, f=picture, alpha=alpha, beta=beta)
        kept = [f"{result['shape'][part].mean():.0%}" for part in strokes_and_blots()]
        rows.append([alpha, beta, *figures(result, seconds), *kept])
        slowest = max(slowest, seconds)
    report.table(["alpha", "beta", *COLUMNS, "strokes kept", "blots kept"], rows)
    report.target("the slowest elastica, 8-connected, 256 x 216, seconds", slowest, at_most=30)


def variants(report, picture):
    model, camera = proxlang.load("elastica8"), photograph("camera")[::2, 40:472:2]
    loose = proxlang.compile(problems.path("elastica8").read_text().replace("agree = pairs", "agree = cells"))
    runs = {
        "method lp": timed(model, VARIANT_SECONDS, "lp", f=picture),
        "agree = cells": timed(loose, VARIANT_SECONDS, f=picture),
        "elastica4": timed(proxlang.load("elastica4"), VARIANT_SECONDS, f=picture),
        "a photograph": timed(model, 30, f=camera, figure=0.1, ground=0.7),
    }
    report.table(["default weights", *COLUMNS], [[name, *figures(*run)] for name, run in runs.items()])


def memory(report):
    work = 'model.bind(f=picture).solve(max_iter=4, method="{method}")'
    peaks = [[m, round(peak_bytes(GROUPED.format(method=m), work.format(method=m)) / 1e6)] for m in ("prox", "lp")]
    report.table(["elastica4, group = 2", "peak MB"], peaks)


def run(report):
    picture = drawing(blots=True)[1]
    at_the_papers_weights(report, picture)
    variants(report, picture)
    memory(report)
