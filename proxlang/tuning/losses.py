"""What a fit minimises: a mean squared error, or an estimate of one from the noisy data alone."""

from __future__ import annotations

import math
from abc import ABC, abstractmethod
from collections.abc import Mapping
from dataclasses import replace
from typing import Any

import numpy as np

from proxlang.atoms.logarithms import KlOp
from proxlang.errors import InputError, suggestion
from proxlang.graph import ops
from proxlang.graph.axes import PART, Array, without
from proxlang.graph.energy import Declaration, Energy
from proxlang.graph.node import Node, Unknown, walk
from proxlang.graph.terms import Addend, addends
from proxlang.problem import Problem
from proxlang.run.loop import FAILURES
from proxlang.run.result import Result
from proxlang.tuning.noise import noise_level, saturated
from proxlang.tuning.trials import Trials, reference

Params = Mapping[str, float]
PROBE = 0.1  # of the noise level: small enough for a derivative, and far above what a solve is off by
HELD_OUT = 0.1  # of the measurements: more would change the problem, and fewer make the loss noisy


class Loss(ABC):
    description: str
    solves = 0

    @abstractmethod
    def __call__(self, params: Params) -> float:
        """Infinite where the model has no solution."""

    def _solve(self, trials: Trials, params: Params) -> Result | None:
        self.solves += 1
        result = trials.solve(params)
        if result.status == "interrupted":
            raise KeyboardInterrupt
        return None if result.status in FAILURES else result


class ToReference(Loss):
    description = "mean squared error"

    def __init__(self, problem: Problem, targets: Mapping[str, Any], options: Mapping[str, Any]) -> None:
        self._trials = Trials(problem, options)
        self._references = {name: reference(problem, name, value) for name, value in targets.items()}
        self._count = sum(int(np.isfinite(array).sum()) for array in self._references.values())

    def __call__(self, params: Params) -> float:
        self._result = result = self._solve(self._trials, params)
        if result is None:
            return math.inf
        self._errors = {n: np.where(np.isfinite(true), result[n] - true, 0.0) for n, true in self._references.items()}
        return sum(float(np.sum(np.abs(error) ** 2, dtype=float)) for error in self._errors.values()) / self._count

    def slopes(self, params: Params) -> Array | None:
        """At the params of the last call; None if one of them has no derivative."""
        if self._result is None:
            return np.zeros(len(params))
        found = self._trials.problem.backward(self._result, **{n: 2 / self._count * e for n, e in self._errors.items()})
        return np.array([found[name] for name in params]) if found.keys() >= params.keys() else None


class Sure(Loss):
    """Stein's unbiased estimate of a denoiser's error, with a random probe b (Ramani, Blu and Unser 2008):

    mean (u - f)^2 - sigma^2 + 2 sigma^2 mean b (u(f + eps b) - u(f)) / eps
    """

    description = "mean squared error, estimated by SURE"

    def __init__(self, problem: Problem, data: Node, unknown: Node, level: float, options: Mapping[str, Any]) -> None:
        self._unknown, self._level = str(unknown), level
        self._noisy = noisy = problem._binding.evaluate(data)
        # Noise that was cut off does not move with its cause.
        self._probe = np.random.default_rng(0).choice([-1.0, 1.0], noisy.shape) * ~saturated(noisy)
        moved = problem._with_values({str(data): noisy + PROBE * level * self._probe})
        self._trials = Trials(problem, options), Trials(moved, options)

    def __call__(self, params: Params) -> float:
        plain, moved = (self._solve(trials, params) for trials in self._trials)
        if plain is None or moved is None:
            return math.inf
        u, other = (np.asarray(result[self._unknown], float).reshape(self._noisy.shape) for result in (plain, moved))
        divergence = np.mean(self._probe * (other - u)) / (PROBE * self._level)
        return float(np.mean((u - self._noisy) ** 2) + self._level**2 * (2 * divergence - 1))


