"""What the checkpoint tests of all strategies share."""

import itertools
import warnings

import numpy as np

import proxlang
from proxlang.io.checkpoints import read_checkpoint


def resumed_twice(problem, folder, stops=(1, 2), **options):
    """The result of a run that is interrupted after so many stopping tests, and resumed each time."""
    path = folder / "run.checkpoint"
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", proxlang.ProxWarning)
        for stop in stops:
            count = itertools.count(1)
            problem.solve(checkpoint=path, callback=lambda _, count=count, stop=stop: next(count) >= stop, **options)
        assert path.exists()
        seen = []
        result = problem.solve(checkpoint=path, callback=seen.append, **options)
    assert seen[0].iteration > result.history[0].iteration, "it began again"
    return result


def same_run(result, whole):
    assert (result.status, result.iterations) == (whole.status, whole.iterations)
    assert (result.energy, result.lower_bound) == (whole.energy, whole.lower_bound)
    for name in whole:
        np.testing.assert_array_equal(result[name], whole[name])


def saved_iterations(path):
    return read_checkpoint(path)["iterations"] if path.exists() else 0
