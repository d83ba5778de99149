"""The one lowering of an entrywise operation of the graph to a kernel expression."""

import functools
import operator
from collections.abc import Callable

from proxlang.atoms.elementary import Huber, HuberOp
from proxlang.graph import ops
from proxlang.graph.node import Node, Op
from proxlang.kernel import expr
from proxlang.kernel.expr import Expr, equal, real, where

LARGEST_POWER = 8  # that is multiplied out; a longer product rounds more than NumPy's power does

_RULES: dict[Op, Callable[..., Expr]] = {
    ops.Broadcast(): lambda value: value,
    ops.Add(): lambda *terms: expr.add_up(terms),
    ops.Neg(): operator.neg,
    ops.Mul(): operator.mul,
    ops.Div(): operator.truediv,
    ops.Compare("=="): lambda a, b: real(equal(a, b)),
    ops.Compare("!="): lambda a, b: real(~equal(a, b)),
    ops.Compare("<"): lambda a, b: real(a < b),
    ops.Compare("<="): lambda a, b: real(a <= b),
    ops.Compare(">"): lambda a, b: real(a > b),
    ops.Compare(">="): lambda a, b: real(a >= b),
    ops.Where(): lambda test, then, otherwise: where(equal(test, 0.0), otherwise, then),
    HuberOp(): lambda t, eps: Huber().value(t, (eps,)),
    ops.ABS: abs,
    ops.MAX: expr.maximum,
    ops.MIN: expr.minimum,
    **{ops.Ufunc(name): functools.partial(expr.call, name) for name in ("sqrt", "exp", "log", "floor", "sin", "cos")},
}


class NoKernel(Exception):
    """Only NumPy can evaluate this."""


def lower(node: Node, operand: Callable[[Node], Expr]) -> Expr:
    """The outermost operation of `node`. `operand` lowers an argument: the caller knows where its data lie."""
    if isinstance(node.op, ops.Pow):
        return _power(operand(node.args[0]), ops.literal(node.args[1]))
    if node.op not in _RULES:
        raise NoKernel
    return _RULES[node.op](*map(operand, node.args))


def _power(base: Expr, exponent: float | None) -> Expr:
    if exponent is None or not abs(exponent) <= LARGEST_POWER or (2 * exponent) % 1:
        raise NoKernel
    factors = [base] * int(abs(exponent)) + [expr.sqrt(base)] * bool(exponent % 1)
    product = functools.reduce(operator.mul, factors, expr.ONE)
    return product if exponent >= 0 else 1 / product
