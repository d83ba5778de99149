"""Prints a kernel as a CUDA function in which neighbouring threads take neighbouring entries."""

import functools
from collections.abc import Mapping, Sequence
from dataclasses import dataclass

import numpy as np

from proxlang.backends.cuda import simulated
from proxlang.backends.printer import INFIX, Printer, Scope, indent
from proxlang.kernel.expr import IDENTITY, Expr, Field, integer, lift, real, size
from proxlang.kernel.form import Kernel, Total

BLOCK = 256  # the most threads in a block; all of them fit even at 255 registers each
TOTALS_AT_ONCE = 8  # in shared memory: 16 KiB in float64
MOST_HELD_SCALARS = 16  # beyond this, holding them in registers from point to point would crowd out the work

# As calls, which numba types several times faster than operators, and which keep integers at 32 bits.
ARITHMETIC = {op: op for op in (*INFIX, "neg")} | {"and": "both", "or": "either"}
COMBINE = {"sum": "add", "max": "maximum", "min": "minimum"}

HEADER = """\
import math

from numba import cuda, types

from proxlang.backends.cuda.{helpers} import *

real = to_real = to_{dtype}


"""


@dataclass(frozen=True)
class Printed:
    """Its parameters are the fields, the axes' sizes, the numbers of a `Teams` if it has totals, and the columns."""

    name: str
    dtype: str
    function: str
    signature: str
    fields: tuple[Field, ...]
    axes: tuple[str, ...]
    columns: tuple[int, ...]  # of the schedule
    shared_bytes: int

    def source(self, helpers: str = "intrinsics") -> str:
        return HEADER.format(helpers=helpers, dtype=self.dtype) + self.function


def kept_axes(kernel: Kernel) -> tuple[str, ...]:
    """The leading axes that at least one total keeps."""
    return max((total.field.axes for total in kernel.totals), key=len, default=())


def _count(axes: Sequence[str]) -> str:
    return functools.reduce("mul({}, {})".format, [f"n_{axis}" for axis in axes] or ["1"])


def _coordinates(flat: str, axes: Sequence[str]) -> list[str]:
    lines = []
    for outer, axis in zip(axes[-2::-1], axes[::-1], strict=False):
        rest = f"i_{outer}" if outer == axes[0] else f"_up_to_{outer}"
        lines += [f"{rest} = quotient({flat}, n_{axis})", f"i_{axis} = sub({flat}, mul({rest}, n_{axis}))"]
        flat = rest
    return lines or [f"i_{axis} = {flat}" for axis in axes]


