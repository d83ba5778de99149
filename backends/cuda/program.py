"""Binds kernels to device memory, and chooses their launches."""

import math
from collections.abc import Mapping
from typing import Any

import numpy as np
from numpy.typing import NDArray

from proxlang.backends.cuda.device import Action, Device
from proxlang.backends.cuda.memory import Memory
from proxlang.backends.cuda.printer import kept_axes, print_kernel
from proxlang.backends.cuda.reduction import Teams, finishers
from proxlang.errors import InputError
from proxlang.kernel.expr import Field
from proxlang.kernel.form import HostStep, Kernel

MOST_POINTS = 2**31 - 2**24  # indices have 32 bits, and a thread's last stride ends beyond the last point


class Launch:
    """One kernel with all its arguments but the schedule's. Calling it only queues the work."""

    def __init__(
        self, kernel: Kernel, arrays: Mapping[Field, Any], sizes: Mapping[str, int], device: Device, teams: Teams | None
    ) -> None:
        printed = print_kernel(kernel)
        self._held = [arrays[field] for field in printed.fields]  # the device knows these by address only
        self.dtype = kernel.dtype
        arguments = [*map(device.pointer, self._held), *(sizes[axis] for axis in printed.axes)]
        threads = math.prod(sizes[axis] for axis in (kept_axes(kernel) if teams else kernel.space))
        if teams:
            arguments += [teams.width, teams.parts]
            threads *= teams.width * teams.parts
        blocks = min(max(1, -(-threads // device.block)), device.most_blocks)
        self._launch = device.launcher(printed, blocks, device.block if kernel.space else 1, arguments)

    def __call__(self, row: NDArray[np.float64]) -> None:
        self._launch(row)


def launches(kernel: Kernel, memory: Memory) -> list[Action]:
    device, sizes = memory.device, memory.sizes
    if (points := memory.count(kernel.space)) > MOST_POINTS:
        raise InputError(f"a kernel has {points:,} points, but the cuda backend can take {MOST_POINTS:,}")
    arrays = {field: memory.array(field) for field in kernel.reads + kernel.writes}
    if not (kernel.space and kernel.totals):
        return [Launch(kernel, arrays, sizes, device, None)]
    kept = kept_axes(kernel)
    groups, length = memory.count(kept), memory.count(kernel.space[len(kept) :])
    teams = Teams.choose(groups, length, device.block, device.block * device.most_blocks)
    finishing: list[Action] = []
    for finisher, fields in finishers(kernel):
        results = memory.count(fields[0].axes)
        if (tiles := groups * teams.parts // results) == 1:
            continue  # a tile's result is the total itself
        own = {}
        for total, field in zip(finisher.totals, fields, strict=True):
            own[total.field] = arrays[field]
            own[total.value.data[0]] = arrays[field] = device.zeros(results * tiles, field.dtype)
        team = Teams(Teams.choose(results, tiles, device.block, device.block * device.most_blocks).width, 1)
        finishing.append(Launch(finisher, own, dict(zip(finisher.space, (results, tiles), strict=True)), device, team))
    return [Launch(kernel, arrays, sizes, device, teams), *finishing]


def on_host(step: HostStep, memory: Memory) -> Action:
    def run(_: NDArray[np.float64]) -> None:
        results = step.function(*map(memory.download, step.reads))
        for field, result in zip(step.writes, results, strict=True):
            memory.upload(field, result)

    return run
