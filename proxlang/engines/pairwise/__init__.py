"""Unknowns in `labels(...)`, with a pointwise data term and penalties on the differences between neighbours.

After Schoenemann, "Comparing linear and convex relaxations for stereo and motion"; see docs/labelling.md.
"""

from proxlang.graph.energy import Energy
from proxlang.graph.evaluate import Evaluator
from proxlang.kernel.form import Step
from proxlang.run.monitor import Monitor
from proxlang.run.options import Options
from proxlang.run.result import Outcome
from proxlang.run.strategy import Strategy, strategy


@strategy
class Pairwise(Strategy):
    name = "pairwise"
    resumes = forbids = True

    @classmethod
    def claims(cls, energy: Energy) -> bool:
        if energy.relaxations:
            return all(relaxation.strategy == cls.name for relaxation in energy.relaxations)
        return any(variable.domain.kind == "labels" for variable in energy.variables)

    def __init__(self, energy: Energy, evaluate: Evaluator, options: Options) -> None:
        from proxlang.engines.pairwise.driver import Driver

        super().__init__(energy, evaluate, options)
        self._driver = Driver(energy, evaluate, options)

    def explain(self) -> str:
        return self._driver.explain()

    def kernels(self) -> list[Step]:
        return self._driver.kernels()

    def solve(self, monitor: Monitor) -> Outcome:
        return self._driver.solve(monitor, self.checkpoint)