class HeldOut(Loss):
    """Solves without a random share of the measurements, and takes the data term on those."""

    description = "data term on held-out measurements"

    def __init__(self, problem: Problem, data: Node, options: Mapping[str, Any]) -> None:
        binding, axes = problem._binding, without(data.axes, [PART])
        is_held = np.random.default_rng(0).random(binding.evaluate.sizes.shape(axes)) < HELD_OUT
        if is_held.all() or not is_held.any():
            raise InputError(f"{data} has too few entries to hold some out")
        held, self._evaluate = (
            Node(ops.Input("#held out"), [], axes),
            binding.evaluate.having({"#held out": 1.0 * is_held}),
        )
        kept = ops.div(ops.sub(ops.ONE, held), ops.const(1 - is_held.mean()))  # the data term keeps its weight
        terms = _terms(binding.energy, data)
        self._loss = ops.add(*(Addend(ops.mul(held, term.weight), term.node).total for term in terms))

        def thinned(energy: Energy) -> Energy:
            own = _terms(energy, data)
            parts = (replace(t, weight=ops.mul(kept, t.weight)) if t in own else t for t in _addends(energy, data))
            objective = ops.add(*(part.total for part in parts)).written_at(energy.objective.span)
            mask = Declaration(str(held), axes, None, None, "")
            return replace(energy, objective=objective, inputs=(*energy.inputs, mask))

        thin = replace(binding, _declared=thinned(binding._declared)).with_values({str(held): 1.0 * is_held})
        self._trials = Trials(Problem(problem._syntax, thin, is_new=False), options)

    def __call__(self, params: Params) -> float:
        """At the first params, so that a weight on the data term cannot pass for a better fit."""
        result = self._solve(self._trials, params)
        if result is None:
            return math.inf
        unknowns = self._trials.problem._unknowns({name: result[name] for name in self._loss.unknowns})
        return self._evaluate.having(unknowns).number(self._loss)


def _addends(energy: Energy, data: Node) -> list[Addend]:
    """A sum on the data's own axes, such as `z - f * log(z)`, stays in one piece."""
    return list(addends(energy.objective, whole=lambda node: isinstance(node.op, ops.Add) and _is_term(node, data)))


def _is_term(node: Node, data: Node) -> bool:
    return bool(node.unknowns) and set(without(data.axes, [PART])) <= set(node.axes) and data in walk([node])


def _terms(energy: Energy, data: Node) -> list[Addend]:
    return [t for t in _addends(energy, data) if _is_term(ops.mul(t.weight, t.node), data) and _meets(t, data)]


def _meets(term: Addend, data: Node) -> bool:
    """Whether the data stands in the term entry by entry, and not merely in a weight worked out from it."""
    holders = (node for node in walk([term.node]) if data in node.args)
    return any(node.op.local for node in holders)


def _denoised(terms: list[Addend], data: Node) -> Node | None:
    """The unknown that estimates the data entry by entry, with no mask, operator or counting noise between them."""
    parts = list(walk(node for term in terms for node in (term.weight, term.node)))
    unknowns = [node for node in parts if isinstance(node.op, Unknown)]
    is_plain = all(
        node == data
        or not node.axes
        or isinstance(node.op, Unknown)
        or (node.op.local and not isinstance(node.op, KlOp))
        for node in parts
    )
    return unknowns[0] if is_plain and [u.axes for u in unknowns] == [data.axes] and PART not in data.axes else None


def from_noise(problem: Problem, name: str, level: object, options: Mapping[str, Any]) -> tuple[Loss, float | None]:
    """The loss, and the noise level if it needs one."""
    energy = problem._energy
    arrays = {d.name: Node(ops.Input(d.name), [], d.axes) for d in energy.inputs if d.axes}
    if name not in arrays:
        raise InputError(f"the model has no array input '{name}'{suggestion(name, arrays)}")
    if level != "auto" and not (isinstance(level, int | float | np.floating) and 0 < level < math.inf):
        raise InputError(f"the noise level of {name} must be a positive number or 'auto', not {level!r}")
    data = arrays[name]
    if not (terms := _terms(energy, data)):
        raise InputError(f"no term of the energy sums over the entries of {name}, so a fit needs a target instead")
    values, unknown = problem._binding.evaluate(data), _denoised(terms, data)
    if unknown is None or not np.isfinite(values).all():
        return HeldOut(problem, data, options), None
    if level == "auto":
        level = noise_level(values, [k for k, axis in enumerate(data.axes) if axis in energy.grid] or [0])
        if not level > 0:
            raise InputError(f"no noise was found in {name}; give its level")
    return Sure(problem, data, unknown, float(level), options), float(level)
