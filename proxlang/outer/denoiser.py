"""Plug-and-play ADMM (Venkatakrishnan, Bouman and Wohlberg 2013): a denoiser stands for the prox of a prior."""

from __future__ import annotations

import itertools
import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np

from proxlang.engines.saddle.convex import ConvexSolver, solve_convex
from proxlang.errors import InputError
from proxlang.graph import ops
from proxlang.graph.axes import Array, Sizes
from proxlang.graph.call import Call
from proxlang.graph.energy import Energy
from proxlang.graph.evaluate import Evaluator
from proxlang.graph.node import Node, Op, Unknown, rewriter, walk
from proxlang.kernel.form import Step
from proxlang.run.monitor import Monitor
from proxlang.run.options import Options
from proxlang.run.result import Outcome
from proxlang.run.strategy import Strategy, strategy

TARGET = "#denoised"
MOST_ROUNDS = 300  # a denoiser that is no prox need not ever settle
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
class PlugAndPlay(Strategy):
    """In the convex step, the prior's place is taken by `sum((u - target)^2) / (2 sigma^2)`, at the same weight."""

    priority = 100

    def __init__(self, energy: Energy, evaluate: Evaluator, options: Options) -> None:
        prior, *others = _priors(energy)
        addends = energy.objective.args if isinstance(energy.objective.op, ops.Add) else (energy.objective,)
        uses = [addend for addend in addends if prior in walk([addend])]
        elsewhere = any(prior in walk([constraint.excess]) for constraint in energy.constraints)
        if others or elsewhere or energy.relaxations or any(ops.factors(use)[1] != (prior,) for use in uses):
            raise prior.error("a model may have one denoiser, as a weighted term of an otherwise convex energy")
        assert isinstance(prior.op, Prior)
        (unknown, sigma), self._prior = prior.args, prior.op
        self._name, self._sigma = min(unknown.unknowns), evaluate.number(sigma)
        if not self._sigma > 0:
            raise InputError(str(prior.error(f"the noise level must be positive, not {self._sigma:g}")))
        distance = ops.square(ops.sub(unknown, Node(ops.Input(TARGET), [], unknown.axes))).written_at(prior.span)
        tie = ops.div(ops.total(distance, unknown.axes), ops.mul(ops.const(2), ops.square(sigma)))
        zeros = np.broadcast_to(0.0, evaluate.sizes.shape(unknown.axes))
        convex = energy.rewritten(rewriter(lambda node: tie if node == prior else None))
        super().__init__(convex, evaluate.having({TARGET: (options.start or {}).get(self._name, zeros)}), options)

    @classmethod
    def claims(cls, energy: Energy) -> bool:
        return bool(_priors(energy))

    def _solver(self, monitor: Monitor) -> ConvexSolver:
        return ConvexSolver(self.energy, self.evaluate, self.options, monitor)

    def explain(self) -> str:
        inner = self._solver(Monitor(self.options)).explain()
        return f"Plug-and-play ADMM: {self._prior.name} runs on the host, in turn with this convex step.\n{inner}"

    def kernels(self) -> list[Step]:
        return self._solver(Monitor(self.options)).kernels()

    def _denoised(self, noisy: Array) -> Array:
        result = np.asarray(self._prior.denoise(noisy.copy(), self._sigma), np.float64)
        if np.squeeze(result).shape != np.squeeze(noisy).shape or not np.isfinite(result).all():
            raise InputError(f"the denoiser {self._prior.name} must return finite numbers of the shape {noisy.shape}")
        return result.reshape(noisy.shape)

    def solve(self, monitor: Monitor) -> Outcome:
        solver, tol = self._solver(monitor), self.options.tol
        if solver.infeasible:
            return solve_convex(self.energy, self.evaluate, self.options, monitor)
        clean = self.evaluate.values[TARGET]
        noise, change, status = np.zeros(clean.shape), 1.0, "max_iter"
        with solver:
            for _ in range(MOST_ROUNDS):
                inner = solver.converge(max(0.1 * tol, min(1e-3, change**2)), limit=200, report=False)
                current = solver.session.get(solver.session.plan.primals[self._name])
                before, clean = clean, self._denoised(current + noise)
                noise += current - clean
                moved = max(np.linalg.norm(current - clean), np.linalg.norm(clean - before))
                change = float(moved / (np.linalg.norm(clean) or 1.0))
                monitor.report(math.nan, None, change)
                failure = inner if inner in ("infeasible", "unbounded", "diverged") else None
                if ended := failure or ("converged" if change <= tol else monitor.stop):
                    status = ended
                    break
                solver.rebind({TARGET: clean - noise})
            return replace(solver.outcome(status), energy=math.nan, lower_bound=None)
