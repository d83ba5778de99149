"""Functions known by their derivatives, and the exponential and logistic functions among them."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any, ClassVar

import numpy as np

from proxlang.atoms.base import GROUP, Known, Match, Scalar, Traits, rule
from proxlang.atoms.each import each
from proxlang.atoms.roots import newton
from proxlang.graph import ops
from proxlang.graph.axes import Array
from proxlang.graph.call import Call, function
from proxlang.graph.node import Node
from proxlang.kernel.expr import EPSILON, INF, ONE, ZERO, Expr, add_up, clip, exp, iterate, log, maximum, minimum, where

FAR = 1e30


def x_log_x(x: Expr) -> Expr:
    return where(x > 0, x * log(x), 0.0)


@dataclass(frozen=True)
class Smooth(Scalar):
    """Needs `value`, `slope` and `curvature`. The prox and the conjugate are then found by safeguarded Newton."""

    traits: ClassVar[Traits] = Traits(absorbable=False, costly=True)

    def curvature(self, z: Expr, k: Known) -> Expr:
        raise NotImplementedError

    def prox(self, v: Expr, step: Expr, k: Known) -> Expr:
        def residual(x: Expr) -> tuple[Expr, Expr]:
            return x - v + where(step > 0, step * self.slope(x, k), 0.0), 1 + step * self.curvature(x, k)

        def unfinished(x: Expr, value: Expr, width: Expr) -> Expr:
            tolerance = 2 * EPSILON * (abs(x) + abs(v))
            return ~(abs(value) <= tolerance) & (width > tolerance)

        # The residual rises at least as fast as x, so its value at one point brackets the root.
        half_line = self.describe().half_line
        inner = ONE if half_line else ZERO
        other = clip(inner - residual(inner)[0], 0.0 if half_line else -FAR, FAR)
        low, high = minimum(inner, other), maximum(inner, other)
        return newton(residual, where(v > low, v, 0.5 * (low + high)) if half_line else v, low, high, unfinished)[0]

    def _far_enough(self, slope: Expr, k: Known, sign: int) -> Expr:
        """A point, as far out on this side as it takes for the slope to pass `slope` or to level off."""
        nearby = 1 + 4 * add_up(map(abs, k))  # a parameter may move the bend far from zero

        def going(x: Expr) -> Expr:
            here, further = self.slope(x, k), self.slope(4 * x, k)
            rising = (sign * (further - here) > 1e-11 * abs(here)) | (abs(x) < nearby)
            return (sign * (slope - here) > 0) & rising & (abs(further) < INF)

        return iterate((sign * 2.0**-10,), lambda x: (4 * x,), going, 50)[0]

    def into_domain(self, y: Expr, w: Expr, k: Known) -> Expr:
        slope = y / w
        y = minimum(y, w * self.slope(self._far_enough(slope, k, 1), k))
        if not self.describe().half_line:
            y = maximum(y, w * self.slope(self._far_enough(slope, k, -1), k))
        return where(w > 0, y, 0.0)

    def conjugate(self, y: Expr, w: Expr, k: Known) -> Expr:
        """The supremum of `y x - w f(x)` lies in a bracket, and below the tangent at the best x found there."""
        slope = y / w
        high = self._far_enough(slope, k, 1)
        low = ZERO if self.describe().half_line else self._far_enough(slope, k, -1)

        def unfinished(x: Expr, value: Expr, width: Expr) -> Expr:
            return ~(abs(value) * width <= 1e-13 * (abs(slope * x) + abs(self.value(x, k))) + 1e-40)

        x, low, high = newton(
            lambda x: (self.slope(x, k) - slope, self.curvature(x, k)), 0.5 * (low + high), low, high, unfinished
        )
        rise, value = slope - self.slope(x, k), self.value(x, k)
        rounding = 4 * EPSILON * (abs(slope * x) + abs(value))
        return where(w > 0, w * (slope * x - value + maximum(rise * (high - x), rise * (low - x)) + rounding), 0.0)


@dataclass(frozen=True)
class Exp(Smooth):
    traits: ClassVar[Traits] = Traits("rising", nonnegative=True)

    def value(self, z: Expr, k: Known) -> Expr:
        return exp(z)

    slope = curvature = value

    def into_domain(self, y: Expr, w: Expr, k: Known) -> Expr:
        return where(w > 0, maximum(y, 0.0), 0.0)

    def conjugate(self, y: Expr, w: Expr, k: Known) -> Expr:
        return where(w > 0, w * x_log_x(y / w) - y * (1 - 8 * EPSILON), 0.0)

    def formula(self, z: str, k: Sequence[str]) -> str:
        return f"exp({z})"


@dataclass(frozen=True)
class Logistic(Smooth):
    traits: ClassVar[Traits] = Traits("rising", nonnegative=True)

    def value(self, z: Expr, k: Known) -> Expr:
        tail = exp(-abs(z))
        return maximum(z, 0.0) + where(tail < 1e-5, tail * (1 - tail * (0.5 - tail / 3)), log(1 + tail))

    def slope(self, z: Expr, k: Known) -> Expr:
        return where(z < 0, exp(-abs(z)), 1.0) / (1 + exp(-abs(z)))

    def curvature(self, z: Expr, k: Known) -> Expr:
        return self.slope(z, k) * (1 - self.slope(z, k))

    def into_domain(self, y: Expr, w: Expr, k: Known) -> Expr:
        return clip(y, 0.0, w)

    def conjugate(self, y: Expr, w: Expr, k: Known) -> Expr:
        return where(w > 0, w * (x_log_x(y / w) + x_log_x((w - y) / w) + 2 * EPSILON), 0.0)

    def formula(self, z: str, k: Sequence[str]) -> str:
        return f"log(1 + exp({z}))"


@dataclass(frozen=True)
class LogisticOp(ops.Entrywise):
    def apply(self, *args: Array) -> Any:
        return np.logaddexp(0, args[0])


@function("logistic(t)", GROUP)
def _logistic(call: Call) -> Node:
    """`log(1 + exp(t))`, without overflow. The loss for a label `s` of 1 or -1 is `logistic(-s * t)`."""
    return LogisticOp()(call.value())


@rule
def _recognise(node: Node) -> Match | None:
    if node.op == ops.EXP:
        return each(Exp(), node.args[0])
    if isinstance(node.op, LogisticOp):
        return each(Logistic(), node.args[0])
    if node.op == ops.LOG and isinstance(node.args[0].op, ops.Add) and len(node.args[0].args) == 2:
        for one, power in (node.args[0].args, node.args[0].args[::-1]):
            if one == ops.ONE and power.op == ops.EXP:
                return each(Logistic(), power.args[0])
    return None
