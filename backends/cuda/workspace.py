"""The arrays of one solve on a device."""

from collections.abc import Mapping, Sequence
from contextlib import AbstractContextManager, suppress
from typing import Any
from weakref import WeakSet

import numpy as np
from numpy.typing import ArrayLike, NDArray

from proxlang.backends.cuda.device import Action, Device, reporting
from proxlang.backends.cuda.memory import Memory
from proxlang.backends.cuda.program import launches, on_host
from proxlang.backends.cuda.transforms import transform_launches
from proxlang.errors import InputError
from proxlang.kernel.expr import Field
from proxlang.kernel.form import Kernel, Step
from proxlang.kernel.transform import Transform


def _reporting(memory: Memory) -> AbstractContextManager[None]:
    return reporting(memory.shortage)


class CudaProgram:
    def __init__(self, actions: list[Action], memory: Memory) -> None:
        self._actions = actions
        self._memory: Memory | None = memory

    def run(self, schedule: NDArray[np.float64] | None = None) -> None:
        if self._memory is None:
            raise RuntimeError("the program's fields have been freed")
        with _reporting(self._memory):
            for row in np.zeros((1, 1)) if schedule is None else schedule:
                for action in self._actions:
                    action(row)
            # The caller sizes its batches by the clock, so that a time limit or Ctrl-C finds little work queued.
            self._memory.device.synchronize()

    def drop(self) -> None:
        self._actions, self._memory = [], None


class CudaWorkspace:
    def __init__(self, sizes: Mapping[str, int], device: Device) -> None:
        self._memory = Memory(sizes, device)
        self._programs: WeakSet[CudaProgram] = WeakSet()

    def upload(self, field: Field, values: ArrayLike) -> None:
        with _reporting(self._memory):
            self._memory.upload(field, values)

    def download(self, field: Field, out: NDArray[Any] | None = None) -> NDArray[Any]:
        with _reporting(self._memory):
            values = self._memory.download(field)
        if out is None:
            return values
        out[...] = values
        return out

    def read(self, fields: Sequence[Field]) -> list[float]:
        with _reporting(self._memory):
            return self._memory.read(fields)

    def program(self, steps: Sequence[Step]) -> CudaProgram:
        memory, actions = self._memory, list[Action]()
        memory.reserve(field for step in steps for field in step.reads + step.writes)
        with _reporting(memory):
            for step in steps:
                if isinstance(step, Transform):
                    actions += transform_launches(step, memory)
                else:
                    actions += launches(step, memory) if isinstance(step, Kernel) else [on_host(step, memory)]
        self._programs.add(program := CudaProgram(actions, memory))
        return program

    def keep_only(self, fields: Sequence[Field]) -> None:
        for program in self._programs:
            program.drop()
        self._memory.keep_only(fields)
        with _reporting(self._memory):
            self._memory.device.release()

    def close(self) -> None:
        with suppress(InputError):  # after a failure of the device, the first message is the one that counts
            self.keep_only([])
