"""The first-order methods. Each is a schedule of numbers for the same kernels, and a rule for restarting."""

from __future__ import annotations

import math
from collections.abc import Mapping
from typing import ClassVar

import numpy as np

from proxlang.engines.saddle.balance import Balance, Scales
from proxlang.engines.saddle.iteration import Variant, iteration, schedule
from proxlang.engines.saddle.measure import Measure
from proxlang.engines.saddle.plan import Plan
from proxlang.engines.saddle.session import Session
from proxlang.engines.saddle.stepsizes import conditioning
from proxlang.graph.axes import Array
from proxlang.graph.evaluate import Evaluator
from proxlang.kernel.expr import Field
from proxlang.kernel.form import Step
from proxlang.run.checkpoint import carried


class Method:
    description: ClassVar[str]
    variant: ClassVar[Variant] = Variant()
    spacing: ClassVar[float] = 0.25  # the longest stretch between tests, as a share of the iterations so far

    def __init__(self, session: Session, scales: Scales) -> None:
        self.session, self.scales = session, scales
        with session.monitor.compiling():
            self.steps = self.kernels(session.plan, session.evaluate)

    @classmethod
    def kernels(cls, plan: Plan, evaluate: Evaluator) -> list[Step]:
        return plan.build(iteration, cls.variant)

    @property
    def carried(self) -> list[Field]:
        """The fields that it goes on from."""
        return carried(self.steps)

    def numbers(self) -> dict[str, float]:
        """Its counters and step lengths, for a checkpoint."""
        return {name: value for name, value in vars(self).items() if isinstance(value, int | float)}

    def restore(self, numbers: Mapping[str, float]) -> None:
        vars(self).update({name: value for name, value in numbers.items() if hasattr(self, name)})
        self.rows(0)  # which brings the kernels' own data up to date

    def settle(self) -> None:
        """Brings the unknowns and duals up to date before they are looked at."""

    def rows(self, count: int) -> Array:
        """The schedule of the next iterations."""
        raise NotImplementedError

    @property
    def pace(self) -> float:
        """What a warm start takes over from an accelerated method."""
        return 1.0

    def resume(self, pace: Array | None) -> None:
        """Takes over from an earlier run."""

    def observe(self, iterations: int, error: float, measure: Measure) -> None:
        """Called after each stopping test."""


class Balanced(Method):
    description = "primal-dual (Chambolle-Pock), over-relaxed, with diagonal steps balanced as it runs"
    extrapolation: ClassVar[float] = 1.0
    overshoot: ClassVar[float] = 0.9

    def __init__(self, session: Session, scales: Scales) -> None:
        super().__init__(session, scales)
        self._balance = Balance(session, scales, whole=self.variant.anchored)
        self._restarted_at, self._error_then = 0, math.inf

    @property
    def carried(self) -> list[Field]:
        return carried([*self.steps, *self._balance.steps])

    def rows(self, count: int) -> Array:
        return schedule(count, 1 / self.scales.room, self.scales.room, self.extrapolation, self.overshoot)

    def observe(self, iterations: int, error: float, measure: Measure) -> None:
        if abs(iterations - self._restarted_at) >= 0.18 * iterations or error < 0.2 * self._error_then:
            self._restart(measure)
            self._restarted_at, self._error_then = iterations, error

    def _restart(self, measure: Measure) -> None:
        # The shares seen at the best fixed ratios: a strongly convex G makes its part of the gap quadratic.
        ideal, share = 0.2 if self.scales.survey.strongly_convex else 4.0, measure.primal_share
        self._balance.restart(None if share is None else math.log(ideal / share))


class ArrowHurwicz(Balanced):
    description = (
        "Arrow-Hurwicz: primal-dual without extrapolation; it is sure to converge only for a strongly convex G"
    )
    extrapolation = overshoot = 0.0


class Restarted(Balanced):
    """Lu and Yang (2024)."""

    description = "primal-dual with reflected Halpern restarts and an adaptive primal weight"
    variant = Variant(anchored=True)
    _age = 0

    def rows(self, count: int) -> Array:
        pull = 1 / (np.arange(count) + self._age + 2)
        self._age += count
        return schedule(count, 1 / self.scales.room, self.scales.room, 1.0, 1.0, pull)

    def _restart(self, measure: Measure) -> None:
        if any(term.atom.describe().is_set for term in self.session.plan.saddle.duals):
            self._balance.restart(None)  # the gap at an infeasible point has no sides
        else:
            super()._restart(measure)
        self._age = 0


class StronglyConvex(Method):
    spacing = 1.0

    def __init__(self, session: Session, scales: Scales) -> None:
        super().__init__(session, scales)
        for block in (block for blocks in session.plan.duals for block in blocks if self.variant.dual_momentum):
            session.put(block.twin("ahead"), session.get(block, planar=True))
        self._error_then = math.inf

    @property
    def unit(self) -> float:
        """The damping at which the shortest primal step times its curvature is one."""
        steps, worst = self.session.build(conditioning)
        self.session.run(steps)
        return self.scales.room / (self.session.workspace.read([worst])[0] or 1.0)

    def observe(self, iterations: int, error: float, measure: Measure) -> None:
        """Restarts turn the rate 1 / k^2 into a linear one wherever the problem allows that."""
        if self._error_then == math.inf:
            self._error_then = error
        elif error < 1e-5 * self._error_then:
            self._error_then = error
            self._restart()

    def _restart(self) -> None:
        pass


class Accelerated(StronglyConvex):
    description = "primal-dual (Chambolle-Pock), over-relaxed, and accelerated because G is strongly convex"
    _step = 1.0  # the shortest primal step times its curvature

    def rows(self, count: int) -> Array:
        steps = [self._step]
        for _ in range(count):
            steps.append(steps[-1] / math.sqrt(1 + 0.8 * steps[-1]))  # theory allows up to 2; less is faster
        self._step, tau, room, unit = steps[-1], np.array(steps), self.scales.room, self.unit
        return schedule(count, unit / (room * tau[:-1]), room * unit / tau[1:], tau[1:] / tau[:-1], 0.8)

    @property
    def pace(self) -> float:
        return self._step

    def resume(self, pace: Array | None) -> None:
        if pace is not None:
            self._step = float(pace)
            self._restart()

    def _restart(self) -> None:
        self._step = min(1.0, 4 * self._step)


class DualAscent(StronglyConvex):
    description = "projected gradient ascent on the dual (Chambolle's projection)"
    variant = Variant(dual_momentum=True)

    def rows(self, count: int) -> Array:
        return schedule(count, 0.0, 1.9 * self.unit * self.scales.room, 0.0)


class AcceleratedDualAscent(DualAscent):
    description = "accelerated projected gradient ascent on the dual (Beck and Teboulle)"
    _age = 0

    def rows(self, count: int) -> Array:
        age = np.arange(count) + self._age
        self._age += count
        return schedule(count, 0.0, self.unit * self.scales.room, age / (age + 4))

    def _restart(self) -> None:
        self._age = 0
