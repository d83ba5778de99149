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
    resumes = forbids = True

    def __init__(self, energy: Energy, evaluate: Evaluator, options: Options) -> None:
        from proxlang.engines.envelopes.model import EnvelopeModel

        super().__init__(energy, evaluate, options)
        self.model = EnvelopeModel(energy, evaluate, options)

    def explain(self) -> str:
        return self.model.explain()

    def kernels(self) -> list[Step]:
        return self.model.kernels()

    def solve(self, monitor: Monitor) -> Outcome:
        from proxlang.engines.envelopes.engine import solve

        return solve(self.model, monitor, self.checkpoint)
