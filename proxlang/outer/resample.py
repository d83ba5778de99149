"""Brings an array to a coarser or finer grid over the same extent."""

from __future__ import annotations

import functools
import math
from collections.abc import Sequence
from contextlib import closing

import numpy as np

from proxlang import backends
from proxlang.graph.axes import Array
from proxlang.kernel.expr import Field, coord, minimum, size, span, where
from proxlang.kernel.form import Kernel, Store
from proxlang.reduce.coarsen import centres
from proxlang.run.monitor import Monitor

# Each level is as sharp, in its own points, as a Gaussian of this deviation leaves a picture.
BLUR = 0.7


def _taps(old: int, new: int) -> tuple[Array, Array]:
    """The first source of each target, and the weights [tap, target]: a Gaussian going down, linear going up."""
    position = centres(old, new)
    deviation = max(BLUR * math.sqrt(max((old / new) ** 2 - 1, 0)), 0.5)
    reach = 3 * deviation if new < old else 1
    first = np.maximum(np.floor(position - reach).astype(np.int32) + 1, 0)
    sources = first + np.arange(math.ceil(2 * reach))[:, None]
    distance = np.abs(sources - position)
    weights = np.exp(-0.5 * (distance / deviation) ** 2) if new < old else np.maximum(1 - distance, 0)
    weights *= sources < old
    return first, weights / weights.sum(axis=0)


@functools.cache
def _kernel(dtype: str, along_rows: bool) -> tuple[Kernel, Field, Field, Field]:
    """Two kernels serve every shape: the axes before and after the resampled one are each taken as one."""
    inner = () if along_rows else ("inner",)
    source, target = Field("source", ("outer", "old", *inner), dtype), Field("target", ("outer", "new", *inner), dtype)
    first, weights = Field("first_source", ("new",), "int32"), Field("weights", ("tap", "new"), dtype)
    weight = weights.at({"tap": coord("#tap")}, inside=True)
    entry = source.at({"old": minimum(first.at() + coord("#tap"), size("old") - 1)}, inside=True)
    total = span("sum", "#tap", 0, size("tap"), where(weight > 0, weight * entry, 0.0))  # bounds may be infinite
    return Kernel("resample", target.axes, dtype, (Store(target, total),)), source, first, weights


def resampled(array: Array, shape: Sequence[int], monitor: Monitor) -> Array:
    """In the precision of `array`, and with its axes in the same order in memory."""
    if not any(array.strides):  # one number all over
        return np.broadcast_to(array.flat[0], shape)
    order = sorted(range(array.ndim), key=lambda k: -abs(array.strides[k]))
    result = _in_memory_order(array.transpose(order), [shape[k] for k in order], monitor)
    return result.transpose(np.argsort(order))


def _in_memory_order(array: Array, shape: Sequence[int], monitor: Monitor) -> Array:
    dtype = "float32" if array.dtype == np.float32 else "float64"
    # Along rows the kernel gathers, so that pass is given the fewer rows.
    dimensions = [k for k, length in enumerate(shape) if length != array.shape[k]]
    for k in dimensions if math.prod(shape) < array.size else dimensions[::-1]:
        before, old, after = array.shape[:k], array.shape[k], array.shape[k + 1 :]
        first, weights = _taps(old, shape[k])
        sizes = {"outer": math.prod(before), "old": old, "new": shape[k], "inner": math.prod(after)}
        kernel, source, *tables = _kernel(dtype, sizes["inner"] == 1)
        sizes["tap"] = len(weights)
        with closing(backends.find(monitor.options.backend).workspace(sizes, 1)) as workspace:
            workspace.upload(source, array.reshape([sizes[axis] for axis in source.axes]))
            for field, values in zip(tables, (first, weights), strict=True):
                workspace.upload(field, values)
            with monitor.compiling():
                program = workspace.program([kernel])
            program.run()
            array = workspace.download(kernel.writes[0]).reshape(*before, shape[k], *after)
    return array
