"""How far given values are from meeting a model's constraints and domains, in NumPy."""

from collections.abc import Mapping

import numpy as np

from proxlang.graph import ops
from proxlang.graph.axes import Array
from proxlang.graph.energy import Energy
from proxlang.graph.evaluate import Evaluator
from proxlang.run.result import Outcome


def violation(energy: Energy, evaluate: Evaluator) -> float:
    """`evaluate` holds the unknowns. A discrete domain counts by its hull: rounding is the strategy's promise."""
    excesses = [ops.ABS(c.excess) if c.equality else c.excess for c in energy.constraints]
    for variable in energy.variables:
        domain = variable.domain
        excesses += [ops.sub(domain.low, variable.node), ops.sub(variable.node, domain.high)]
        if domain.axis:
            excesses.append(ops.ABS(ops.sub(ops.total(variable.node, [domain.axis]), ops.ONE)))
    return float(np.max([0.0, *map(evaluate.most, excesses)]))


def scored(energy: Energy, evaluate: Evaluator, status: str, values: Mapping[str, Array], reason: str = "") -> Outcome:
    """These values with their energy and violation as written, and no bound."""
    at_values = evaluate.having(values)
    written = at_values.number(energy.objective), None, violation(energy, at_values)
    return Outcome(status, values, *written, reason=reason)
