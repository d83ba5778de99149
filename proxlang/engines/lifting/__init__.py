"""Sublabel-accurate functional lifting (Möllenhoff and Cremers, ICCV 2017)."""

from proxlang.errors import InputError
from proxlang.graph.energy import Energy
from proxlang.graph.evaluate import Evaluator
from proxlang.kernel.form import Step
from proxlang.run.monitor import Monitor
from proxlang.run.options import Options
from proxlang.run.result import Outcome
from proxlang.run.strategy import Strategy, strategy


@strategy
class Lifting(Strategy):
    """`relax u by lifting(labels = 8)`: any pointwise data term under a first-order regulariser."""

    name = "lifting"
    priority = 50
    resumes = spreads = True

    def __init__(self, energy: Energy, evaluate: Evaluator, options: Options) -> None:
        from proxlang.engines.lifting import reading

        super().__init__(energy, evaluate, options)
        if options.method not in (None, "primal-dual"):
            raise InputError(f"lifting has no method {options.method!r}, only primal-dual")
        self.model = reading.read(energy, evaluate)

    def explain(self) -> str:
        from proxlang.engines.lifting.explain import describe

        return describe(self.model)

    def kernels(self) -> list[Step]:
        from proxlang.engines.lifting.solver import all_steps

        return all_steps(self.model, self.options)

    def solve(self, monitor: Monitor) -> Outcome:
        from proxlang.engines.lifting.solver import solve

        return solve(self.model, self.options, monitor, self.checkpoint)
