"""The median filter, as a sorting network: no branches, so it runs on whole vectors."""

from __future__ import annotations

import functools
import itertools
from collections.abc import Iterator, Sequence

from proxlang.engines.saddle.plan import Plan
from proxlang.graph.axes import Axes
from proxlang.kernel.expr import TRUE, Expr, Field, coord, maximum, minimum, size, where
from proxlang.kernel.form import Step, Store


def _exchanges(count: int) -> Iterator[tuple[int, int]]:
    """Batcher's odd-even merge sort."""
    run = 1
    while run < count:
        gap = run
        while gap:
            for start in range(gap % run, count - gap, 2 * gap):
                for k in range(start, min(start + gap, count - gap)):
                    if k // (2 * run) == (k + gap) // (2 * run):
                        yield k, k + gap
            gap //= 2
        run *= 2


def median(values: Sequence[Expr]) -> Expr:
    """Exchanges that the middle entry does not depend on are never printed."""
    entries = list(values)
    for a, b in _exchanges(len(entries)):
        entries[a], entries[b] = minimum(entries[a], entries[b]), maximum(entries[a], entries[b])
    return entries[len(entries) // 2]


def _neighbour(field: Field, offsets: dict[str, int]) -> Expr:
    """Outside, the centre stands in; unlike a repeated border, that leaves a ramp as it is."""
    tests = (coord(a) >= -step if step < 0 else coord(a) < size(a) - step for a, step in offsets.items() if step)
    inside = functools.reduce(lambda a, b: a & b, tests, TRUE)
    return where(inside, field.at({axis: coord(axis) + step for axis, step in offsets.items()}), field.at())


def median_filter(plan: Plan, names: frozenset[str], axes: Axes, width: int) -> list[Step]:
    """Filters these unknowns in place, along those of `axes` that they have."""
    out, filtered, copies = plan.steps("median"), [], []
    for block in (block for name, block in plan.primals.items() if name in names and width > 1):
        along = [plan.layout.name(axis) for axis in axes if axis in block.axes]
        window = list(itertools.product(range(-(width // 2), width // 2 + 1), repeat=len(along)))
        for at, field in block.parts if along else ():
            scratch = block.twin("ahead").field(at)  # each iteration writes it before reading it
            neighbours = [_neighbour(field, dict(zip(along, offsets, strict=True))) for offsets in window]
            filtered.append(Store(scratch, median(neighbours)))
            copies.append(Store(field, scratch.at()))
    out.emit("filter", filtered)
    out.emit("copy", copies)
    return out.steps
