# mypy: allow-untyped-decorators
"""A gather within one row. Where the lanes read entries that lie close together, as when a line is resampled, two
loads and a permutation replace a load for each lane, and take a fraction of the time."""

from typing import Any

from llvmlite import ir
from numba import types
from numba.core import cgutils
from numba.extending import intrinsic

from proxlang.backends.cpu.lanes import INT32, Lanes

WORD = ir.FloatType()  # permutations move 32 bits at a time; a float64 is two of those


def _words_in_register(context: Any, wanted: int) -> int:
    """Of the widest permutation that the processor has; 0 if it has none."""
    features = context.codegen().magic_tuple()[2].split(",")
    return 16 if "+avx512f" in features and wanted >= 16 else 8 if "+avx2" in features and wanted >= 8 else 0


def _call(builder: Any, name: str, result: Any, *args: Any) -> Any:
    signature = ir.FunctionType(result, [arg.type for arg in args])
    return builder.call(cgutils.get_or_insert_function(builder.module, signature, f"llvm.{name}"), args)


def _lanes(builder: Any, first: Any, second: Any, chosen: Any) -> Any:
    return builder.shuffle_vector(first, second, ir.VectorType(INT32, len(chosen))(list(chosen)))


def _one_by_one(builder: Any, row: Any, index: Any, shift: int, length: Any, element: Any) -> Any:
    count = index.type.count
    last = builder.insert_element(index, builder.sub(length, INT32(1)), INT32(0))
    index, last = builder.add(index, index.type([shift] * count)), _lanes(builder, last, last, [0] * count)
    index = builder.select(builder.icmp_unsigned("<", index, last), index, last)
    vector = ir.VectorType(element, count)(ir.Undefined)
    for lane in map(INT32, range(count)):
        entry = builder.load(builder.gep(row, [builder.extract_element(index, lane)]))
        vector = builder.insert_element(vector, entry, lane)
    return vector


def _permuted(builder: Any, low: Any, high: Any, places: Any) -> Any:
    """The words at `places` among those of two registers."""
    if low.type.count == 16:
        return _call(builder, "x86.avx512.vpermi2var.ps.512", low.type, low, places, high)
    low, high = (_call(builder, "x86.avx2.permps", low.type, half, places) for half in (low, high))
    return builder.select(builder.icmp_signed("<", places, places.type([8] * 8)), low, high)


def _one_register(builder: Any, row: Any, index: Any, shift: int, length: Any, element: Any, words: int) -> Any:
    """The window is centred on the middle lane's entry. Fields have room around them for that."""
    count = index.type.count
    middle = builder.extract_element(index, INT32(count // 2))
    outside = builder.icmp_unsigned(">", middle, length)
    start = builder.gep(row, [builder.sub(builder.select(outside, INT32(0), middle), INT32(count))])
    window = builder.bitcast(start, ir.VectorType(WORD, words).as_pointer())
    low, high = (builder.load(builder.gep(window, [INT32(half)]), align=4) for half in (0, 1))
    for beside in (-1, 3):  # where the next lanes will read, in a loop over rows that no processor foresees
        address = builder.bitcast(builder.gep(window, [INT32(beside)]), cgutils.voidptr_t)
        _call(builder, "prefetch.p0", ir.VoidType(), address, *map(INT32, (0, 2, 1)))
    places = builder.sub(
        builder.add(index, index.type([count] * count)), _lanes(builder, index, index, [count // 2] * count)
    )
    far = builder.icmp_unsigned(">=", places, index.type([2 * count - 1] * count))
    result = cgutils.alloca_once(builder, ir.VectorType(element, count))
    any_far = _call(builder, f"vector.reduce.or.v{count}i1", ir.IntType(1), far)
    with builder.if_else(builder.or_(any_far, outside), likely=False) as (scattered, together):
        with scattered:
            builder.store(_one_by_one(builder, row, index, shift, length, element), result)
        with together:
            ones = index.type([1] * count)
            places = builder.add(places, ones) if shift else places
            if words > count:
                lower = builder.add(places, places)
                by_turns = [word // 2 + word % 2 * count for word in range(words)]
                places = _lanes(builder, lower, builder.add(lower, ones), by_turns)
            builder.store(builder.bitcast(_permuted(builder, low, high, places), ir.VectorType(element, count)), result)
    return builder.load(result)


@intrinsic(prefer_literal=True)
def gather_in_row(typing: Any, array: Any, position: Any, index: Any, shift: Any, length: Any) -> Any:
    """`array[position + index + shift]` in the lanes where `0 <= index + shift < length`, and anything in the others.

    The shift is a literal 0 or 1. Calls that differ only in it share their window.
    """

    def lower(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        row, indices, limits = (
            builder.gep(args[0], [args[1]]),
            args[2],
            (shift.literal_value, builder.trunc(args[4], INT32)),
        )
        element, width = context.get_value_type(array.dtype), array.dtype.bitwidth // 32
        words = _words_in_register(context, index.count * width)
        if not words:
            return _one_by_one(builder, row, indices, *limits, element)
        count = words // width
        groups = (_lanes(builder, indices, indices, range(lane, lane + count)) for lane in range(0, index.count, count))
        parts = [_one_register(builder, row, group, *limits, element, words) for group in groups]
        while len(parts) > 1:
            parts = [
                _lanes(builder, a, b, range(2 * a.type.count)) for a, b in zip(parts[::2], parts[1::2], strict=True)
            ]
        return parts[0]

    return Lanes(array.dtype, index.count)(array, types.int64, index, shift, types.int64), lower
