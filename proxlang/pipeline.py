"""The passes from a bound energy to an outcome.

1. reduce    by the exact reductions that every strategy gets                            reduce/
2. choose    the strategy with the highest priority among those that claim the result
3. solve     an engine: split into G(u) + sum of F(K u), lifted, or tabulated             engines/
             or an outer loop, which reduces further and comes back here                  outer/
4. go back   through the reductions in reverse                                           reduce/, rounding/

    entropy        Hull, Flows, Tangent; the chords give the bound, and tangents the descent
    alternation    Hull; then for each block Hold, and the pipeline
    warping        Hull, Coarsen, Linearise; then for each block Hold, Flows, Tangent
    descent        ProxLinear, and the pipeline

Complex numbers have become pairs of real ones before binding, in reduce/complex.py.
"""

import functools
from collections.abc import Sequence
from dataclasses import replace

from proxlang.engines.saddle.convex import ConvexSolver, solve_convex
from proxlang.engines.saddle.survey import check_data
from proxlang.errors import suggestion
from proxlang.graph.energy import Energy
from proxlang.graph.evaluate import Evaluator
from proxlang.kernel.form import Step
from proxlang.reduce.base import REDUCTIONS, Chain
from proxlang.reduce.concave import Concave
from proxlang.reduce.hull import Hull
from proxlang.reduce.perimeter import Flows
from proxlang.reduce.tangent import Tangent
from proxlang.run.monitor import Monitor
from proxlang.run.options import Options
from proxlang.run.result import Outcome
from proxlang.run.strategy import STRATEGIES, Strategy, strategy
from proxlang.split.splitter import split


class Pipeline:
    """Making one checks the model and its data, and does no heavy work."""

    def __init__(self, energy: Energy, evaluate: Evaluator, options: Options) -> None:
        self.chain = chain = Chain(energy, evaluate).through(*REDUCTIONS)
        options = replace(options, start=options.start and chain.forward(options.start))
        self.strategy = choose_strategy(chain.energy)(chain.energy, chain.evaluate, options)

    def solve(self, monitor: Monitor) -> Outcome:
        return self.chain.back(self.strategy.solve(monitor))

    def explain(self) -> str:
        return "\n".join([*self.chain.explain(), self.strategy.explain()])


def convexified(energy: Energy, evaluate: Evaluator, added: Sequence[Concave] = (), changing: bool = False) -> Chain:
    """For an outer loop that keeps one convex solver running: hulls, flows, and lines for the concave terms."""
    chain, discrete = Chain(energy, evaluate).through(Hull, Flows), [v for v in energy.variables if v.domain.discrete]
    return chain.then(Tangent(chain.energy, chain.evaluate, added, [v.node for v in discrete], changing))


@functools.lru_cache(maxsize=64)  # a small solve would spend a fifth of its time here
def choose_strategy(energy: Energy) -> type[Strategy]:
    names = [kind.name for kind in STRATEGIES if kind.name]
    for relaxation in energy.relaxations:
        if relaxation.strategy not in names:
            hint = suggestion(relaxation.strategy, names) or (f"; there are {', '.join(names)}" if names else "")
            raise relaxation.span.error(f"this release has no strategy '{relaxation.strategy}'{hint}")
    return max((kind for kind in STRATEGIES if kind.claims(energy)), key=lambda kind: kind.priority)


@strategy
class Convex(Strategy):
    """The model as it stands."""

    priority = -100
    resumes = spreads = True

    def __init__(self, energy: Energy, evaluate: Evaluator, options: Options) -> None:
        super().__init__(energy, evaluate, options)
        check_data(split(energy, evaluate.sizes, options.host_is_near), evaluate)

    @classmethod
    def claims(cls, energy: Energy) -> bool:
        return True

    def _solver(self) -> ConvexSolver:
        return ConvexSolver(self.energy, self.evaluate, self.options, Monitor(self.options))

    def explain(self) -> str:
        return self._solver().explain()

    def kernels(self) -> list[Step]:
        return self._solver().kernels()

    def solve(self, monitor: Monitor) -> Outcome:
        return solve_convex(self.energy, self.evaluate, self.options, monitor, self.checkpoint)
