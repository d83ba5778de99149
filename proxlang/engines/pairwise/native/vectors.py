# mypy: allow-untyped-decorators
"""Messages as runs of SIMD vectors of whole numbers, held in int32 or in float64. Arguments are pointers."""

from collections.abc import Callable
from typing import Any

import numpy as np
from llvmlite import ir
from numba import types
from numba.extending import intrinsic

from proxlang.backends.cpu.lanes import INT32, Lanes, lane_indices, load, minimum, splat, store
from proxlang.engines.pairwise.native.signatures import helper

WIDTH = 8


@intrinsic
def address(typing: Any, array: Any, position: Any) -> Any:
    """A pointer to an entry, counted through the whole array, or onwards from another pointer."""

    def lower(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        is_array = isinstance(array, types.Array)
        return builder.gep(context.make_array(array)(context, builder, args[0]).data if is_array else args[0], args[1:])

    return types.CPointer(array.dtype)(array, types.int64), lower


def _shuffle(source: Callable[[int], int]) -> Any:
    def shuffle(typing: Any, vector: Any) -> Any:
        lanes = ir.VectorType(INT32, WIDTH)([min(max(source(k), 0), WIDTH - 1) for k in range(WIDTH)])
        return vector(vector), lambda _, builder, signature, args: builder.shuffle_vector(args[0], args[0], lanes)

    return intrinsic(shuffle)


up1, up2, up4, last = (_shuffle(lambda k, by=by: k - by) for by in (1, 2, 4, -WIDTH))  # type: ignore[misc]
down1, down2, down4, first = (_shuffle(lambda k, by=by: k + by) for by in (1, 2, 4, -WIDTH))  # type: ignore[misc]
swap1, swap2, swap4 = (_shuffle(lambda k, bit=bit: k ^ bit) for bit in (1, 2, 4))  # type: ignore[misc]


@intrinsic
def number(typing: Any, vector: Any) -> Any:
    """The first lane."""
    return vector.element(vector), lambda _, builder, signature, args: builder.extract_element(args[0], INT32(0))


@intrinsic
def part(typing: Any, vector: Any, fraction: Any) -> Any:
    """Whole numbers just below `fraction * vector`, which is not negative; never above, whatever the rounding."""

    def lower(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        whole = vector.element == types.int32
        real = ir.VectorType(ir.FloatType() if whole else ir.DoubleType(), WIDTH)
        factor = builder.fmul(args[1], ir.DoubleType()(1 - 2.0 ** (-22 if whole else -50)))
        factor = builder.fptrunc(factor, real.element) if whole else factor
        factors = builder.insert_element(real(None), factor, INT32(0))
        factors = builder.shuffle_vector(factors, factors, ir.VectorType(INT32, WIDTH)(None))
        if whole:
            return builder.fptosi(builder.fmul(builder.sitofp(args[0], real), factors), args[0].type)
        floor = builder.module.declare_intrinsic(f"llvm.floor.v{WIDTH}f64", fnty=ir.FunctionType(real, [real]))
        return builder.call(floor, [builder.fmul(args[0], factors)])

    assert isinstance(vector, Lanes)
    return vector(vector, types.float64), lower


@intrinsic
def exchange(typing: Any, marks: Any, position: Any, new: Any) -> Any:
    """Stores real lanes as short unsigned integers, and returns how much each has risen."""

    def lower(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        short, long = ir.VectorType(ir.IntType(marks.dtype.bitwidth), WIDTH), ir.VectorType(INT32, WIDTH)
        place = builder.bitcast(builder.gep(args[0], [args[1]]), short.as_pointer())
        whole, old = builder.fptosi(args[2], long), builder.zext(builder.load(place, align=1), long)
        builder.store(builder.trunc(whole, short), place, align=1)
        return builder.sitofp(builder.sub(whole, old), args[2].type)

    return new(marks, types.int64, new), lower


@intrinsic
def truncated(typing: Any, vector: Any, words: Any) -> Any:
    """Rounded towards zero, in the type that `words` points to."""

    def lower(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        kind = context.get_value_type(signature.return_type)
        if words.dtype == types.int32:
            return builder.fptosi(args[0], kind)
        trunc = builder.module.declare_intrinsic(f"llvm.trunc.v{WIDTH}f64", fnty=ir.FunctionType(kind, [kind]))
        return builder.call(trunc, [builder.fpext(args[0], kind)])

    return Lanes(words.dtype, WIDTH)(vector, words), lower


@helper
def fetch(target: Any, costs: Any, rows: Any, count: Any, columns: Any, scale: Any, ceiling: Any) -> None:
    """Rounds rows of `count` costs down to whole units, in rows of `columns`. Doing it at each visit saves a table."""
    for i in range(rows):
        k = 0
        while k + WIDTH <= count:
            store(
                target, i * columns + k, truncated(minimum(load(costs, i * count + k, WIDTH) * scale, ceiling), target)
            )
            k += WIDTH
        while k < count:
            target[i * columns + k], k = np.floor(min(costs[i * count + k] * scale, ceiling)), k + 1


@helper
def least(vector: Any) -> Any:
    """The smallest lane, in all lanes."""
    vector = minimum(vector, swap4(vector))
    vector = minimum(vector, swap2(vector))
    return minimum(vector, swap1(vector))


@helper
def subtract(target: Any, left: Any, right: Any, length: Any) -> Any:
    """Sets `target = left - right` and returns its least entry."""
    low, k = load(left, 0, WIDTH) - load(right, 0, WIDTH), 0
    while k < length:
        difference = load(left, k, WIDTH) - load(right, k, WIDTH)
        store(target, k, difference)
        low, k = minimum(low, difference), k + WIDTH
    return least(low)


@helper
def across_edge(target: Any, source: Any, low: Any, length: Any, slope: Any, cap: Any) -> None:
    """`target[j] = min over i of source[i] - low + min(slope * |i - j|, cap)`, where `low` is the least of `source`.

    The time is linear in the length: a running minimum in each direction, taken within a vector by doubling.
    """
    top, k = splat(cap, WIDTH), 0
    if slope >= cap:
        while k < length:
            store(target, k, minimum(load(source, k, WIDTH) - low, top))
            k += WIDTH
        return
    one = splat(slope, WIDTH)
    two, four, rising = one * 2, one * 4, one * lane_indices(1, WIDTH)
    carried, falling = top, one * (WIDTH + 1) - rising
    while k < length:
        v = minimum(load(source, k, WIDTH) - low, top)
        v = minimum(v, up1(v) + one)
        v = minimum(v, up2(v) + two)
        v = minimum(minimum(v, up4(v) + four), carried + rising)
        store(target, k, v)
        carried, k = last(v), k + WIDTH
    carried = top
    while k > 0:
        k -= WIDTH
        v = load(target, k, WIDTH)
        v = minimum(v, down1(v) + one)
        v = minimum(v, down2(v) + two)
        v = minimum(minimum(v, down4(v) + four), carried + falling)
        store(target, k, v)
        carried = first(v)


@helper
def across_table(target: Any, source: Any, table: Any, rows: Any, columns: Any, layer: Any) -> None:
    """What the data term passes to the unknown `layer` from the other one: a minimum of `table + source`."""
    if layer == 0:
        i = 0
        while i < rows:
            low, k = load(table, i * columns, WIDTH) + load(source, 0, WIDTH), WIDTH
            while k < columns:
                low, k = minimum(low, load(table, i * columns + k, WIDTH) + load(source, k, WIDTH)), k + WIDTH
            target[i], i = number(least(low)), i + 1
        while i % WIDTH:
            target[i], i = target[rows - 1], i + 1
        return
    k = 0
    while k < columns:
        low, i = load(table, k, WIDTH) + source[0], 1
        while i < rows:
            low, i = minimum(low, load(table, i * columns + k, WIDTH) + source[i]), i + 1
        store(target, k, low)
        k += WIDTH
