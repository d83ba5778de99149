"""The arrays of one rank of a solve that is split into slabs.

Kernels run on the copied rows too. Each stencil spoils a few more of them from the outside in; the workspace counts
how many, and exchanges just before the rot would reach a row that the rank owns.
"""

from __future__ import annotations

from collections import ChainMap
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any, TypeAlias, cast

import numpy as np
from numpy.typing import ArrayLike, NDArray

from proxlang.backends.base import Program
from proxlang.backends.cpu.workspace import CpuWorkspace
from proxlang.errors import InputError
from proxlang.graph.slab import Slab
from proxlang.kernel import slabs
from proxlang.kernel.expr import Field
from proxlang.kernel.form import Kernel, Step

Rows: TypeAlias = tuple[int, int]  # counted from the lower and from the upper end
FRESH = 0, 0


@dataclass(frozen=True)
class Access:
    """What a step does with the fields on the axis."""

    reads: Mapping[Field, Rows]
    writes: Sequence[Field]


def _after(accesses: Sequence[Access], spoilt: Mapping[Field, Rows], halo: int) -> dict[Field, Rows] | None:
    """The spoilt rows after these steps; None if one of them would get an owned row wrong."""
    spoilt = dict(spoilt)
    for access in accesses:
        low = high = 0
        for field, (below, above) in access.reads.items():
            before = spoilt.get(field, FRESH)
            low, high = max(low, before[0] + below), max(high, before[1] + above)
        if max(low, high) > halo:
            return None
        spoilt |= dict.fromkeys(access.writes, (low, high))
    return spoilt


@dataclass(frozen=True)
class Segment:
    """Steps that can run without a word to other ranks, and the reductions that must follow them."""

    program: Program
    accesses: Sequence[Access]
    shares: Sequence[tuple[Field, str]]

    @property
    def needs(self) -> list[Field]:
        """The fields that it reads before it writes them."""
        needed, written = dict[Field, None](), set[Field]()
        for access in self.accesses:
            needed |= dict.fromkeys(field for field in access.reads if field not in written)
            written.update(access.writes)
        return list(needed)


@dataclass(frozen=True)
class SlabProgram:
    workspace: SlabWorkspace
    segments: Sequence[Segment]

    def run(self, schedule: NDArray[np.float64] | None = None) -> None:
        schedule = np.zeros((1, 1)) if schedule is None else schedule
        is_whole = len(self.segments) == 1 and not self.segments[0].shares
        for rows in [schedule] if is_whole else schedule[:, None]:
            for segment in self.segments:
                self.workspace.run(segment, rows)


class SlabWorkspace(CpuWorkspace):
    """What is uploaded must have valid copies of the neighbours' rows; what is downloaded has."""

    def __init__(self, sizes: Mapping[str, int], threads: int | None, slab: Slab, axis: str) -> None:
        """`axis` is what the kernels call the slab's."""
        own = {slabs.WHOLE: slab.length, slabs.FIRST: slab.held.start}
        own |= {slabs.BEGIN: slab.own.start, slabs.END: slab.own.stop}
        super().__init__(ChainMap(own, cast(dict[str, int], sizes)), threads, slab.team.neighbours)
        self._slab, self._axis = Slab(slab.team, axis, slab.length, slab.halo), axis
        self._spoilt: dict[Field, Rows] = {}

    def upload(self, field: Field, values: ArrayLike) -> None:
        super().upload(field, values)
        self._spoilt.pop(field, None)

    def download(self, field: Field, out: NDArray[Any] | None = None) -> NDArray[Any]:
        self._exchange([field])
        return super().download(field, out)

    def _exchange(self, fields: Sequence[Field]) -> None:
        stale = [field for field in fields if self._spoilt.pop(field, FRESH) != FRESH]
        self._slab.mend([(self._memory.view(field), field.axes) for field in stale])

    def _access(self, step: Step) -> Access:
        on_axis = [field for field in step.reads if self._axis in field.axes]
        reads = slabs.row_offsets(step, self._axis) if isinstance(step, Kernel) else dict.fromkeys(on_axis, FRESH)
        access = Access(reads, [field for field in step.writes if self._axis in field.axes])
        if _after([access], {}, self._slab.halo) is None:
            raise slabs.NotLocal(step.name)
        return access

    def program(self, steps: Sequence[Step]) -> SlabProgram:
        segments: list[Segment] = []
        pending: list[tuple[Step, Access]] = []

        def close(shares: Sequence[tuple[Field, str]] = ()) -> None:
            if pending:
                program = CpuWorkspace.program(self, [step for step, _ in pending])
                segments.append(Segment(program, [access for _, access in pending], shares))
                pending.clear()

        def add(step: Step, shares: Sequence[tuple[Field, str]] = ()) -> None:
            access = self._access(step)
            if _after([*(earlier for _, earlier in pending), access], {}, self._slab.halo) is None:
                close()
            pending.append((step, access))
            if shares:
                close(shares)

        try:
            for step in steps:
                if isinstance(step, Kernel):
                    for part in slabs.on_slab(step, self._axis):
                        add(part.kernel, part.shares)
                else:
                    add(step)
        except slabs.NotLocal as error:
            raise InputError(f"this model cannot run on MPI: its kernel {error} reads beyond the halo") from None
        close()
        return SlabProgram(self, segments)

    def run(self, segment: Segment, rows: NDArray[np.float64]) -> None:
        while len(rows):
            count = 0
            while count < len(rows) and (spoilt := _after(segment.accesses, self._spoilt, self._slab.halo)) is not None:
                self._spoilt, count = spoilt, count + 1
            if count:
                segment.program.run(rows[:count])
                rows = rows[count:]
            else:
                self._exchange(segment.needs)
        if segment.shares:
            views = [self._memory.view(field) for field, _ in segment.shares]
            everyone = self._slab.team.collect(np.concatenate([view.ravel() for view in views]))
            for view, (_, reduction) in zip(views, segment.shares, strict=True):
                view[...] = getattr(np, reduction)(everyone[:, : view.size], axis=0).reshape(view.shape)
                everyone = everyone[:, view.size :]
