"""Plug-and-play ADMM (Venkatakrishnan, Bouman and Wohlberg 2013): a denoiser D stands for the prox of a prior.

u     <- argmin of the other terms + weight * |u - (clean - noise)|^2 / (2 sigma^2)
clean <- D(u + noise, sigma)
noise <- noise + u - clean
"""

from __future__ import annotations

import itertools
import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np

from proxlang.errors import InputError
from proxlang.graph import ops
from proxlang.graph.axes import Array, Sizes
from proxlang.graph.call import Call
from proxlang.graph.energy import Energy
from proxlang.graph.evaluate import Evaluator
from proxlang.graph.node import Node, Op, Unknown, rewriter, walk
from proxlang.kernel.form import Step
from proxlang.outer.surrogate import Surrogate
from proxlang.pipeline import Convex, convexified
from proxlang.reduce.base import named
from proxlang.run.loop import FAILURES, Engine, Standing, run
from proxlang.run.monitor import Monitor
from proxlang.run.options import Options
from proxlang.run.precision import SINGLE_STEP
from proxlang.run.result import Outcome
from proxlang.run.strategy import Strategy, strategy

TARGET = "#denoised"
MOST_ROUNDS = 300  # a denoiser that is no prox need not ever settle
# Of the convex step. Its problem is about to change, so it is solved only about as well as the rounds have settled.
FIRST_TOLERANCE, MOST_ITERATIONS = 1e-3, 200
_serials = itertools.count()


@dataclass(frozen=True)
class Prior(Op):
    name: str
    serial: int
    denoise: Callable[[Array, float], Any] = field(repr=False, compare=False)

    def evaluate(self, node: Node, args: Sequence[Array], sizes: Sizes) -> Array:
        return np.array(math.nan)  # a denoiser has no value


def denoiser_builder(name: str, denoise: Callable[[Array, float], Any]) -> Callable[[Call], Node]:
    op = Prior(name, next(_serials), denoise)

    def build(call: Call) -> Node:
        unknown, sigma = call.value(), call.data("the noise level", "sigma")
        if not isinstance(unknown.op, Unknown) or sigma.axes:
            raise call.error(f"{name} takes the name of an unknown and one number")
        return Node(op, [unknown, sigma], ())

    return build


def _priors(energy: Energy) -> list[Node]:
    return [node for node in walk(energy.roots) if isinstance(node.op, Prior)]


@strategy
class PlugAndPlay(Strategy, Engine):
    priority = 100

    def __init__(self, energy: Energy, evaluate: Evaluator, options: Options) -> None:
        prior, *others = _priors(energy)
        addends = energy.objective.args if isinstance(energy.objective.op, ops.Add) else (energy.objective,)
        uses = [addend for addend in addends if prior in walk([addend])]
        elsewhere = any(prior in walk([constraint.excess]) for constraint in energy.constraints)
        is_plain = not (energy.relaxations or any(variable.domain.discrete for variable in energy.variables))
        if others or elsewhere or not is_plain or any(ops.factors(use)[1] != (prior,) for use in uses):
            raise prior.error(
                "a model may have one denoiser, as a weighted term of a continuous energy with no 'relax' line"
            )
        assert isinstance(prior.op, Prior)
        (unknown, sigma), self._prior = prior.args, prior.op
        self._name, self._sigma = min(unknown.unknowns), evaluate.number(sigma)
        if not self._sigma > 0:
            raise InputError(str(prior.error(f"the noise level must be positive, not {self._sigma:g}")))
        distance = ops.square(ops.sub(unknown, named(TARGET, unknown.axes))).written_at(prior.span)
        tie = ops.div(ops.total(distance, unknown.axes), ops.mul(ops.const(2), ops.square(sigma)))
        zeros = np.broadcast_to(0.0, evaluate.sizes.shape(unknown.axes))
        convex = energy.rewritten(rewriter(lambda node: tie if node == prior else None))
        super().__init__(convex, evaluate.having({TARGET: (options.start or {}).get(self._name, zeros)}), options)
        self._chain = convexified(self.energy, self.evaluate)

    @classmethod
    def claims(cls, energy: Energy) -> bool:
        return bool(_priors(energy))

    def _surrogate(self, monitor: Monitor) -> Surrogate:
        return Surrogate(self._chain, self.options, monitor)

    def explain(self) -> str:
        inner = self._surrogate(Monitor(self.options)).explain()
        return f"Plug-and-play ADMM: {self._prior.name} runs on the host, in turn with this convex step.\n{inner}"

    def kernels(self) -> list[Step]:
        return self._surrogate(Monitor(self.options)).kernels()

    def solve(self, monitor: Monitor) -> Outcome:
        self._step, self._clean = self._surrogate(monitor), self.evaluate.values[TARGET]
        self._noise, self._change, self._status, self._rounds = np.zeros(self._clean.shape), 1.0, "", 0
        if self._step.solver.infeasible:
            outcome = Convex(self._chain.energy, self._chain.evaluate, self.options).solve(monitor)
        else:
            with self._step.solver as solver:
                outcome = solver.outcome(run(self, monitor, self.options.tol))
        return replace(outcome, energy=math.nan, lower_bound=None, why_no_bound="a denoiser has no energy")

    def plan(self, most: int) -> int:
        return 1

    def advance(self, count: int, last: bool) -> int:
        solver, before = self._step.solver, self._clean
        with solver.monitor.inner(MOST_ITERATIONS):
            self._status = solver.converge(max(self.options.tol / 10, min(FIRST_TOLERANCE, self._change**2)))
        current = solver.session.get(solver.session.plan.primals[self._name])
        self._clean = np.asarray(self._prior.denoise(current + self._noise, self._sigma), np.float64)
        if np.squeeze(self._clean).shape != np.squeeze(current).shape or not np.isfinite(self._clean).all():
            raise InputError(f"the denoiser {self._prior.name} must return finite numbers of the shape {current.shape}")
        self._clean, self._rounds = self._clean.reshape(current.shape), self._rounds + 1
        self._noise += current - self._clean
        moved = max(np.linalg.norm(current - self._clean), np.linalg.norm(self._clean - before))
        # Against the contrast, which no offset changes; a flat picture has only its size.
        contrast = max(np.linalg.norm(self._clean - self._clean.mean()), SINGLE_STEP * np.linalg.norm(self._clean))
        self._change = float(moved / (contrast or 1.0))
        return 0

    def measure(self) -> Standing:
        gives_up = self._rounds >= MOST_ROUNDS and self._change > self.options.tol
        failure = self._status if self._status in FAILURES else "max_iter" if gives_up else None
        return Standing(math.nan, None, self._change, failure)

    def adapt(self, standing: Standing) -> None:
        self._step.solver.rebind({TARGET: self._clean - self._noise})
        self._step.touch()
