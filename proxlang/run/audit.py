"""The last look at an outcome, the same for every strategy: values lie in their domains, and "converged" is earned."""

from __future__ import annotations

import math
from collections.abc import Iterator
from dataclasses import replace

import numpy as np

from proxlang.graph import ops
from proxlang.graph.axes import Array, aligned
from proxlang.graph.energy import Constraint, Energy, Variable
from proxlang.graph.evaluate import Evaluator
from proxlang.graph.node import Node
from proxlang.run.loop import FAILURES
from proxlang.run.precision import rounded_down, rounded_up
from proxlang.run.result import Outcome
from proxlang.run.written import scored

# Shares of the size of a constraint's addends by which it may be missed.
DISCRETE_SLACK = 1e-9  # labels such as 0.1 are not exact
MIXED_SLACK = 10  # times `tol`, if it holds a continuous unknown: that solve has judged it by a finer measure already


def audited(outcome: Outcome, energy: Energy, evaluate: Evaluator, tol: float) -> Outcome:
    moved = {
        v.name: u for v in energy.variables if (u := _moved_inside(v, outcome.values[v.name], evaluate)) is not None
    }
    if moved:
        again = scored(energy, evaluate, outcome.status, {**outcome.values, **moved})
        outcome = replace(outcome, values=again.values, energy=again.energy, violation=again.violation)
    if outcome.status in FAILURES:
        return replace(outcome, why_no_bound=outcome.why_no_bound or f"the status is {outcome.status}")
    if any(v.domain.discrete for v in energy.variables):
        for fault in _faults(outcome, energy, evaluate.having(outcome.values), tol):
            reason = (
                outcome.reason or f"the rounded result {fault}; there may be a better one, or none that is feasible"
            )
            status = "violated" if outcome.status == "converged" else outcome.status
            return replace(outcome, status=status, reason=reason)
    return outcome


def _moved_inside(variable: Variable, value: Array, evaluate: Evaluator) -> Array | None:
    """The nearest numbers in the interval, unless all are in it. float32 has no number at an end such as 0.3."""
    domain = variable.domain
    if domain.discrete or (domain.low, domain.high) == (ops.neg(ops.INF), ops.INF):
        return None
    low, high = (aligned(np.asarray(evaluate(e), np.float64), e.axes, variable.axes) for e in (domain.low, domain.high))
    is_below = value.min() < low.max() and (value < low).any()
    is_outside = is_below or (value.max() > high.min() and (value > high).any())
    if not evaluate.team.any(is_outside) or evaluate.team.any(low > high):
        return None
    inner = rounded_up(low, value.dtype.name), rounded_down(high, value.dtype.name)
    return np.asarray(np.clip(value, *((low, high) if evaluate.team.any(inner[0] > inner[1]) else inner)))


def _faults(outcome: Outcome, energy: Energy, at_values: Evaluator, tol: float) -> Iterator[str]:
    if outcome.energy == math.inf:
        yield "takes a value that an infinite cost forbids"
    for constraint in energy.constraints if outcome.violation else ():
        is_discrete = all(energy.variable(name).domain.discrete for name in constraint.excess.unknowns)
        excess = ops.ABS(constraint.excess) if constraint.equality else constraint.excess
        size = _size(constraint.excess)
        allowed = ops.mul(ops.const(DISCRETE_SLACK), size)
        if not is_discrete:
            allowed = ops.const(max(MIXED_SLACK * tol, DISCRETE_SLACK) * (at_values.most(size) or 1.0))
        if at_values.most(ops.sub(excess, allowed)) > 0:
            yield f"breaks the constraint {_name(constraint)} by {at_values.most(excess):.3g}"


def _size(node: Node) -> Node:
    """The sum of the addends' absolute values."""
    if isinstance(node.op, ops.Add | ops.Sum | ops.Broadcast):
        return Node(node.op, map(_size, node.args), node.axes)
    return _size(node.args[0]) if isinstance(node.op, ops.Neg) else ops.ABS(node)


def _name(constraint: Constraint) -> str:
    return constraint.name or f"'{constraint.excess.written_at(constraint.span)}'"
