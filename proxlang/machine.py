"""How much memory there is, so that a problem that cannot fit is refused before the system kills the process."""

import functools
import math
import os
from contextlib import suppress
from pathlib import Path

from proxlang.errors import InputError

_CONTAINER_LIMITS = ("/sys/fs/cgroup/memory.max", "/sys/fs/cgroup/memory/memory.limit_in_bytes")


@functools.cache
def physical_memory() -> float:
    """In bytes; less than the machine has if a container or `ulimit -v` allows less."""
    limits = [math.inf]
    with suppress(AttributeError, ValueError, OSError):
        limits.append(os.sysconf("SC_PHYS_PAGES") * os.sysconf("SC_PAGE_SIZE"))
    for path in _CONTAINER_LIMITS:
        with suppress(ValueError, OSError):
            limits.append(int(Path(path).read_text()))
    with suppress(ImportError):
        import resource

        limits.append(resource.getrlimit(resource.RLIMIT_AS)[0])
    return min(limit for limit in limits if limit > 0)


def require_memory(needed: float, what: str) -> None:
    if needed > physical_memory():
        raise InputError(
            f"{what} needs about {needed / 2**30:,.1f} GiB, but this machine has {physical_memory() / 2**30:.1f}; "
            "use a smaller grid or fewer channels, or more machines with MPI"
        )
