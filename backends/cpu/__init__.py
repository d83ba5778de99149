"""The CPU backend: explicit SIMD along rows, threads across them."""

from collections.abc import Mapping, Sequence

from proxlang.backends.cpu.printer import print_kernel
from proxlang.backends.cpu.workspace import CpuWorkspace
from proxlang.errors import InputError
from proxlang.kernel.form import Kernel, Step

ON_HOST = True


def workspace(sizes: Mapping[str, int], threads: int | None) -> CpuWorkspace:
    return CpuWorkspace(sizes, threads)


def emit(steps: Sequence[Step], ptx: bool) -> str:
    if ptx:
        raise InputError("PTX is the CUDA backend's assembly; add --backend cuda")
    texts = [print_kernel(s).source if isinstance(s, Kernel) else f"# {s.name} runs in Python here.\n" for s in steps]
    return "\n\n".join(dict.fromkeys(texts))
