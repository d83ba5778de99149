"""From the last iterate and the best rounding to the outcome."""

from __future__ import annotations

import math
from collections.abc import Mapping
from dataclasses import replace

import numpy as np

from proxlang.graph import ops
from proxlang.graph.axes import Array
from proxlang.graph.node import Node, Unknown, rewriter
from proxlang.outer.entropy.choice import FEASIBLE, Candidate
from proxlang.outer.entropy.reading import Reading
from proxlang.pipeline import choose_strategy
from proxlang.run.monitor import Monitor
from proxlang.run.options import Options
from proxlang.run.result import Outcome
from proxlang.run.written import violation

FAILURES = ("infeasible", "unbounded", "diverged")
SMALL = 1 << 17  # so few entries are summed again in NumPy, where no line has to cancel and zero is exactly zero


class Ending:
    def __init__(self, reading: Reading, options: Options, monitor: Monitor) -> None:
        self._reading, self._options, self._monitor = reading, options, monitor
        self._names, self._discrete = reading.names, reading.discrete

    def failure(self, outcome: Outcome) -> Outcome:
        values = {name: outcome.values[name] for name in self._names}
        values |= {name: np.asarray(values[name] > 0.5, float) for name in self._discrete}
        at, energy = self._reading.evaluate.having(values), self._reading.energy
        return replace(outcome, values=values, energy=at.number(energy.objective), violation=violation(energy, at))

    def outcome(self, outcome: Outcome, last: Candidate, best: Candidate | None, bound: float | None) -> Outcome:
        """`outcome` is the convex solver's."""
        reading, failed = self._reading, outcome.status in FAILURES
        bound = None if failed else bound
        outcome = replace(outcome, values=last.values, energy=last.energy, violation=last.violation, lower_bound=bound)
        if not self._discrete:
            return outcome
        if best is None or failed:
            return self.failure(outcome)
        soft = {name: last.values[name] for name in self._discrete}
        hard = {name: best.values[name].astype(soft[name].dtype, order="C") for name in self._discrete}
        outcome = replace(
            outcome,
            values={**best.values, **hard, **{ops.Relaxed(name).key: value for name, value in soft.items()}},
            energy=best.energy,
            violation=best.violation,
            relaxed_energy=last.energy,
            relaxed_bound=bound,
            entropy=reading.entropy(soft),
            duals={**outcome.duals, **{f"#relaxed {name}": value for name, value in soft.items()}},
        )
        if sum(math.prod(reading.evaluate.sizes.whole(v.axes)) for v in reading.energy.variables) <= SMALL:
            outcome = replace(outcome, energy=reading.evaluate.having(best.values).number(reading.energy.objective))
        if len(hard) < len(self._names):
            stop = self._monitor.stop
            outcome = replace(outcome, status=stop) if stop else self._with_rest_solved(outcome, hard)
        return replace(outcome, reason=self._broken_constraint(outcome))

    def _with_rest_solved(self, outcome: Outcome, hard: Mapping[str, Array]) -> Outcome:
        """The continuous unknowns suited the relaxed values, so they are solved again for the rounded ones."""
        energy, evaluate = self._reading.energy, self._reading.evaluate

        def as_data(node: Node) -> Node | None:
            return (
                Node(ops.Input(node.op.name), [], node.axes)
                if isinstance(node.op, Unknown) and node.op.name in hard
                else None
            )

        rest = replace(energy, variables=tuple(v for v in energy.variables if v.name not in hard), relaxations=())
        rest = rest.rewritten(rewriter(as_data))
        rest = replace(rest, constraints=tuple(c for c in rest.constraints if c.excess.unknowns))
        options = replace(self._options, start={v.name: outcome.values[v.name] for v in rest.variables})
        solved = choose_strategy(rest)(rest, evaluate.having(hard), options).solve(self._monitor)
        if solved.status in FAILURES:
            return outcome
        values = {**outcome.values, **{v.name: solved.values[v.name] for v in rest.variables}}
        status = solved.status if outcome.status == "converged" else outcome.status
        excess = violation(energy, evaluate.having(values))
        return replace(outcome, status=status, values=values, energy=solved.energy, violation=excess)

    def _broken_constraint(self, outcome: Outcome) -> str:
        if outcome.violation <= FEASIBLE:
            return ""
        energy, at = self._reading.energy, self._reading.evaluate.having(outcome.values)
        for constraint in energy.constraints:
            excess = violation(replace(energy, variables=(), constraints=(constraint,)), at)
            exact = constraint.excess.unknowns <= set(self._discrete)
            if excess > (FEASIBLE if exact else math.sqrt(max(self._options.tol, FEASIBLE))):
                written = constraint.excess.written_at(constraint.span)
                return f"no rounding was found that meets {written}; the result misses it by {excess:.3g}"
        return ""
