"""The strategy: which models it takes, and how it reads one."""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np

from proxlang.atoms.logarithms import Entropy
from proxlang.engines.saddle.convex import ConvexSolver
from proxlang.engines.saddle.plan import plan_for
from proxlang.engines.saddle.survey import check_data
from proxlang.errors import InputError, suggestion
from proxlang.graph import ops
from proxlang.graph.axes import listed
from proxlang.graph.energy import Energy
from proxlang.graph.evaluate import Evaluator
from proxlang.graph.node import Node, walk
from proxlang.kernel.form import Step
from proxlang.outer.entropy.concave import DISCRETE_FLOOR, Concave, entropy_term, separate, summed, with_weight_added
from proxlang.outer.entropy.descent import PERIOD, REWEIGHTING_PERIOD, period
from proxlang.outer.entropy.limits import Limits
from proxlang.outer.entropy.perimeter import Perimeter
from proxlang.outer.entropy.reading import RAISED, Reading
from proxlang.outer.entropy.run import Run
from proxlang.outer.entropy.surrogate import Lines, placeholders, slope_name, surrogate
from proxlang.outer.entropy.tangents import shortfall, tangents
from proxlang.run.monitor import Monitor
from proxlang.run.options import Options
from proxlang.run.result import Outcome
from proxlang.run.strategy import Strategy, strategy
from proxlang.split.saddle import Check
from proxlang.split.splitter import split

ROUNDED = ("binary", "onehot")
MOST_SEED = 65535


@dataclass(frozen=True)
class Settings:
    """The options of `relax u by entropy(...)`."""

    growth: float = 1.0
    seed: int = 0
    unknowns: tuple[str, ...] = ()  # whose entropy the schedule weighs


def _settings(energy: Energy, evaluate: Evaluator) -> Settings:
    if not energy.relaxations:
        return Settings()
    line, *others = energy.relaxations
    if others:
        raise others[0].span.error("a model that is relaxed by entropy has one 'relax' line; name all unknowns in it")
    given = {"growth": 2.0, "seed": 0.0}
    for key, value in line.options:
        if key not in given:
            raise line.span.error(
                f"entropy has no option '{key}'{suggestion(key, given) or '; it has growth and seed'}"
            )
        if isinstance(value, str) or value.axes:
            raise line.span.error(f"{key} must be one number, not {value}")
        given[key] = evaluate.number(value)
    if not 1 <= given["growth"] <= 100:
        raise InputError(str(line.span.error(f"growth must be from 1 (no schedule) to 100, not {given['growth']:g}")))
    if not (0 <= given["seed"] <= MOST_SEED and given["seed"].is_integer()):
        message = f"seed must be a whole number from 0 to {MOST_SEED}, not {given['seed']:g}"
        raise InputError(str(line.span.error(message)))
    for name in line.unknowns:
        if energy.variable(name).domain.kind not in ROUNDED:
            raise line.span.error(f"entropy relaxes unknowns in {{0, 1}} or onehot(l), and {name} is in neither")
    return Settings(given["growth"], int(given["seed"]), line.unknowns if given["growth"] > 1 else ())


def _parts(energy: Energy) -> tuple[tuple[Node, ...], tuple[Concave, ...]]:
    return separate(energy.objective, energy.objective.span and energy.objective.span.source)


def _by_sign(energy: Energy, evaluate: Evaluator) -> tuple[list[Node], tuple[Concave, ...]]:
    """With the data known, a term that is written as concave may turn out to be absent or convex."""
    rest, written = _parts(energy)
    convex, concave = list(rest), []
    for term in written:
        if not evaluate.is_finite(term.depth):
            raise InputError(str(term.node.error(f"the weight of {term.node}, {term.weight}, must be finite")))
        is_concave = ops.compare(term.depth, ">", ops.ZERO)
        if evaluate.least(term.depth) < 0:
            convex.append(summed(term.node, ops.where(is_concave, ops.ZERO, term.weight)))
            term = replace(term, weight=ops.where(is_concave, term.weight, ops.ZERO))
        if evaluate.most(term.depth) > 0:
            concave.append(term)
    return convex, tuple(concave)


def _rounding(limits: Limits) -> str:
    if limits.volume is None:
        way = "the best threshold" if limits.has_free_threshold else "the largest label"
    else:
        way = "sorting, to meet the volume" + (f" for each {listed(limits.volume.kept)}" if limits.volume.kept else "")
    return f"  {limits.variable.name} by {way}" + ", then mended along its boundary" * (not limits.only_volume)


