"""What this process may use of the machine: its threads and its memory."""

import functools
import math
import os
from collections.abc import Iterator
from contextlib import suppress
from pathlib import Path, PurePosixPath

THREAD_VARIABLES = ("NUMBA_NUM_THREADS", "OMP_NUM_THREADS", "SLURM_CPUS_PER_TASK")
ROOT = Path("/")


def _text(path: Path) -> str:
    try:
        return path.read_text(errors="replace")
    except OSError:
        return ""


def _positive(word: str) -> float:
    """Anything but a positive number, such as "max" or -1, stands for no limit."""
    return int(word) if word.strip().isdecimal() and int(word) else math.inf


def _cgroups(controller: str) -> Iterator[Path]:
    """The folder of this process's control group and those above it, in version 1 and 2. Each one's limit holds."""
    rows = [line.split(":", 2) for line in _text(ROOT / "proc/self/cgroup").splitlines()]
    groups = {name: PurePosixPath(path) for _, names, path in rows for name in names.split(",")}
    for mount in map(str.split, _text(ROOT / "proc/self/mountinfo").splitlines()):
        (top, place), kind, options = mount[3:5], mount[mount.index("-") + 1], mount[-1].split(",")
        group = groups.get("" if kind == "cgroup2" else controller)
        if group and (kind == "cgroup2" or (kind == "cgroup" and controller in options)):
            # A container may see only a part of the tree, which begins at `top`.
            below = group.relative_to(top) if group.is_relative_to(top) else PurePosixPath()
            yield from (ROOT / place.lstrip("/") / folder for folder in (below, *below.parents))


@functools.cache
def _shared_cores() -> float:
    """Of the machine, or of the container or job, for all its processes together."""
    limits: list[float] = [os.cpu_count() or 1]
    for folder in _cgroups("cpu"):
        words = "\n".join(_text(folder / name) for name in ("cpu.max", "cpu.cfs_quota_us", "cpu.cfs_period_us")).split()
        if len(words) == 2:
            limits.append(_positive(words[0]) / int(words[1]))
    for folder in _cgroups("cpuset"):
        if ranges := [part.split("-") for part in _text(folder / "cpuset.cpus").strip().split(",") if part]:
            limits.append(sum(int(ends[-1]) - int(ends[0]) + 1 for ends in ranges))
    return min(limits)


def threads(asked: int | None = None, neighbours: int = 1) -> int:
    """The size of any pool of threads: as asked, or else the least of all limits.

    `neighbours` counts the MPI ranks on this machine. A fraction of a core is left unused, because threads that wait
    for each other spin, and one that is throttled holds up the rest.
    """
    if asked:
        return asked
    limits = [_positive(os.environ.get(name, "").partition(",")[0]) for name in THREAD_VARIABLES]
    if hasattr(os, "sched_getaffinity"):
        limits.append(len(os.sched_getaffinity(0)))
    return max(1, int(min(_shared_cores() / neighbours, *limits)))


@functools.cache
def physical_memory() -> float:
    """In bytes, for all ranks on this machine; less than it has if a container, a job or `ulimit -v` allows less."""
    names = ("memory.max", "memory.limit_in_bytes")
    limits = [math.inf, *(_positive(_text(folder / name)) for folder in _cgroups("memory") for name in names)]
    with suppress(AttributeError, ValueError, OSError):
        limits.append(os.sysconf("SC_PHYS_PAGES") * os.sysconf("SC_PAGE_SIZE"))
    with suppress(ImportError):
        import resource

        limits.append(resource.getrlimit(resource.RLIMIT_AS)[0])
    return min(limit for limit in limits if limit > 0)
