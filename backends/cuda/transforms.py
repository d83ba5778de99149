"""A transform on the device: one launch of the same kernel for each of its sparse factors."""

import functools
import itertools
from typing import Any

import numpy as np

from proxlang.backends.cuda.memory import Memory
from proxlang.backends.cuda.program import Launch
from proxlang.kernel.expr import Field, coord, size, span
from proxlang.kernel.factors import factors
from proxlang.kernel.form import Kernel, Store
from proxlang.kernel.transform import Transform


@functools.cache
def _mix(dtype: str) -> tuple[Kernel, list[Field]]:
    """The kernel, and its arrays: sources, then the real and imaginary parts of weights, old and new entries."""
    sources = Field("sources", ("k", "tap"), "int32")
    weights, old, new = (
        [Field(f"{name}_{part}", axes, dtype) for part in ("re", "im")]
        for name, axes in (("weight", sources.axes), ("old", ("outer", "j", "inner")), ("new", ("outer", "k", "inner")))
    )
    tap = {"tap": coord("#tap")}
    a, b = (field.at(tap, inside=True) for field in weights)
    x, y = (field.at({"j": sources.at(tap, inside=True)}, inside=True) for field in old)
    sums = (span("sum", "#tap", 0, size("tap"), term) for term in (a * x - b * y, a * y + b * x))
    return Kernel("transform_mix", new[0].axes, dtype, tuple(map(Store, new, sums))), [sources, *weights, *old, *new]


def transform_launches(step: Transform, memory: Memory) -> list[Launch]:
    device, space, dtype = memory.device, step.reads[0].axes, step.reads[0].dtype
    kernel, parameters = _mix(dtype)

    def shared(label: str) -> Any:
        return memory.array(Field("_".join(("transform", label, dtype, *space)), space, dtype))

    def table(values: Any, kind: str) -> Any:
        array = device.zeros(values.size, kind)
        array.copy_to_device(np.array(values, kind).ravel())
        return array

    # Two real fields make one complex one. A last one is paired with zeros, and its partner's result is dropped.
    reads, writes = (list(map(memory.array, fields)) for fields in (step.reads, step.writes))
    if len(reads) % 2:
        reads, writes = [*reads, shared("zero")], [*writes, shared("dropped")]
    launches = []
    for axis in step.axes:
        plan, position = factors(step.kind, memory.sizes[axis], step.centred), space.index(axis)
        sizes = {"outer": memory.count(space[:position]), "inner": memory.count(space[position + 1 :])}
        mixes, room = plan.as_mixes(), sizes["outer"] * plan.longest * sizes["inner"]
        scratch = [shared(f"part{k}") if room == memory.count(space) else device.zeros(room, dtype) for k in range(4)]
        tables = [
            (table(m.sources, "int32"), table(m.weights.real, dtype), table(m.weights.imag, dtype)) for m in mixes
        ]
        for k in range(0, len(reads), 2):
            between = itertools.islice(itertools.cycle((scratch[:2], scratch[2:])), len(mixes) - 1)
            stops, length = [reads[k : k + 2], *between, writes[k : k + 2]], memory.sizes[axis]
            for mix, own, (old, new) in zip(mixes, tables, itertools.pairwise(stops), strict=True):
                arrays = dict(zip(parameters, (*own, *old, *new), strict=True))
                shape = {"j": length, "k": len(mix.sources), "tap": mix.sources.shape[1]}
                launches.append(Launch(kernel, arrays, sizes | shape, device, None))
                length = len(mix.sources)
        reads = writes
    return launches
