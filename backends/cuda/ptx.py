"""Compiles printed kernels to PTX, which needs neither a driver nor a device."""

from proxlang.backends import cache
from proxlang.backends.cuda.device import import_cuda, require_compiler
from proxlang.backends.cuda.printer import Printed
from proxlang.errors import InputError

CAPABILITY = (8, 0)


def compile_ptx(printed: Printed) -> str:
    cuda = import_cuda()
    if cuda.config.ENABLE_CUDASIM:
        raise InputError("numba's simulator makes no PTX; unset NUMBA_ENABLE_CUDASIM")
    require_compiler()
    compiled = f'\n\nptx, _ = cuda.compile_ptx({printed.name}, "{printed.signature}", cc={CAPABILITY})\n'
    return str(cache.load(printed.source() + compiled).ptx).expandtabs(4)