@strategy
class EntropyRelaxation(Strategy):
    name = "entropy"
    resumes = spreads = True

    @classmethod
    def claims(cls, energy: Energy) -> bool:
        kinds = {variable.domain.kind for variable in energy.variables}
        if energy.relaxations or "labels" in kinds:
            return any(line.strategy == cls.name for line in energy.relaxations)
        has_perimeter = any(isinstance(node.op, Perimeter) for node in walk(energy.roots))
        return bool(kinds.intersection(ROUNDED) or has_perimeter or _parts(energy)[1])

    def __init__(self, energy: Energy, evaluate: Evaluator, options: Options) -> None:
        super().__init__(energy, evaluate, options)
        settings = _settings(energy, evaluate)
        convex, concave = _by_sign(energy, evaluate)
        for variable in map(energy.variable, settings.unknowns):
            entropy = Node(Entropy(not variable.domain.axis), [variable.node], (), variable.span)
            concave = with_weight_added(concave, entropy_term(entropy, RAISED))
        limits = [Limits(v, energy, evaluate) for v in energy.variables if v.domain.kind in ROUNDED]
        if options.method is None and limits and all(own.volume and own.only_volume for own in limits):
            # Restarts gain nothing against a volume, and their anchors would take half as much memory again.
            self.options = replace(options, method="primal-dual")
        rounded = [own.variable.node for own in limits]
        concave = tuple(
            replace(t, floor=DISCRETE_FLOOR) if t.is_entropy and t.argument in rounded else t for t in concave
        )
        evaluate = evaluate.having({**placeholders(concave, evaluate), str(RAISED): np.array(0.0)})
        relaxed = surrogate(energy, convex, concave, evaluate)
        saddle = split(relaxed, evaluate.sizes, options.host_is_near)
        checks = (
            Check(replace(r, message=r.message.replace("convex", "concave")), t.node)
            for t in concave
            for r in t.requirements
        )
        check_data(replace(saddle, checks=(*saddle.checks, *checks)), evaluate)
        lines = Lines(energy, concave, saddle, evaluate)
        self._reading = Reading(energy, relaxed, evaluate, concave, lines, limits, settings.growth, settings.seed)

    def _solver(self) -> ConvexSolver:
        return self._reading.solver(self.options, Monitor(self.options))

    def explain(self) -> str:
        reading, text = self._reading, []
        for limits in reading.limits:
            hull = "onehot → simplex" if limits.variable.domain.axis else "{0, 1} → [0, 1]"
            text.append(f"Relaxation of {limits.variable.name}: {hull}")
        if len(reading.relaxed.variables) > len(self.energy.variables):
            text.append("Perimeter: the least total length of flows w between pairs of labels")
        for index, term in enumerate(reading.concave):
            how = (
                f"a kernel renews its tangent every {PERIOD} iterations"
                if term.argument.affine
                else f"its tangent is renewed every {REWEIGHTING_PERIOD} iterations, through the host"
            )
            text.append(f"Concave: {term.weight} · {term.node} → {slope_name(index)} · {term.argument}; {how}")
        if reading.concave:
            first = (
                "chords, which bound the energy from below"
                if reading.lines.bound_from_below
                else "fixed lines; there is no lower bound"
            )
            text.append(f"  DC programming, after a convex solve with {first}")
        if reading.growth > 1:
            text.append(f"  The weight of entropy is multiplied by {reading.growth:g} until the solution is discrete")
        text.append(self._solver().explain())
        if reading.limits:
            text += ["Rounding, on the host; the best result seen is kept:", *map(_rounding, reading.limits)]
        return "\n".join(text).replace("#slope", "slope").replace("#w", "w").replace(str(RAISED), "raised")

    def kernels(self) -> list[Step]:
        solver = self._solver()
        plan, concave = plan_for(solver.saddle, solver.first_dtype), self._reading.concave
        if not concave:
            return solver.kernels()
        own = plan.build(tangents, concave)
        descent = [*own.linear, *own.reweight, *plan.build(period, concave), *plan.build(shortfall, concave)[0]]
        return list(dict.fromkeys([*solver.kernels(), *descent]))

    def solve(self, monitor: Monitor) -> Outcome:
        return Run(self._reading, self.options, monitor, self.checkpoint).solve()
