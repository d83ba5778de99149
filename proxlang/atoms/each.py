"""The two ways to apply a function of one number: to each entry, and to the Euclidean norm of a group."""

from collections.abc import Sequence
from dataclasses import dataclass, replace

from proxlang.atoms.base import Atom, Known, Match, Piece, Requirement, Scalar, Traits
from proxlang.graph import ops
from proxlang.graph.axes import Array
from proxlang.graph.node import Node
from proxlang.kernel.expr import Expr, equal, maximum, where
from proxlang.kernel.vector import Vector


@dataclass(frozen=True)
class Each(Atom):
    f: Scalar

    def describe(self) -> Traits:
        return self.f.describe()

    def value(self, z: Vector, k: Known) -> Expr:
        (entry,) = z.entries
        return self.f.value(maximum(entry, 0.0) if self.describe().half_line else entry, k)

    def violation(self, z: Vector, k: Known) -> Expr:
        return self.f.violation(z.entries[0], k)

    def prox(self, v: Vector, step: Expr, k: Known) -> Vector:
        return v.map(lambda entry: self.f.prox(entry, step, k))

    def dual_prox(self, v: Vector, sigma: Expr, w: Expr, k: Known) -> Vector:
        return v.map(lambda entry: self.f.dual_prox(entry, sigma, w, k))

    def into_domain(self, y: Vector, w: Expr, k: Known) -> Vector:
        return y.map(lambda entry: self.f.into_domain(entry, w, k))

    def conjugate(self, y: Vector, w: Expr, k: Known) -> Expr:
        return self.f.conjugate(y.entries[0], w, k)

    def reach(self, rise: float, k: Sequence[Array]) -> float:
        return self.f.reach(rise, k)

    def formula(self, z: str, k: Sequence[str]) -> str:
        return self.f.formula(z, k)


def _with_length(v: Vector, old: Expr, new: Expr) -> Vector:
    return v.scaled(where(equal(old, new), 1.0, where(old > 0, maximum(new, 0.0) / old, 0.0)))


@dataclass(frozen=True)
class Radial(Atom):
    """f of the norm, for an f that is finite at zero and does not fall from there."""

    f: Scalar

    def describe(self) -> Traits:
        return replace(self.f.describe(), trend="even", half_line=False)

    def value(self, z: Vector, k: Known) -> Expr:
        return self.f.value(z.norm(), k)

    def prox(self, v: Vector, step: Expr, k: Known) -> Vector:
        return _with_length(v, v.norm(), self.f.prox(v.norm(), step, k))

    def dual_prox(self, v: Vector, sigma: Expr, w: Expr, k: Known) -> Vector:
        return _with_length(v, v.norm(), self.f.dual_prox(v.norm(), sigma, w, k))

    def into_domain(self, y: Vector, w: Expr, k: Known) -> Vector:
        allowed = self.f.into_domain(y.norm(), w, k)
        return _with_length(y, y.norm(), where(allowed < y.norm(), allowed, y.norm()))

    def conjugate(self, y: Vector, w: Expr, k: Known) -> Expr:
        # The second `into_domain` takes off the rounding of the norm, which may lie a last bit outside.
        return self.f.conjugate(self.f.into_domain(y.norm(), w, k), w, k)

    def reach(self, rise: float, k: Sequence[Array]) -> float:
        return self.f.reach(rise, k)

    def formula(self, z: str, k: Sequence[str]) -> str:
        return self.f.formula(f"‖{z}‖₂", k)


def each(
    f: Scalar, argument: Node, *parameters: Node, factor: Node = ops.ONE, needs: Sequence[Requirement] = ()
) -> Match:
    return Match(Each(f), (Piece(argument),), parameters, factor, requirements=tuple(needs))
