"""The adjoint solve: how the optimum answers a small linear term.

The optimality conditions are symmetric, so for a loss with the gradient `s` in the unknowns (Domke 2010),

    d loss / d input = d/dh  d/d input  of the Lagrangian at the optimum of  E(u) + h <s, u>.

The solver's own methods and kernels find that optimum from the one without `s`. They keep no past iterates.
"""

from __future__ import annotations

import math
from collections.abc import Collection, Mapping

import numpy as np

from proxlang.engines.saddle.balance import Scales
from proxlang.engines.saddle.choice import METHODS, successor
from proxlang.engines.saddle.convex import STEP_SCALES, ConvexSolver
from proxlang.engines.saddle.iteration import settling
from proxlang.engines.saddle.plan import plan_for
from proxlang.engines.saddle.session import Session
from proxlang.gradients.kernels import correction, prices, stand_in, with_corrections
from proxlang.graph.axes import Array
from proxlang.graph.node import Node, Unknown
from proxlang.run.loop import Engine, Standing

FIRST_TEST = 10
# Times sqrt(tol). The forward solve's error moves the gradient of an input by about that much, so less buys nothing.
ACCURACY = 3
PATIENCE = 500  # iterations; near the optimum the problem is linear, where restarts beat any method that takes longer
GROWTH = 0.5  # of the iterations between tests; the change over so long a stretch is about the error that is left
# The added force over a typical one, times sqrt(tol). The quotient is off by about this; with less, the optimum would
# creep along the flat directions that an inexact solution of a piecewise linear model has.
FORCE = {"float64": 0.1, "float32": 1.0}  # in float32, a smaller one drowns in rounding
LEAST_TOLERANCE = 1e-9  # below it, the force would drown in the rounding of the quotient
FADED = 0.1  # a response that constraints take back is measured against this share of the largest that it was


class Response(Engine):
    """`solver` is that of the forward solve, not yet opened, and `start` its result with the duals."""

    def __init__(self, solver: ConvexSolver, start: Mapping[str, Array]) -> None:
        # Only a strongly convex model answers a force that float32 can show in proportion.
        is_single = solver.method_name == "accelerated" and all(
            start[n].dtype == "float32" for n in solver.survey.start
        )
        self._solver, self.dtype = solver, "float32" if is_single else "float64"
        plan, sizes = plan_for(with_corrections(solver.saddle), self.dtype), solver.evaluate.sizes
        with solver.monitor.compiling():
            self._correction, self._prices = plan.build(correction), plan.build(prices)
        zeros = {str(node): np.broadcast_to(np.float32(0), sizes.shape(node.axes)) for node in self._correction.results}
        self.session = Session(plan, solver.evaluate.having(zeros), solver.options, solver.monitor)
        self._start = start
        self.error = math.inf

    def settle(self) -> None:
        """Makes the start an exact optimum."""
        session = self.session
        session.set_state(self._start)
        self._scales = Scales(session, self._solver.survey, self._start.get(STEP_SCALES))
        self._scales.keep_steps()
        session.run(self._correction.steps)
        session.rebind({str(node): session.get(block, planar=True) for node, block in self._correction.results.items()})
        self.optimum = self._before = session.unknowns()
        self._largest = dict.fromkeys(self.optimum, 0.0)

    def figures(self, wanted: Collection[Node]) -> dict[str, Array]:
        """The unknowns and the prices among `wanted`, at the present state."""
        session, blocks = self.session, {n: b for n, b in self._prices.results.items() if n in wanted}
        session.run(self._prices.steps if blocks else ())
        found = {str(node): session.get(block, planar=True) for node, block in blocks.items()}
        return found | {str(node): self._before[str(node)] for node in wanted if isinstance(node.op, Unknown)}

    def load(self, seeds: Mapping[str, Array]) -> float:
        """Adds the linear term, and returns its factor h."""
        survey, session, tol = self._solver.survey, self.session, self._solver.options.tol
        force = FORCE[self.dtype] * math.sqrt(max(tol, LEAST_TOLERANCE)) * survey.slope_scale
        factor = force / max(float(np.abs(seed).max()) for seed in seeds.values())
        slopes = {str(stand_in("slope", name, axes=())): factor * seed for name, seed in seeds.items()}
        session.rebind({name: session.evaluate.values[name] + slope for name, slope in slopes.items()})
        self._method = METHODS[self._solver.method_name](session, self._scales)
        return factor

    def plan(self, most: int) -> int:
        return min(most, max(FIRST_TEST, int(GROWTH * self._solver.monitor.iterations)))

    def advance(self, count: int, last: bool) -> None:
        rows = self._method.rows(count)
        self._method.run(settling(rows) if last else rows)
        if last:
            self._method.settle()

    def measure(self) -> Standing:
        now, errors = self.session.unknowns(), []
        for name, u in now.items():
            size, change = (float(np.linalg.norm(u - other[name])) for other in (self.optimum, self._before))
            self._largest[name] = max(self._largest[name], size)
            is_rounding = change <= 2 * np.finfo(u.dtype).eps * float(np.linalg.norm(u))
            errors.append(0.0 if is_rounding else change / max(size, FADED * self._largest[name]))
        self._before, self.error = now, float(np.max(errors))
        return Standing(math.nan, None, (self.error / ACCURACY) ** 2, "diverged" if math.isnan(self.error) else None)

    def adapt(self, standing: Standing) -> None:
        solver, done, error = self._solver, self._solver.monitor.iterations, standing.error
        is_slow = done >= PATIENCE
        if name := successor(
            solver.method_name, self._method, done, error, solver.options.tol, is_slow, solver.options
        ):
            solver.method_name, self._method = name, METHODS[name](self.session, self._scales)
        else:
            self._method.observe(done, error, None)
