"""Kernels and host steps: the things that a backend runs."""

from __future__ import annotations

from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any, TypeAlias

from numpy.typing import NDArray

from proxlang.kernel.expr import Expr, Field, Reduction, offset_from, walk


@dataclass(frozen=True)
class Store:
    """Writes `value` at the kernel's own point. The field has exactly the kernel's axes."""

    field: Field
    value: Expr


@dataclass(frozen=True)
class Total:
    """Reduces `value` into a field whose axes are the first few of the kernel's, often none."""

    field: Field
    reduction: Reduction
    value: Expr


@dataclass(frozen=True)
class Kernel:
    """Runs at every point of `space`, in any order, computing in `dtype`. At a point all reads precede all writes."""

    name: str
    space: tuple[str, ...]
    dtype: str
    stores: tuple[Store, ...] = ()
    totals: tuple[Total, ...] = ()

    def __hash__(self) -> int:
        """Caches look a kernel up at every solve; its values are interned, so the first of them tells most apart."""
        return hash((self.name, *(own[0].value for own in (self.stores, self.totals) if own)))

    @cached_property
    def nodes(self) -> tuple[Expr, ...]:
        return tuple(walk([s.value for s in self.stores] + [t.value for t in self.totals]))

    @cached_property
    def reads(self) -> tuple[Field, ...]:
        return tuple(dict.fromkeys(node.data[0] for node in self.nodes if node.op == "load"))

    @cached_property
    def writes(self) -> tuple[Field, ...]:
        return tuple([s.field for s in self.stores] + [t.field for t in self.totals])

    def offsets(self) -> Iterator[tuple[Field, tuple[int | None, ...]]]:
        """Each read, with its distance from the kernel's point along each axis; None where that is no constant."""
        looped = {axis for node in self.nodes if node.op == "over" for axis in node.data[1]}
        for node in self.nodes:
            if node.op == "load":
                field = node.data[0]
                pairs = zip(node.args, field.axes, strict=True)
                yield field, tuple(None if axis in looped else offset_from(index, axis) for index, axis in pairs)


@dataclass(frozen=True)
class HostStep:
    """Python code between kernels. `function` gets the fields read as arrays and returns those written."""

    name: str
    reads: tuple[Field, ...]
    writes: tuple[Field, ...]
    function: Callable[..., Sequence[NDArray[Any]]]


Step: TypeAlias = Kernel | HostStep


def verify(kernel: Kernel) -> None:
    """Raises unless the kernel is well formed and gives the same result in any order of its points."""
    faults = [f"stores {s.field.name} on other axes" for s in kernel.stores if s.field.axes != kernel.space]
    faults += [
        f"totals {t.field.name} over the wrong axes"
        for t in kernel.totals
        if t.field.axes != kernel.space[: min(len(t.field.axes), max(len(kernel.space) - 1, 0))]
    ]
    if len(set(kernel.writes)) < len(kernel.writes):
        faults.append("writes a field twice")
    fields = set(kernel.reads + kernel.writes)
    if len({field.name for field in fields}) < len(fields):
        faults.append("has two fields of one name")
    values = [s.value for s in kernel.stores] + [t.value for t in kernel.totals]
    faults += [f"uses the unbound {axis}" for value in values for axis in sorted(value.free - set(kernel.space))]
    totalled = {t.field for t in kernel.totals}
    faults += [
        f"reads {field.name} at a point that another writes"
        for field, offsets in kernel.offsets()
        if field in totalled or (field in kernel.writes and any(offset != 0 for offset in offsets))
    ]
    if faults:
        raise ValueError(f"kernel {kernel.name} {faults[0]}")
