"""Rewrites a kernel for a process that holds only some rows of one axis, and owns fewer still.

Borders and coordinates become those of the whole axis, and reductions take only the rows that are owned.
"""

from __future__ import annotations

import functools
from dataclasses import dataclass, replace

from proxlang.kernel.expr import IDENTITY, Expr, Field, coord, make, offset_from, rebuild, size, where
from proxlang.kernel.form import Kernel, Store

# Sizes that the rewritten kernels read: the whole length, the first row's coordinate, and the rows that are owned.
WHOLE, FIRST, BEGIN, END = "slab_whole", "slab_first", "slab_begin", "slab_end"


class NotLocal(Exception):
    """The kernel reads rows at no fixed distance."""


@dataclass(frozen=True)
class Part:
    """A kernel, and the fields in which it leaves one process's share of a reduction."""

    kernel: Kernel
    shares: tuple[tuple[Field, str], ...] = ()


def row_offsets(kernel: Kernel, axis: str) -> dict[Field, tuple[int, int]]:
    """How far below and above its own row the kernel reads each field on the axis."""
    found: dict[Field, tuple[int, int]] = {}
    for node in kernel.nodes:
        if node.op == "load" and axis in (field := node.data[0]).axes:
            offset = offset_from(node.args[field.axes.index(axis)], axis)
            if offset is None:
                raise NotLocal(kernel.name)
            below, above = found.get(field, (0, 0))
            found[field] = max(below, -offset), max(above, offset)
    return found


@functools.lru_cache(maxsize=1024)
def on_slab(kernel: Kernel, axis: str) -> tuple[Part, ...]:
    parts: list[Part] = []
    owned = (coord(axis) >= size(BEGIN)) & (coord(axis) < size(END))

    @functools.cache
    def visit(node: Expr) -> Expr:
        if node is coord(axis) or node is size(axis):
            return node + size(FIRST) if node.op == "coord" else size(WHOLE)
        if node.op == "load":
            field, inside = node.data
            index = tuple(i if along == axis else visit(i) for i, along in zip(node.args, field.axes, strict=True))
            stays = all(i is coord(axis) for i, along in zip(index, field.axes, strict=True) if along == axis)
            return make("load", node.kind, index, (field, inside and stays))
        if node.op == "over" and axis in node.data[1]:
            if not node.free <= set(kernel.space):
                raise NotLocal(kernel.name)
            name, space = f"{kernel.name}_share{len(parts)}", tuple(a for a in kernel.space if a in node.free)
            share = rebuild(node, [where(owned, visit(node.args[0]), IDENTITY[node.data[0]])])
            field = Field(f"{name}_{'_'.join(space)}", space, kernel.dtype)
            parts.append(Part(Kernel(name, space, kernel.dtype, (Store(field, share),)), ((field, node.data[0]),)))
            return field.at()
        return rebuild(node, [visit(arg) for arg in node.args])

    stores = tuple(replace(store, value=visit(store.value)) for store in kernel.stores)
    shared = [total for total in kernel.totals if axis in kernel.space and axis not in total.field.axes]
    totals = tuple(
        replace(t, value=where(owned, visit(t.value), IDENTITY[t.reduction]) if t in shared else visit(t.value))
        for t in kernel.totals
    )
    last = Part(replace(kernel, stores=stores, totals=totals), tuple((t.field, t.reduction) for t in shared))
    return (*parts, last)
