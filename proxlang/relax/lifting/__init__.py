"""Sublabel-accurate functional lifting (Möllenhoff and Cremers, ICCV 2017)."""

from proxlang.errors import InputError
from proxlang.graph.energy import Energy
from proxlang.graph.evaluate import Evaluator
from proxlang.kernel.form import Step
from proxlang.relax.base import Strategy, strategy
from proxlang.solve.monitor import Monitor
from proxlang.solve.options import Options
from proxlang.solve.result import Outcome


@strategy
class Lifting(Strategy):
    """`relax u by lifting(labels = 8)`: any pointwise data term under a first-order regulariser."""

    name = "lifting"
    priority = 50
    resumes = spreads = True

    def __init__(self, energy: Energy, evaluate: Evaluator, options: Options) -> None:
        from proxlang.relax.lifting import reading

        super().__init__(energy, evaluate, options)
        if options.method not in (None, "primal-dual"):
            raise InputError(f"lifting has no method {options.method!r}, only primal-dual")
        self.model = reading.read(energy, evaluate)

    def explain(self) -> str:
        from proxlang.relax.lifting.explain import describe

        return describe(self.model)

    def kernels(self) -> list[Step]:
        from proxlang.relax.lifting.solver import all_steps

        return all_steps(self.model, self.options)

    def solve(self, monitor: Monitor) -> Outcome:
        from proxlang.relax.lifting.solver import solve

        return solve(self.model, self.options, monitor, self.checkpoint)
