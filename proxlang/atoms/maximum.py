"""The hinge, and the largest of several entries."""

import itertools
from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import ClassVar

from proxlang.atoms.base import GROUP, Atom, Known, Match, Piece, Scalar, Traits, rule
from proxlang.atoms.each import each
from proxlang.atoms.roots import onto_simplex
from proxlang.graph import ops
from proxlang.graph.call import Call, function
from proxlang.graph.node import Node
from proxlang.kernel.expr import ONE, ZERO, Expr, clip, maximum, real, where
from proxlang.kernel.vector import Vector

MOST_BRANCHES = 16


@dataclass(frozen=True)
class PositivePart(Scalar):
    traits: ClassVar[Traits] = Traits("rising", nonnegative=True)

    def value(self, z: Expr, k: Known) -> Expr:
        return maximum(z, 0.0)

    def slope(self, z: Expr, k: Known) -> Expr:
        return real(z > 0)

    def prox(self, v: Expr, step: Expr, k: Known) -> Expr:
        return v - clip(v, 0.0, step)

    def dual_prox(self, v: Expr, sigma: Expr, w: Expr, k: Known) -> Expr:
        return clip(v, 0.0, w)

    def into_domain(self, y: Expr, w: Expr, k: Known) -> Expr:
        return clip(y, 0.0, w)

    def conjugate(self, y: Expr, w: Expr, k: Known) -> Expr:
        return ZERO

    def formula(self, z: str, k: Sequence[str]) -> str:
        return f"max({z}, 0)"


@dataclass(frozen=True)
class Maximum(Atom):
    traits: ClassVar[Traits] = Traits("rising", absorbable=False)

    def value(self, z: Vector, k: Known) -> Expr:
        return z.reduce("max")

    def prox(self, v: Vector, step: Expr, k: Known) -> Vector:
        return v.map(lambda a, b: a - b, onto_simplex(v, step))

    def dual_prox(self, v: Vector, sigma: Expr, w: Expr, k: Known) -> Vector:
        return onto_simplex(v, w)

    def into_domain(self, y: Vector, w: Expr, k: Known) -> Vector:
        positive = y.map(lambda entry: maximum(entry, 0.0))
        total, count = positive.reduce("sum"), y.map(lambda _: ONE).reduce("sum")
        return positive.map(lambda entry: where(total > 0, entry * (w / total), w / count))

    def conjugate(self, y: Vector, w: Expr, k: Known) -> Expr:
        return ZERO

    def formula(self, z: str, k: Sequence[str]) -> str:
        return f"max({z})"


@function("hinge(t)", GROUP)
def _hinge(call: Call) -> Node:
    """`max(0, 1 - t)`. The loss for a label `s` of 1 or -1 is `hinge(s * t)`."""
    return ops.MAX(ops.sub(ops.ONE, call.value()), ops.ZERO)


def _branches(node: Node, sign: int, depth: int = 4) -> list[Node]:
    """Nodes whose maximum is `sign * node`; `max(abs(t) - eps, 0)` has three, all affine."""
    if depth and not node.affine:
        found: list[Node] = []
        if node.op == (ops.MAX if sign > 0 else ops.MIN):
            found = [branch for arg in node.args for branch in _branches(arg, sign, depth - 1)]
        elif node.op == ops.ABS and sign > 0 and node.args[0].affine:
            found = [node.args[0], ops.neg(node.args[0])]
        elif isinstance(node.op, ops.Neg):
            found = _branches(node.args[0], -sign, depth - 1)
        elif isinstance(node.op, ops.Add) and sum(not arg.affine for arg in node.args) == 1:
            found = [
                ops.add(*parts) for parts in itertools.product(*(_branches(a, sign, depth - 1) for a in node.args))
            ]
        if 0 < len(found) <= MOST_BRANCHES:
            return found
    return [node if sign > 0 else ops.neg(node)]


@rule
def _recognise(node: Node) -> Match | None:
    if node.op in (ops.MAX, ops.MIN):
        sign = 1 if node.op == ops.MAX else -1
        factor, branches = (
            ops.const(sign),
            sorted(_branches(node, sign), key=lambda b: (not b.affine, bool(b.unknowns))),
        )
        if len(branches) == 2 and branches[0].affine:
            hinge = each(PositivePart(), ops.sub(branches[1], branches[0]), factor=factor)
            return replace(hinge, rest=ops.mul(factor, branches[0]))
        return Match(Maximum(), tuple(map(Piece, branches)), factor=factor)
    if isinstance(node.op, ops.Largest) and node.args[0].op != ops.ABS:
        return Match(Maximum(), (Piece(node.args[0], node.op.axes),))
    return None
