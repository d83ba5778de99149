"""A team of MPI ranks.

Every exchange begins with a meeting of all ranks. A rank that has failed goes to that meeting instead of its next
exchange, so no rank waits for ever and none has to be killed.
"""

from __future__ import annotations

import contextlib
import os
import sys
import time
import traceback
from collections.abc import Iterator, Mapping
from typing import Any, TypeVar

import numpy as np
from numpy.typing import ArrayLike, NDArray

from proxlang.errors import InputError, ProxError
from proxlang.graph.slab import Team
from proxlang.mpi.agreement import SEPARATE

T = TypeVar("T")
ROOM = 14  # so few numbers travel with the meeting itself
FAILED = -1.0
_LAUNCHERS = ("PMI_SIZE", "OMPI_COMM_WORLD_SIZE")
_SLURM = ("SLURM_STEP_NUM_TASKS", "SLURM_NTASKS")  # PMIx gives no count of its own


class _OtherFailed(BaseException):
    """Not an `Exception`, so that nothing catches it on its way out."""


def _place() -> float:
    """The lines that led here. Ranks that differ in this are about to exchange different things."""
    frame: Any = sys._getframe(2)
    lines = 0
    for _ in range(5):
        if frame is not None:
            lines, frame = (lines * 1009 + frame.f_lineno) % (1 << 50), frame.f_back
    return float(lines)


def _for_others(error: BaseException, rank: int) -> BaseException:
    if isinstance(error, ProxError | KeyboardInterrupt):
        return type(error)(*error.args)
    if isinstance(error, MemoryError):
        return InputError(f"the slab of rank {rank} does not fit in memory; use more machines")
    return ProxError(f"rank {rank} failed:\n{''.join(traceback.format_exception(error)).rstrip()}")


class MpiTeam(Team):
    def __init__(self, comm: Any) -> None:
        from mpi4py import MPI
        from mpi4py.util import pkl5

        self._mpi, self._comm = MPI, pkl5.Intracomm(comm.Dup())  # apart from the caller's own messages
        self.rank, self.ranks = comm.rank, comm.size
        machine = self._comm.Split_type(MPI.COMM_TYPE_SHARED)
        self.neighbours = machine.size
        machine.Free()
        self.seconds = 0.0  # in exchanges, with the waiting for slower ranks

    def close(self) -> None:
        self._comm.Free()

    def _wait(self, *requests: Any) -> None:
        start = time.perf_counter()
        try:
            # MPI's own wait spins, which starves the others where there are more ranks than cores.
            while not self._mpi.Request.Testall(list(requests)):
                time.sleep(0) if time.perf_counter() - start < 0.01 else time.sleep(1e-4)
        except KeyboardInterrupt:
            self._comm.Abort(130)
        self.seconds += time.perf_counter() - start

    def _gather(self, own: NDArray[np.float64]) -> NDArray[np.float64]:
        everyone = np.empty((self.ranks, own.size))
        self._wait(self._comm.Iallgather(own, everyone))
        return everyone

    def _meet(self, values: ArrayLike = ()) -> NDArray[np.float64]:
        record = np.zeros(ROOM + 2)
        record[:2] = _place(), np.size(values)
        record[2 : 2 + min(np.size(values), ROOM)] = np.ravel(values)[:ROOM]
        records = self._gather(record)
        if (records[:, 0] == FAILED).any():
            raise _OtherFailed
        if (records[:, :2] != record[:2]).any():
            raise RuntimeError("the ranks have fallen out of step; all must make the same call on the same data")
        return records[:, 2 : 2 + np.size(values)]

    def collect(self, values: ArrayLike) -> NDArray[np.float64]:
        own = np.asarray(values, np.float64)
        everyone = self._meet(own)
        return (everyone if own.size <= ROOM else self._gather(own.ravel())).reshape(self.ranks, *own.shape)

    def share(self, value: T) -> list[T]:
        self._meet()
        return list(self._comm.allgather(value))

    def hand_in(self, value: T) -> list[T]:
        """As `share`, but only rank 0 gets the list; the others get an empty one."""
        self._meet()
        return list(self._comm.gather(value) or [])

    def exchange(self, sent: Mapping[int, NDArray[Any]], received: Mapping[int, NDArray[Any]]) -> None:
        self._meet()
        requests = [self._comm.Irecv(target, other) for other, target in received.items()]
        self._wait(*requests, *(self._comm.Isend(part, other) for other, part in sent.items()))

    @contextlib.contextmanager
    def failing_together(self) -> Iterator[None]:
        own: BaseException | None = None
        try:
            yield
            self._meet()
            return
        except _OtherFailed:
            pass
        except BaseException as error:
            own = error
            self._gather(np.full(ROOM + 2, FAILED))
        errors = self._comm.allgather(own and _for_others(own, self.rank))
        raise next(filter(None, errors)) from own


def team_of(comm: Any) -> MpiTeam:
    if "mpi4py.MPI" not in sys.modules or not isinstance(comm, sys.modules["mpi4py.MPI"].Intracomm):
        raise InputError(f"comm must be an mpi4py communicator, such as MPI.COMM_WORLD, not {comm!r}")
    return MpiTeam(comm)


def launched_rank() -> int:
    """What the launcher says, for use before MPI has started."""
    return int(next(filter(None, map(os.environ.get, ("PMI_RANK", "OMPI_COMM_WORLD_RANK", "PMIX_RANK"))), 0))


def launched_team() -> Team:
    """The ranks that `mpiexec` or `srun` started, or else this process alone."""
    count = int(next(filter(None, map(os.environ.get, _LAUNCHERS)), 0))
    tasks = count or int(next(filter(None, map(os.environ.get, _SLURM)), 0))
    if not (count or "PMIX_RANK" in os.environ) or (tasks == 1 and not launched_rank()):
        return Team()
    try:
        from mpi4py import MPI
    except (ImportError, RuntimeError) as error:
        if not tasks and not launched_rank():
            return Team()  # nothing says that there are others; if there are, they complain
        cause = str(error).partition("\n")[0]
        needs = f"running under MPI needs the extra proxlang[mpi] and an MPI library ({cause})"
        raise InputError(f"{needs}. {SEPARATE}") from None
    if count and MPI.COMM_WORLD.size != count:
        unseen = f"{count} ranks were launched, but mpi4py sees one; launch with the mpiexec of its own MPI"
        raise InputError(f"{unseen}. {SEPARATE}")
    return MpiTeam(MPI.COMM_WORLD) if MPI.COMM_WORLD.size > 1 else Team()
