"""The one check of memory: a problem that cannot fit is refused before the system kills the process."""

from proxlang import machine
from proxlang.errors import InputError

USABLE = 0.9  # of the limit; the interpreter, the compiler and short-lived arrays take the rest
SMALLER = "use a smaller grid or fewer channels, or more machines with MPI"


def fits(needed: float) -> bool:
    """`needed` is in bytes, for all the ranks on this machine together."""
    return needed <= USABLE * machine.physical_memory()


def size_text(count: float) -> str:
    return f"{count / 2**30:,.1f} GiB" if count >= 2**30 else f"{count / 2**20:.3g} MiB"


def require_memory(needed: float, what: str, remedy: str = SMALLER) -> None:
    if not fits(needed):
        limit = size_text(machine.physical_memory())
        raise InputError(f"{what} needs about {size_text(needed)} of memory, but this machine has {limit}; {remedy}")
