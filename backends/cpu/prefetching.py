# mypy: allow-untyped-decorators
"""A hint to the cache, for access patterns that the processor cannot foresee."""

from typing import Any

from llvmlite import ir
from numba import types
from numba.extending import intrinsic


@intrinsic
def prefetch(typing: Any, array: Any, position: Any) -> Any:
    """Starts to load an entry behind a pointer into the second-level cache. Any position is safe."""

    def lower(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        place, word = builder.bitcast(builder.gep(args[0], [args[1]]), ir.IntType(8).as_pointer()), ir.IntType(32)
        kind = ir.FunctionType(ir.VoidType(), [place.type, word, word, word])
        hint = builder.module.declare_intrinsic("llvm.prefetch", [place.type], kind)
        builder.call(hint, [place, word(0), word(2), word(1)])  # for reading; the level; data, not code
        return context.get_dummy_value()

    return types.void(array, types.int64), lower
