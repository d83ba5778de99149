"""Binary and one-hot unknowns, perimeters and concave terms: relax, descend by DC programming, round.

After Souiai et al., "Entropy Minimization for Convex Relaxation Approaches", ICCV 2015.
"""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from proxlang.atoms.logarithms import Entropy
from proxlang.engines.saddle.plan import plan_for
from proxlang.graph.axes import listed
from proxlang.graph.energy import Energy
from proxlang.graph.evaluate import Evaluator
from proxlang.graph.node import Node
from proxlang.kernel.form import Step
from proxlang.outer.entropy.dc import PERIOD, REWEIGHTING_PERIOD, period
from proxlang.outer.entropy.stages import RAISED, Schedule, Stages
from proxlang.outer.surrogate import Surrogate, within_range
from proxlang.outer.tangents import shortfall
from proxlang.pipeline import Convex, convexified
from proxlang.reduce.concave import Concave, entropy_term, separate
from proxlang.reduce.hull import ROUNDED, Hull
from proxlang.reduce.perimeter import Flows
from proxlang.rounding.limits import Limits
from proxlang.run.monitor import Monitor
from proxlang.run.options import Options
from proxlang.run.result import Outcome
from proxlang.run.settings import LineOptions
from proxlang.run.strategy import Strategy, strategy

MOST_GROWTH, MOST_SEED = 100, 65535


def _schedule(energy: Energy, evaluate: Evaluator) -> tuple[Schedule, list[Concave]]:
    """The options of `relax u by entropy(...)`, and the entropies whose weight it raises."""
    if not energy.relaxations:
        return Schedule(), []
    line, *others = energy.relaxations
    if others:
        raise others[0].span.error("a model that is relaxed by entropy has one 'relax' line; name all unknowns in it")
    given, variables = LineOptions([line], ["growth", "seed"], evaluate), list(map(energy.variable, line.unknowns))
    schedule = Schedule(given.number("growth", 2, 1, MOST_GROWTH), given.count("seed", 0, 0, MOST_SEED))
    for v in (v for v in variables if v.domain.kind not in ROUNDED):
        raise line.span.error(f"entropy relaxes unknowns in {{0, 1}} or onehot(l), and {v.name} is in neither")
    entropies = (Node(Entropy(not v.domain.axis), [v.node], (), v.span) for v in variables if schedule.growth > 1)
    return schedule, [entropy_term(entropy, RAISED) for entropy in entropies]


def _rounding(limits: Limits) -> str:
    if limits.volume is None:
        way = "the best threshold" if limits.has_free_threshold else "the largest label"
    else:
        way = "sorting, to meet the volume" + (f" for each {listed(limits.volume.kept)}" if limits.volume.kept else "")
    return f"  {limits.variable.name} by {way}" + ", then mended to meet its constraints" * (not limits.is_simple)


@strategy
class EntropyRelaxation(Strategy):
    name = "entropy"
    resumes = spreads = True

    @classmethod
    def claims(cls, energy: Energy) -> bool:
        if energy.relaxations or any(variable.domain.kind == "labels" for variable in energy.variables):
            return super().claims(energy)
        return Hull.accepts(energy) or Flows.accepts(energy) or bool(separate(energy)[1])

    def __init__(self, energy: Energy, evaluate: Evaluator, options: Options) -> None:
        super().__init__(energy, evaluate, options)
        self.schedule, raised = _schedule(energy, evaluate)
        self.chain = convexified(energy, evaluate.having({str(RAISED): np.array(0.0)}), raised)
        Convex(self.chain.energy, self.chain.evaluate, options)  # which checks it
        self._limits = list(hull.limits.values()) if (hull := self.chain.find(Hull)) else []
        if options.method is None and self._limits and all(own.volume and own.only_volume for own in self._limits):
            # Restarts gain nothing against a volume, and their anchors would take half as much memory again.
            self.options = replace(options, method="primal-dual")

    def surrogate(self) -> Surrogate:
        return Surrogate(self.chain, self.options, Monitor(self.options))

    def explain(self) -> str:
        surrogate = self.surrogate()
        text = [surrogate.explain()]
        if surrogate.terms:
            is_fused = all(term.argument.affine for term in surrogate.terms)
            how = f"{PERIOD} iterations, by a kernel" if is_fused else f"{REWEIGHTING_PERIOD}, through the host"
            text.append(f"Then DC programming: the tangents are renewed every {how}")
        if self.schedule.growth > 1:
            text.append(f"  The weight of entropy is multiplied by {self.schedule.growth:g} until u is discrete")
        if self._limits:
            text += ["Rounding, on the host; the best result seen is kept:", *map(_rounding, self._limits)]
        return "\n".join(text)

    def kernels(self) -> list[Step]:
        surrogate = self.surrogate()
        plan, terms = plan_for(surrogate.solver.saddle, surrogate.solver.first_dtype), surrogate.terms
        descent = [*plan.build(period, terms), *plan.build(shortfall, terms)[0]] if terms else []
        return list(dict.fromkeys([*surrogate.kernels(), *descent]))

    def solve(self, monitor: Monitor) -> Outcome:
        def attempt(options: Options) -> Outcome:
            return Stages(self.chain, self.schedule, options, monitor, self.checkpoint).solve()

        return within_range(attempt, self.options)
