"""The sampling, median and resampling kernels against independent formulas."""

import numpy as np
import pytest
from numpy.lib.stride_tricks import sliding_window_view
from scipy.interpolate import CubicHermiteSpline

import proxlang
from proxlang.outer.resample import resampled
from proxlang.run.monitor import Monitor
from proxlang.run.options import Options

SHAPE = (13, 19)
RANDOM = np.random.default_rng(0)
PICTURE, VY, VX = RANDOM.random(SHAPE), *RANDOM.uniform(-3, 3, (2, *SHAPE)).astype(np.float32)


@pytest.fixture
def level():
    problem = proxlang.load("flow_tvl1").bind(first=PICTURE, second=PICTURE)
    finest = problem._strategy(Options(start={"vy": VY, "vx": VX})).finest()
    with finest.opened():
        yield finest


def catmull_rom(values, position, derivative):
    """Along the first axis: a Hermite spline whose tangents are central differences."""
    padded = np.concatenate([values[:1], values, values[-1:]])
    spline = CubicHermiteSpline(np.arange(len(values)), values, (padded[2:] - padded[:-2]) / 2)
    return spline(np.clip(position, 0, len(values) - 1), derivative)


def test_values_and_slopes_are_those_of_the_cubic_spline(level):
    (sample,), found = level._model.linearise.samples, level.sampled(slopes_too=True)
    value, intercept, along_y, along_x = (found[str(node)] for node in sample.live)
    outside = 0
    for y, x in np.ndindex(SHAPE):
        row, column = y + float(VY[y, x]), x + float(VX[y, x])
        wanted = [float(catmull_rom(catmull_rom(PICTURE, row, a), column, b)) for a, b in ((0, 0), (1, 0), (0, 1))]
        if not (0 <= row <= SHAPE[0] - 1 and 0 <= column <= SHAPE[1] - 1):
            wanted[1:], outside = [0, 0], outside + 1
        assert [value[y, x], along_y[y, x], along_x[y, x]] == pytest.approx(wanted, abs=1e-5)
    assert outside > 10
    assert intercept + along_y * VY + along_x * VX == pytest.approx(value, abs=1e-5)


def test_median(level):
    level.blocks[0].solver.session.run(level.warp_steps.median)
    for name, before in (("vy", VY), ("vx", VX)):
        windows = sliding_window_view(np.pad(before, 2, constant_values=np.nan), (5, 5))
        windows = np.where(np.isnan(windows), before[..., None, None], windows)
        assert np.array_equal(level.unknowns()[name], np.median(windows, axis=(2, 3)))


def resized(array, shape):
    return resampled(array, shape, Monitor(Options()))


@pytest.mark.parametrize("shape", [(28, 2, 35), (57, 2, 71)])
def test_resampling_keeps_a_ramp_in_its_place(shape):
    def ramp(lengths):
        y, channel, x = np.meshgrid(*((np.arange(n) + 0.5) / n for n in lengths), indexing="ij")
        return y + channel - 2 * x

    found = resized(np.asfortranarray(ramp((40, 2, 50))), shape)
    assert found[2:-2, :, 2:-2] == pytest.approx(ramp(shape)[2:-2, :, 2:-2], abs=1e-3)


def test_shrinking_damps_what_the_coarse_grid_cannot_hold():
    assert np.abs(resized((-1.0) ** np.arange(100), (70,))[2:-2]).max() < 0.35


def test_infinite_bounds_survive_resampling():
    found = resized(np.where(np.arange(40) < 20, 1.0, np.inf), (28,))
    assert found[:12] == pytest.approx(1) and np.isposinf(found[14:]).all() and not np.isnan(found).any()
