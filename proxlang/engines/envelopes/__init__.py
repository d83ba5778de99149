"""`relax r by envelopes(...)`: tabulate each local term, and minimise the sum of their convex envelopes.

After "Approximate envelope minimization for curvature regularity"; docs/envelopes.md has the mathematics.
"""

from proxlang.graph.energy import Energy
from proxlang.graph.evaluate import Evaluator
from proxlang.kernel.form import Step
from proxlang.run.monitor import Monitor
from proxlang.run.options import Options
from proxlang.run.result import Outcome
from proxlang.run.strategy import Strategy, strategy


@strategy
class Envelopes(Strategy):
    name = "envelopes"
    priority = 50
    resumes = True

    def __init__(self, energy: Energy, evaluate: Evaluator, options: Options) -> None:
        from proxlang.engines.envelopes.plan import Plan

        super().__init__(energy, evaluate, options)
        self._plan = Plan(energy, evaluate, options, self.name)

    def explain(self) -> str:
        return self._plan.explain()

    def kernels(self) -> list[Step]:
        return self._plan.kernels()

    def solve(self, monitor: Monitor) -> Outcome:
        from proxlang.engines.envelopes.solver import Solver

        solver = Solver(self.energy, self.evaluate, self._plan.layout, self._plan.form, self.options, monitor)
        return solver.solve(self.checkpoint)
