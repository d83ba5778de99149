# mypy: allow-untyped-decorators
"""Atomic operations and calls by address, which numba does not offer itself."""

from typing import Any

from llvmlite import ir
from numba import types
from numba.extending import intrinsic

INT64 = ir.IntType(64)


@intrinsic
def call_kernel(typing: Any, address: Any, table: Any, schedule: Any, begin: Any, end: Any) -> Any:
    """Calls a generated kernel; `table` and `schedule` are addresses."""

    def lower(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        pointer = INT64.as_pointer()
        kind = ir.FunctionType(ir.VoidType(), [pointer, pointer, INT64, INT64]).as_pointer()
        builder.call(builder.inttoptr(args[0], kind), [*(builder.inttoptr(a, pointer) for a in args[1:3]), *args[3:]])
        return context.get_dummy_value()

    return types.void(*[types.int64] * 5), lower


@intrinsic
def call_plain(typing: Any, address: Any, argument: Any) -> Any:
    """Calls a C function that takes one whole number, or none."""

    def lower(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        return builder.call(builder.inttoptr(args[0], ir.FunctionType(ir.IntType(32), [INT64]).as_pointer()), args[1:])

    return types.int32(types.int64, types.int64), lower


@intrinsic
def atomic_increment(typing: Any, counter: Any) -> Any:
    return types.int64(counter), lambda context, builder, _, args: builder.atomic_rmw(
        "add", args[0], INT64(1), "seq_cst"
    )


@intrinsic
def atomic_read(typing: Any, counter: Any) -> Any:
    return types.int64(counter), lambda context, builder, _, args: builder.load_atomic(args[0], "acquire", 8)
