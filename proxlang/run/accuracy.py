"""What rounding does within a term that is tabulated: a running error analysis (Higham 2002, section 3.3).

Each function gives a node, to be evaluated with the term. A sum of rounded numbers can cancel, and then errs by
far more than a share of its result; later operations pass that error on. Comparisons, infinite values and operators
such as `sample` count as they are computed.
"""

from __future__ import annotations

import functools
from collections.abc import Iterable, Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np

from proxlang.graph import ops
from proxlang.graph.axes import Array
from proxlang.graph.energy import Variable
from proxlang.graph.node import Node
from proxlang.operators.differences import Shift
from proxlang.run.precision import SUM_ROUNDING

RELATIVE = 2.0**-46  # the error of a chain of up to 128 operations, none of which cancels
STENCIL_GAIN = 16  # at least the sum of the weights of a difference, a gradient or a Laplacian
_NEVER_CANCEL = (ops.Mul(), ops.Div(), ops.Pow(), ops.SQRT, ops.MIN, ops.MAX, ops.Where())
_REARRANGE = ops.Stack | ops.Pick | ops.Broadcast | ops.Largest | ops.Norm | Shift

Known = Mapping[Node, Node | None]  # errors that the caller knows better; None for a value that is exact


def _finite(values: Array) -> Array:
    return values if np.isfinite(values.sum()) else np.where(np.isfinite(values), values, 0.0)


@dataclass(frozen=True)
class _Share(ops.Entrywise):
    """Of the size of a number."""

    share: float

    def apply(self, *args: Array) -> Any:
        return self.share * _finite(np.abs(args[0]))


@dataclass(frozen=True)
class _Change(ops.Entrywise):
    """Of an operation, when its argument `moved` is off by the last argument, in either direction."""

    of: ops.Entrywise
    moved: int

    def apply(self, *args: Array) -> Any:
        (*values, error), k = args, self.moved
        up, down, at = (self.of.apply(*values[:k], values[k] + sign * error, *values[k + 1 :]) for sign in (1, -1, 0))
        return _finite(np.fmax(np.abs(up - at), np.abs(down - at)))


def _last_digits(node: Node) -> Node:
    return _Share(RELATIVE)(node)


def _error(root: Node, known: Known) -> Node:
    """Beyond the last digits of the result."""

    @functools.cache
    def error(node: Node) -> Node | None:
        op = node.op
        if node in known or not node.args or isinstance(op, ops.Compare) or op == ops.Ufunc("floor"):
            return known.get(node)
        if op in (ops.Neg(), ops.ABS):
            return error(node.args[0])
        if not isinstance(op, ops.Entrywise | ops.Sum | _REARRANGE):
            if op.linear and node.args[0].unknowns and (inner := error(node.args[0])):
                return ops.mul(ops.const(STENCIL_GAIN), ops.largest(inner, inner.axes))
            return ops.ZERO
        errors = [error(arg) for arg in node.args]
        if isinstance(op, ops.Sum) or (isinstance(op, ops.Add) and len(errors) > 2):
            errors = [own or ops.ZERO for own in errors]  # the partial sums are rounded
        if op not in _NEVER_CANCEL and not isinstance(op, _REARRANGE):
            errors = [own and ops.add(own, _last_digits(arg)) for own, arg in zip(errors, node.args, strict=True)]
        parts = [own or ops.ZERO for own in errors]
        if all(part == ops.ZERO for part in parts):
            return ops.ZERO if any(errors) or not isinstance(op, _REARRANGE) else None
        if isinstance(op, ops.Add):
            return ops.add(*parts)
        if isinstance(op, ops.Where):
            return op(node.args[0], *parts[1:])
        if isinstance(op, ops.Entrywise):
            return ops.add(*(_Change(op, k)(*node.args, part) for k, part in enumerate(parts) if part != ops.ZERO))
        return Node(op, [ops.broadcast(part, arg.axes) for part, arg in zip(parts, node.args, strict=True)], node.axes)

    return error(root) or ops.ZERO


def cancelled(node: Node, known: Known | None = None) -> Node:
    """What a bound owes for an entry of `node`, besides `SUM_ROUNDING` of its size. Unless it cancels, that is 0."""
    error = _error(node, known or {})
    return error if error == ops.ZERO else ops.Ufunc("fmax")(ops.sub(error, _Share(SUM_ROUNDING / 2)(node)), ops.ZERO)


def slack(excess: Node, variables: Iterable[Variable] = ()) -> Node:
    """By how much rounding alone may miss a constraint. Labels such as 0.1 are not exact, and 0.1 + 0.2 is 0.3."""
    return _error(excess, {v.node: _last_digits(ops.sub(v.node, v.domain.low)) for v in variables})


def forbidding(excess: Node, equality: bool, variables: Iterable[Variable] = ()) -> Node:
    """A constraint as a cost: 0 or infinite."""
    missed = ops.compare(ops.ABS(excess) if equality else excess, ">", slack(excess, variables))
    return ops.where(missed, ops.INF, ops.ZERO)


def owed_for_sum(node: Node) -> Node:
    """What a bound owes for the sum of all entries."""
    return ops.total(ops.add(_Share(SUM_ROUNDING)(node), cancelled(node)), node.axes)