class CudaPrinter(Printer):
    """The loops' own variables start with an underscore, which keeps them apart from the fields."""

    RESERVED = frozenset([*simulated.__all__, "cuda", "launch", "math", "range", "real", "to_real", "types"])

    def __init__(self, kernel: Kernel) -> None:
        super().__init__(kernel)
        self.columns = tuple(sorted({node.data[0] for node in kernel.nodes if node.op == "scalar"}))
        self.root = Scope(None, {})
        crowded = sum(not field.axes for field in kernel.reads) > MOST_HELD_SCALARS
        self.point = Scope(None if crowded else self.root, {axis: f"i_{axis}" for axis in kernel.space})

    def scalar(self, position: int) -> str:
        return f"_column{position}"

    def load(self, node: Expr, scope: Scope) -> str:
        target, inside = node.data
        index = [self.within(i, axis, inside) for i, axis in zip(node.args, target.axes, strict=True)]
        position = self.value(self.offset(target, index, size(target.axes[-1])), scope) if index else "0"
        text = f"load({self.names[target]}, {position})"
        return text if target.dtype in (self.kernel.dtype, "int32") else f"real({text})"

    def _operation(self, node: Expr, scope: Scope) -> str:
        if node.op in ARITHMETIC:
            return f"{ARITHMETIC[node.op]}({', '.join(self.value(arg, scope) for arg in node.args)})"
        return super()._operation(node, scope)

    def _stores(self, position: str) -> list[str]:
        """To follow the point's own lines: all reads precede all writes."""
        kinds = ((s, integer if s.field.dtype == "int32" else real) for s in self.kernel.stores)
        return [
            f"store({self.names[s.field]}, {position}, {self.value(kind(s.value), self.point)})" for s, kind in kinds
        ]

    def _single_point(self) -> list[str]:
        writes = self._stores("0")
        writes += [
            f"store({self.names[t.field]}, 0, {self.value(real(t.value), self.point)})" for t in self.kernel.totals
        ]
        return self.point.lines + writes

    def _grid_stride(self) -> list[str]:
        space, writes = self.kernel.space, self._stores("_point")
        body = [*_coordinates("_point", space), *self.point.lines, *writes, "_point = add(_point, _stride)"]
        return [
            "_point, _stride = integer(cuda.grid(1)), integer(cuda.gridsize(1))",
            f"while lt(_point, {_count(space)}):",
            *indent(body),
        ]

    def _reducing(self) -> list[str]:
        """A team of `_width` threads takes one tile at a time: one of `_parts` interleaved shares of a group."""
        kernel, kept = self.kernel, kept_axes(self.kernel)
        reduced, writes = kernel.space[len(kept) :], self._stores("_point")
        names = {total: self.fresh("total") for total in kernel.totals}
        starts = [f"{name} = {self.value(lift(IDENTITY[t.reduction]), self.root)}" for t, name in names.items()]
        for total, name in names.items():
            term = self.value(real(total.value), self.point)
            writes.append(f"{name} = {COMBINE[total.reduction]}({name}, {term})")
        at_entry = [
            *(["_point = add(mul(_group, _length), _entry)"] if kernel.stores else []),
            *_coordinates("_entry", reduced),
            *self.point.lines,
            *writes,
            "_entry = add(_entry, mul(_parts, _width))",
        ]
        at_tile = [
            "_tile = add(_first, _team)",
            "_group = quotient(_tile, _parts)",
            *_coordinates("_group", kept),
            *starts,
            "_part = sub(_tile, mul(_group, _parts))",
            "_entry = where(lt(_tile, _tiles), add(mul(_part, _width), _lane), _length)",
            "while lt(_entry, _length):",
            *indent(at_entry),
        ]
        totals = list(names.items())
        for first in range(0, len(totals), TOTALS_AT_ONCE):
            at_tile += _across_team(totals[first : first + TOTALS_AT_ONCE], self.names)
        return [
            f"_shared = cuda.shared.array(0, types.{kernel.dtype})",
            "_thread, _teams = cuda.threadIdx.x, quotient(cuda.blockDim.x, _width)",
            "_team = quotient(_thread, _width)",
            "_lane = sub(_thread, mul(_team, _width))",
            f"_tiles, _length = mul({_count(kept)}, _parts), {_count(reduced)}",
            "_first = mul(cuda.blockIdx.x, _teams)",
            "while lt(_first, _tiles):  # the same for a whole block, so all its threads reach the barriers",
            *indent([*at_tile, "_first = add(_first, mul(cuda.gridDim.x, _teams))"]),
        ]

    def printed(self) -> Printed:
        kernel, name = self.kernel, self.claim(self.kernel.name)
        parameters = {self.names[field]: f"CPointer({field.dtype})" for field in self.fields}
        parameters |= {f"n_{axis}": "int32" for axis in self.axes}
        if not kernel.space:
            body = self._single_point()
        elif kernel.totals:
            parameters |= {"_width": "int32", "_parts": "int32"}
            body = self._reducing()
        else:
            body = self._grid_stride()
        parameters |= {self.scalar(position): kernel.dtype for position in self.columns}
        head = ["@in_one_pass", f"def {name}(", *indent(f"{key}: {kind}," for key, kind in parameters.items()), "):"]
        function = "\n".join([*head, *indent(self.root.lines + body or ["pass"])]) + "\n"
        signature = f"void({', '.join(parameters.values())})"
        shared = BLOCK * min(len(kernel.totals), TOTALS_AT_ONCE) * np.dtype(kernel.dtype).itemsize
        return Printed(name, kernel.dtype, function, signature, self.fields, self.axes, self.columns, shared)


def _across_team(totals: Sequence[tuple[Total, str]], fields: Mapping[Field, str]) -> list[str]:
    """Combines the threads' totals in a fixed tree, without atomics, so that a run can be repeated bit for bit."""
    shares, steps, results = [], [], []
    for k, (total, name) in enumerate(totals):
        other = f"load(_shared, add(_partner, {k * BLOCK}))"
        shares.append(f"store(_shared, add(_thread, {k * BLOCK}), {name})")
        steps.append(f"{name} = {COMBINE[total.reduction]}({name}, {other})")
        results.append(f"store({fields[total.field]}, _tile, {name})")
    return [
        "_half = quotient(_width, 2)",
        "while lt(0, _half):",
        *indent([*shares, "cuda.syncthreads()", "if lt(_lane, _half):"]),
        *indent(indent(["_partner = add(_thread, _half)", *steps])),
        *indent(["cuda.syncthreads()", "_half = quotient(_half, 2)"]),
        "if both(eq(_lane, 0), lt(_tile, _tiles)):",
        *indent(results),
    ]


@functools.lru_cache(maxsize=1024)
def print_kernel(kernel: Kernel) -> Printed:
    return CudaPrinter(kernel).printed()
