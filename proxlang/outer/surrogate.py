"""A convex solver that keeps running while an outer loop changes its data."""

from __future__ import annotations

import functools
import math
from collections.abc import Callable
from dataclasses import replace

import numpy as np

from proxlang.engines.saddle.convex import ConvexSolver
from proxlang.engines.saddle.plan import plan_for
from proxlang.kernel.form import Step
from proxlang.outer.tangents import Tangents, shortfall, tangents
from proxlang.reduce.base import Bound, Chain
from proxlang.reduce.tangent import OFFSET, Tangent
from proxlang.run.checkpoint import State
from proxlang.run.loop import Standing, iterate
from proxlang.run.monitor import Monitor
from proxlang.run.options import Options
from proxlang.run.precision import SINGLE_RANGE, in_range
from proxlang.run.result import Outcome

LEAST_WEIGHT = 1e-9  # of a norm, relative to its largest: at zero a step would be infinite


def within_range(attempt: Callable[[Options], Outcome], options: Options, dtype: str = "float32") -> Outcome:
    """Begins again in float64 if data that a loop has derived on its way does not fit float32."""
    return in_range(
        lambda dtype: attempt(replace(options, dtype=dtype) if dtype == "float64" else options),
        options.dtype or dtype,
        options,
    )


class Surrogate:
    """For what `pipeline.convexified` has left. Concave terms start on their first lines."""

    def __init__(self, chain: Chain, options: Options, monitor: Monitor) -> None:
        assert isinstance(tangent := chain.links[-1], Tangent)
        self.chain, self.tangent, self.terms, self.first_lines = chain, tangent, tangent.terms, {}
        if tangent.bound is Bound.LOST:
            survey = ConvexSolver(chain.energy, chain.evaluate, options, monitor).survey
            self.first_lines = tangent.first_lines(survey.start, max(survey.primal_scales))
        elif self.terms:
            self.first_lines = tangent.first_lines({}, 1.0)
        self.solver = ConvexSolver(chain.energy, chain.evaluate.having(self.first_lines), options, monitor)

    @property
    def tangents(self) -> Tangents:
        return self.solver.session.build(tangents, self.terms)

    @property
    def is_summed_by_kernels(self) -> bool:
        """With auxiliary unknowns the kernels see only a stand-in for the energy, and NumPy has to sum it."""
        return len(self.solver.saddle.primals) == len(self.chain.links[0].source.variables)

    def explain(self) -> str:
        text = "\n".join([*self.chain.explain(), self.solver.explain()])
        return text.replace("#slope", "slope").replace("#w", "w").replace("#raised", "raised")

    def kernels(self) -> list[Step]:
        own = plan_for(self.solver.saddle, self.solver.first_dtype).build(tangents, self.terms)
        return [*self.solver.kernels(), *own.linear, *own.reweight]

    def touch(self) -> None:
        """Puts each concave term's tangent at the present iterate in its place."""
        session, own = self.solver.session, self.tangents
        session.run(own.linear)
        session.run(own.reweight)
        weights = {name: session.get(block) for name, block in own.weights.items()}
        for weight in weights.values():
            largest = float(session.monitor.team.max(weight.max()))
            np.maximum(weight, LEAST_WEIGHT * largest if largest * SINGLE_RANGE > 1 else 10 / SINGLE_RANGE, out=weight)
        if weights:
            self.solver.rebind(weights)

    def state(self) -> State:
        """Of the tangents."""
        session, own = self.solver.session, self.tangents
        slopes = {name: functools.partial(session.get, block) for name, block in own.slopes.items()}
        return {"slopes": slopes, "weights": {name: self.solver.evaluate.values[name] for name in own.weights}}

    def restore(self, saved: State) -> None:
        self.solver.rebind({name: np.asarray(weight) for name, weight in saved["weights"].items()})
        for name, block in self.tangents.slopes.items():
            self.solver.session.put(block, self.solver.evaluate.sizes.slab.refitted(saved["slopes"][name], block.axes))

    def _shift(self) -> float:
        """What the concave terms exceed their lines by, at the iterate."""
        if not self.terms:
            return 0.0
        session = self.solver.session
        steps, totals = session.build(shortfall, self.terms)
        session.run(steps)
        return float(sum(session.workspace.read(totals))) - self.solver.evaluate.number(OFFSET)

    def score(self) -> tuple[float, float]:
        """The energy with its concave terms, and the violation, by the kernels."""
        energy, excess = self.solver.score()
        return energy + self._shift(), excess

    def judge(self, iterations: int) -> Standing:
        """How far the iterate is from solving the present problem, relative to the energy with its concave terms."""
        measure, error = self.solver.judge(self._shift(), iterations)
        has_overflowed = math.isnan(measure.energy) and not self.solver.saddle.has_auxiliary
        return Standing(measure.energy, None, error, "diverged" if has_overflowed else None)

    def iterate(self, count: int) -> None:
        """With no stopping test."""
        monitor = self.solver.monitor
        iterate(self.solver, self.solver.plan(max(1, min(count, monitor.iterations_left))), monitor)
