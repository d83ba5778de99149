"""A map of decay rates by `descent`, against SciPy's least squares at each pixel."""

import time

import numpy as np
from scipy import optimize

import proxlang
from proxlang.problems.demo import photograph
from tests.bench.harness import best_times, shared_folder

TIMES = np.linspace(10, 80, 8)
FITTED = 256  # pixels that SciPy fits; its time for the others is taken to be the same


def residual(point, echoes):
    return point[0] * np.exp(-point[1] * TIMES) - echoes


def run(report):
    picture, random = photograph("camera")[::2, ::2], np.random.default_rng(0)
    echoes = (0.3 + picture[..., None]) * np.exp(-TIMES * (0.01 + 0.05 * picture.T[..., None]))
    echoes += 0.01 * random.standard_normal(echoes.shape)
    chosen = np.unravel_index(random.choice(picture.size, FITTED, replace=False), picture.shape)
    started = time.perf_counter()
    fits = [
        optimize.least_squares(residual, (own[0], 1 / TIMES.mean()), bounds=([0, 0], [np.inf, 1]), args=(own,))
        for own in echoes[chosen]
    ]
    theirs = (time.perf_counter() - started) * picture.size / FITTED
    problem, rows = (
        proxlang.load(shared_folder() / "models" / "t2_map.prox").bind(echoes=echoes, times=TIMES, lam=0),
        [],
    )
    for tol in (1e-4, 1e-9):
        result = problem.solve(tol=tol)
        seconds = best_times({tol: lambda tol=tol: problem.solve(tol=tol)}, rounds=1)[tol]
        found = np.float64([result[name][chosen][:, None] for name in ("m", "rate")])
        excess = (residual(found, echoes[chosen]) ** 2).sum() / (2 * sum(fit.cost for fit in fits)) - 1
        rows.append((tol, result.iterations, seconds, f"{excess:.1e}", theirs / seconds))
    report.table(("tol", "iterations", "seconds", "energy over SciPy's, less 1", "times sooner"), rows)
    report.target("decay map: energy above SciPy's, relatively, in float64", excess, at_most=1e-9)
    report.target("decay map: SciPy's time over ours, at that energy", theirs / seconds, at_least=100)
