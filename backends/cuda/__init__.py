"""The CUDA backend: fused grid-stride kernels on arrays that stay on the device.

Importing it, and printing source, need neither numba-cuda nor a device.
"""

from collections.abc import Mapping, Sequence

from proxlang.backends.cuda.device import open_device
from proxlang.backends.cuda.printer import print_kernel
from proxlang.backends.cuda.ptx import compile_ptx
from proxlang.backends.cuda.reduction import launched
from proxlang.backends.cuda.workspace import CudaWorkspace
from proxlang.kernel.form import HostStep, Step
from proxlang.kernel.transform import Transform

ON_HOST = False


def workspace(sizes: Mapping[str, int], threads: int | None) -> CudaWorkspace:
    """`threads` counts processor cores, and so has no meaning here."""
    return CudaWorkspace(sizes, open_device())


def emit(steps: Sequence[Step], ptx: bool) -> str:
    texts, comment = [], "//" if ptx else "#"
    for step in steps:
        if isinstance(step, Transform):
            texts.append(f"{comment} {step.name} runs on the device here, as one launch for each sparse factor.\n")
        elif isinstance(step, HostStep):
            texts.append(f"{comment} {step.name} runs on the host here; its arrays are copied both ways.\n")
        else:
            texts += [compile_ptx(p) if ptx else p.source() for p in map(print_kernel, launched(step))]
    return "\n\n".join(dict.fromkeys(texts))
