# mypy: allow-untyped-decorators
"""The one shuffle that a transposition needs."""

from typing import Any

from llvmlite import ir
from numba.extending import intrinsic


@intrinsic(prefer_literal=True)
def interleave(typing: Any, first: Any, second: Any, half: Any) -> Any:
    """The lanes of two vectors by turns, from their lower (0) or upper (1) halves."""
    count = first.count
    lanes = [half.literal_value * count // 2 + k // 2 + k % 2 * count for k in range(count)]
    order = ir.VectorType(ir.IntType(32), count)(lanes)
    return first(first, second, half), lambda context, builder, _, args: builder.shuffle_vector(*args[:2], order)
