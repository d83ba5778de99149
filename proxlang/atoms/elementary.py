"""The absolute value, the square and Huber's function."""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any, ClassVar

import numpy as np

from proxlang.atoms.base import GROUP, Known, Match, Requirement, Scalar, Traits, rule
from proxlang.atoms.each import each
from proxlang.graph import ops
from proxlang.graph.axes import Array
from proxlang.graph.call import Call, function
from proxlang.graph.node import Node
from proxlang.kernel.expr import TINY, ZERO, Expr, clip, maximum, where, with_sign


@dataclass(frozen=True)
class Abs(Scalar):
    traits: ClassVar[Traits] = Traits("even", least_at_zero=True)

    def value(self, z: Expr, k: Known) -> Expr:
        return abs(z)

    def slope(self, z: Expr, k: Known) -> Expr:
        return with_sign(1.0, z)

    def prox(self, v: Expr, step: Expr, k: Known) -> Expr:
        return v - clip(v, -step, step)

    def dual_prox(self, v: Expr, sigma: Expr, w: Expr, k: Known) -> Expr:
        return clip(v, -w, w)

    def into_domain(self, y: Expr, w: Expr, k: Known) -> Expr:
        return clip(y, -w, w)

    def conjugate(self, y: Expr, w: Expr, k: Known) -> Expr:
        return ZERO

    def reach(self, rise: float, k: Sequence[Array]) -> float:
        return rise

    def formula(self, z: str, k: Sequence[str]) -> str:
        return f"|{z}|"


@dataclass(frozen=True)
class Square(Scalar):
    traits: ClassVar[Traits] = Traits("even", least_at_zero=True)

    def value(self, z: Expr, k: Known) -> Expr:
        return z * z

    def slope(self, z: Expr, k: Known) -> Expr:
        return 2 * z

    def prox(self, v: Expr, step: Expr, k: Known) -> Expr:
        return v * (1 / (1 + 2 * step))

    def dual_prox(self, v: Expr, sigma: Expr, w: Expr, k: Known) -> Expr:
        return v * (2 * w / (2 * w + sigma))

    def into_domain(self, y: Expr, w: Expr, k: Known) -> Expr:
        return where(w > 0, y, 0.0)

    def conjugate(self, y: Expr, w: Expr, k: Known) -> Expr:
        return y * y * where(w > 0, 0.25 / w, 0.0)

    def reach(self, rise: float, k: Sequence[Array]) -> float:
        return math.sqrt(rise)

    def formula(self, z: str, k: Sequence[str]) -> str:
        return f"({z})²"


@dataclass(frozen=True)
class Huber(Abs):
    def value(self, z: Expr, k: Known) -> Expr:
        return where(abs(z) < k[0], z * z * (0.5 / k[0]), abs(z) - 0.5 * k[0])

    def slope(self, z: Expr, k: Known) -> Expr:
        return where(abs(z) < k[0], z / k[0], with_sign(1.0, z))

    def prox(self, v: Expr, step: Expr, k: Known) -> Expr:
        return v - clip(v * (step / maximum(step + k[0], TINY)), -step, step)

    def dual_prox(self, v: Expr, sigma: Expr, w: Expr, k: Known) -> Expr:
        return clip(v * (w / maximum(w + sigma * k[0], TINY)), -w, w)

    def conjugate(self, y: Expr, w: Expr, k: Known) -> Expr:
        return y * y * where(w > 0, 0.5 * k[0] / w, 0.0)

    def reach(self, rise: float, k: Sequence[Array]) -> float:
        return rise + float(k[0].max()) / 2

    def formula(self, z: str, k: Sequence[str]) -> str:
        return f"huber({z}, {k[0]})"


@dataclass(frozen=True)
class HuberOp(ops.Entrywise):
    def apply(self, *args: Array) -> Any:
        t, eps = args
        return np.where(np.abs(t) < eps, t * t / (2 * eps), np.abs(t) - eps / 2)


@function("huber(t, eps)", GROUP)
def _huber(call: Call) -> Node:
    """`t^2 / (2 eps)` up to `eps`, then `abs(t) - eps / 2`. `t` may be a norm."""
    return HuberOp()(call.value(), call.data("the threshold of huber", "eps"))


def squared(node: Node) -> Node | None:
    """z, if the node is written `z^2` or `z * z`."""
    if isinstance(node.op, ops.Pow) and ops.literal(node.args[1]) == 2:
        return node.args[0]
    return node.args[0] if isinstance(node.op, ops.Mul) and node.args[0] == node.args[1] else None


@rule
def _recognise(node: Node) -> Match | None:
    if node.op == ops.ABS:
        return each(Abs(), node.args[0])
    if (base := squared(node)) is not None:
        return each(Square(), base)
    if isinstance(node.op, HuberOp):
        argument, eps = node.args
        return each(Huber(), argument, eps, needs=[Requirement(eps, "the threshold of huber must not be negative")])
    return None
