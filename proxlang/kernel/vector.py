"""A group of entries that an atom acts on together, whether it is unrolled or runs along axes."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass

from proxlang.kernel.expr import Expr, Reduction, fold, over, sqrt


@dataclass(frozen=True)
class Vector:
    """Entry k stands for one number, or for all of them along the axes `loops[k]`."""

    entries: tuple[Expr, ...]
    loops: tuple[tuple[str, ...], ...]

    @staticmethod
    def of(*entries: Expr) -> Vector:
        return Vector(entries, ((),) * len(entries))

    def map(self, function: Callable[..., Expr], *others: Vector) -> Vector:
        return Vector(tuple(map(function, self.entries, *(other.entries for other in others))), self.loops)

    def reduce(self, reduction: Reduction) -> Expr:
        return fold(reduction, (over(reduction, axes, e) for e, axes in zip(self.entries, self.loops, strict=True)))

    def dot(self, other: Vector) -> Expr:
        return self.map(lambda a, b: a * b, other).reduce("sum")

    def norm(self) -> Expr:
        return abs(self.entries[0]) if self.loops == ((),) else sqrt(self.dot(self))

    def plus(self, other: Vector) -> Vector:
        return self.map(lambda a, b: a + b, other)

    def scaled(self, factor: Expr) -> Vector:
        return self.map(lambda entry: entry * factor)

    def split_first(self) -> tuple[Expr, Vector]:
        return self.entries[0], Vector(self.entries[1:], self.loops[1:])

    def with_first(self, first: Expr) -> Vector:
        return Vector((first, *self.entries), ((), *self.loops))
