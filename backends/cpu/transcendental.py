"""exp and log as LLVM instructions on whole vectors; LLVM itself would call the C library once for each lane.

Both are good to a few units in the last place, and treat zero, infinity, NaN and subnormal numbers as C does.
"""

import math
from collections.abc import Callable, Sequence
from typing import Any

from llvmlite import ir

# log(2) in two parts, the first so short that its product with any exponent is exact
LOG2_HIGH, LOG2_LOW = 0.693359375, -2.1219444005469058e-4
FUSED = ("contract",)  # fused multiply-add only: infinities and NaN keep their meaning


class Format:
    """Constants and small operations for one type of vector."""

    def __init__(self, builder: Any, vector: Any) -> None:
        self.builder, self.vector = builder, vector
        self.single = isinstance(vector.element, ir.FloatType)
        self.fraction_bits, self.bias = (23, 127) if self.single else (52, 1023)
        self.bits = ir.VectorType(ir.IntType(32 if self.single else 64), vector.count)

    def real(self, value: float) -> Any:
        return self.vector([value] * self.vector.count)

    def whole(self, value: int) -> Any:
        return self.bits([value] * self.vector.count)

    def times_plus(self, a: Any, b: Any, c: Any) -> Any:
        return self.builder.fadd(self.builder.fmul(a, b, flags=FUSED), c, flags=FUSED)

    def polynomial(self, x: Any, coefficients: Sequence[float]) -> Any:
        result = self.real(coefficients[-1])
        for coefficient in coefficients[-2::-1]:
            result = self.times_plus(result, x, self.real(coefficient))
        return result

    def choose(self, x: Any, relation: str, limit: float, then: Any, otherwise: Any) -> Any:
        return self.builder.select(self.builder.fcmp_ordered(relation, x, self.real(limit)), then, otherwise)


def exp(builder: Any, x: Any) -> Any:
    f = Format(builder, x.type)
    limit = 0.9 * f.bias  # beyond it the result is zero or infinite anyway
    x = f.choose(x, ">", limit, f.real(limit), f.choose(x, "<", -limit, f.real(-limit), x))
    # Adding this constant rounds to a whole number, and leaves it in the low bits.
    magic = f.real(1.5 * 2.0**f.fraction_bits)
    rounded = f.times_plus(x, f.real(1 / math.log(2)), magic)
    exponent = builder.fsub(rounded, magic)
    rest = f.times_plus(exponent, f.real(-LOG2_LOW), f.times_plus(exponent, f.real(-LOG2_HIGH), x))
    result = f.polynomial(rest, [1 / math.factorial(k) for k in range(8 if f.single else 14)])
    power = builder.sub(builder.bitcast(rounded, f.bits), builder.bitcast(magic, f.bits))
    half = builder.ashr(power, f.whole(1))
    for part in (half, builder.sub(power, half)):  # either half is a normal number
        scale = builder.shl(builder.add(part, f.whole(f.bias)), f.whole(f.fraction_bits))
        result = builder.fmul(result, builder.bitcast(scale, f.vector))
    return result


def log(builder: Any, x: Any) -> Any:
    f = Format(builder, x.type)
    smallest = 2.0 ** (1 - f.bias)
    normal = f.choose(x, "<", smallest, builder.fmul(x, f.real(2.0**60)), x)
    # Splits x into 2^exponent times a number between sqrt(1/2) and sqrt(2).
    bits = builder.bitcast(normal, f.bits)
    power = builder.ashr(builder.sub(bits, builder.bitcast(f.real(math.sqrt(0.5)), f.bits)), f.whole(f.fraction_bits))
    fraction = builder.bitcast(builder.sub(bits, builder.shl(power, f.whole(f.fraction_bits))), f.vector)
    exponent = builder.sitofp(builder.trunc(power, ir.VectorType(ir.IntType(32), x.type.count)), f.vector)
    exponent = builder.fsub(exponent, f.choose(x, "<", smallest, f.real(60), f.real(0)))
    s = builder.fdiv(builder.fsub(fraction, f.real(1)), builder.fadd(fraction, f.real(1)))
    series = f.polynomial(builder.fmul(s, s), [2 / (2 * k + 1) for k in range(5 if f.single else 11)])
    result = f.times_plus(
        exponent, f.real(LOG2_HIGH), f.times_plus(exponent, f.real(LOG2_LOW), builder.fmul(s, series))
    )
    special = f.choose(x, "==", 0, f.real(-math.inf), f.real(math.nan))
    return f.choose(x, ">", 0, f.choose(x, "<", math.inf, result, x), special)


ON_VECTORS: dict[str, Callable[[Any, Any], Any]] = {"exp": exp, "log": log}
