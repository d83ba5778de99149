"""The CPU backend: explicit SIMD along rows, threads across them."""

from collections.abc import Mapping, Sequence

from proxlang.backends.cpu.printer import print_kernel
from proxlang.backends.cpu.workspace import CpuWorkspace
from proxlang.errors import InputError
from proxlang.kernel.form import Kernel, Step
from proxlang.kernel.transform import Transform

ON_HOST = True


def workspace(sizes: Mapping[str, int], threads: int | None) -> CpuWorkspace:
    return CpuWorkspace(sizes, threads)


def _text(step: Step) -> str:
    if isinstance(step, Kernel):
        return print_kernel(step).source
    return f"# {step.name} runs {'as a fast transform' if isinstance(step, Transform) else 'in Python'} here.\n"


def emit(steps: Sequence[Step], ptx: bool) -> str:
    if ptx:
        raise InputError("PTX is the CUDA backend's assembly; add --backend cuda")
    return "\n\n".join(dict.fromkeys(map(_text, steps)))
