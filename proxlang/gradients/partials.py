"""The derivative of each entry of a node by the matching entry of an argument, as a node.

At a kink it is the mean of the two sides, and at a jump it is 0.
"""

from __future__ import annotations

import math
from collections.abc import Callable

from proxlang.atoms.elementary import HuberOp
from proxlang.atoms.logarithms import KlOp
from proxlang.finite import Filled
from proxlang.graph import ops
from proxlang.graph.node import Node, Op
from proxlang.graph.ops import ONE, ZERO, Ufunc, add, compare, const, div, mul, neg, square, sub

# Relative. A central difference is off by its square, and by rounding over it; both are then near 1e-10.
DIFFERENCE_STEP = 1e-5


def _sign(node: Node) -> Node:
    return sub(compare(node, ">", ZERO), compare(node, "<", ZERO))


def _larger(a: Node, b: Node) -> tuple[Node, Node]:
    share = mul(const(0.5), add(compare(a, ">", b), compare(a, ">=", b)))
    return share, sub(ONE, share)


def _power(node: Node, base: Node, exponent: Node) -> tuple[Node, Node]:
    lower = sub(exponent, ONE)
    return mul(exponent, base if lower == ONE else ops.Pow()(base, lower)), mul(node, ops.LOG(base))


def _huber(_: Node, t: Node, eps: Node) -> tuple[Node, Node]:
    slope = ops.where(compare(ops.ABS(t), "<", eps), div(t, eps), _sign(t))
    return slope, mul(const(-0.5), square(slope))


# Each gets the node and its arguments, and returns one derivative for each argument.
_RULES: dict[Op, Callable[..., tuple[Node, ...]]] = {
    ops.Add(): lambda _, *terms: (ONE,) * len(terms),
    ops.Neg(): lambda _, a: (const(-1),),
    ops.Mul(): lambda _, a, b: (b, a),
    ops.Div(): lambda node, a, b: (div(ONE, b), neg(div(node, b))),
    ops.Pow(): _power,
    ops.Where(): lambda _, test, a, b: (ZERO, compare(test, "!=", ZERO), compare(test, "==", ZERO)),
    ops.IsFinite(): lambda _, a: (ZERO,),
    ops.ABS: lambda _, a: (_sign(a),),
    ops.SQRT: lambda node, a: (div(const(0.5), node),),
    ops.EXP: lambda node, a: (node,),
    ops.LOG: lambda _, a: (div(ONE, a),),
    ops.MAX: lambda _, a, b: _larger(a, b),
    ops.MIN: lambda _, a, b: _larger(b, a),
    Ufunc("sin"): lambda _, a: (Ufunc("cos")(a),),
    Ufunc("cos"): lambda _, a: (neg(Ufunc("sin")(a)),),
    Ufunc("tanh"): lambda node, a: (sub(ONE, square(node)),),
    Ufunc("floor"): lambda _, a: (ZERO,),
    Ufunc("round"): lambda _, a: (ZERO,),
    Ufunc("mod"): lambda _, a, b: (ONE, neg(Ufunc("floor")(div(a, b)))),
    Ufunc("arctan2"): lambda _, y, x: tuple(div(top, add(square(x), square(y))) for top in (x, neg(y))),
    HuberOp(): _huber,
    KlOp(): lambda _, z, counts: (sub(ONE, mul(counts, div(ONE, z))), ops.LOG(div(counts, z))),
}


def partial(node: Node, position: int) -> Node:
    """Of an entrywise operation."""
    if isinstance(node.op, ops.Compare):
        return ZERO
    if isinstance(node.op, Filled):
        return ops.IsFinite()(node.args[0])
    if node.op in _RULES:
        return _RULES[node.op](node, *node.args)[position]
    return by_differences(node, position)


def by_differences(node: Node, position: int) -> Node:
    """For any operation in which each entry of the result reads one entry of this argument."""
    argument = node.args[position]
    step = mul(const(DIFFERENCE_STEP), ops.MAX(ops.ABS(argument), const(math.sqrt(DIFFERENCE_STEP))))

    def moved(by: Node) -> Node:
        args = list(node.args)
        args[position] = ops.broadcast(add(argument, by), argument.axes)
        return Node(node.op, args, node.axes)

    return div(sub(moved(step), moved(neg(step))), mul(const(2), step))
