"""The last look at an outcome, the same for every strategy: values lie in their domains, and "converged" is earned."""

from __future__ import annotations

import math
from dataclasses import replace

import numpy as np

from proxlang.graph import ops
from proxlang.graph.axes import Array, aligned
from proxlang.graph.energy import Energy, Variable
from proxlang.graph.evaluate import Evaluator
from proxlang.run.loop import FAILURES
from proxlang.run.precision import rounded_down, rounded_up
from proxlang.run.result import Outcome
from proxlang.run.written import broken, scored


def audited(outcome: Outcome, energy: Energy, evaluate: Evaluator, tol: float) -> Outcome:
    moved = {
        v.name: u for v in energy.variables if (u := moved_inside(v, outcome.values[v.name], evaluate)) is not None
    }
    if moved:
        again = scored(energy, evaluate, outcome.status, {**outcome.values, **moved})
        outcome = replace(outcome, values=again.values, energy=again.energy, violation=again.violation)
    if outcome.status in FAILURES:
        return replace(outcome, why_no_bound=outcome.why_no_bound or f"the status is {outcome.status}")
    if not any(v.domain.discrete for v in energy.variables):
        return outcome
    fault = broken(energy, evaluate.having(outcome.values), tol) if outcome.violation else ""
    if not fault and outcome.energy != math.inf:
        return outcome
    reason = f"the rounded result {fault or 'has an infinite cost'}; a feasible one may or may not exist"
    status = "violated" if outcome.status == "converged" else outcome.status
    return replace(outcome, status=status, reason=outcome.reason or reason)


def moved_inside(variable: Variable, value: Array, evaluate: Evaluator) -> Array | None:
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
