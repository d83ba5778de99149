"""Finds the best values of a model's params."""

from __future__ import annotations

import math
import warnings
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from proxlang.errors import InputError, ProxWarning
from proxlang.graph.axes import Array
from proxlang.problem import Problem
from proxlang.tuning.losses import Loss, ToReference, from_noise
from proxlang.tuning.trials import check_params

FLAT = 5e-3  # of the loss, or 0.02 dB: solves of one problem from different starts differ by less


@dataclass(frozen=True, kw_only=True)
class Fit:
    """The attributes are described in docs/weights.md."""

    params: Mapping[str, float]
    loss: float
    measure: str
    solves: int
    noise: Mapping[str, float]
    status: str


class _NoGradient(Exception):
    pass


def fit(
    problems: Problem | Sequence[Problem],
    free: str | Sequence[str],
    *,
    target: Mapping[str, Any] | None = None,
    noise: Mapping[str, float | str] | None = None,
    callback: Callable[[Fit], object] | None = None,
    **options: Any,
) -> Fit:
    """The values of the params `free` that bring the results nearest to `target`, or that suit the `noise` in an input.

    It starts from the values that are bound. With several problems, each target is a list. `callback` gets each trial,
    and stops the search by returning true. Other keywords go to `solve`.
    """
    return fit_with(problems, free, target, noise, callback, options)


def fit_with(
    problems: Problem | Sequence[Problem],
    free: str | Sequence[str],
    target: Mapping[str, Any] | None,
    noise: Mapping[str, float | str] | None,
    callback: Callable[[Fit], object] | None,
    options: Mapping[str, Any],
) -> Fit:
    """`options` may have a callback of their own, for each solve."""
    from proxlang.tuning import search  # SciPy's optimisers take a while to load

    names = [free] if isinstance(free, str) else list(free)
    if isinstance(problems, Problem):
        problems, target = [problems], target and {name: [value] for name, value in target.items()}
    start = _start(problems, names)
    losses, levels = _losses(problems, target, noise, options)
    trials: list[Fit] = []

    def value(logarithms: Array) -> float:
        params = dict(zip(names, map(float, np.exp(logarithms)), strict=True))
        loss = sum(own(params) for own in losses) / len(losses)
        solves, measure = sum(own.solves for own in losses), losses[0].description
        trials.append(Fit(params=params, loss=loss, measure=measure, solves=solves, noise=levels, status="running"))
        if callback and callback(trials[-1]):
            raise KeyboardInterrupt
        return loss

    def with_slopes(logarithms: Array) -> tuple[float, Array]:
        loss = max(value(logarithms), math.ulp(0.0))
        with warnings.catch_warnings():
            warnings.filterwarnings("ignore", "the adjoint solve", ProxWarning)  # the search trusts the loss alone
            slopes = [own.slopes(trials[-1].params) for own in losses if isinstance(own, ToReference)]
        if any(own is None or not np.isfinite(own).all() for own in slopes):
            raise _NoGradient
        return math.log(loss), np.mean(np.array(slopes), axis=0) * np.exp(logarithms) / loss

    try:
        try:
            if not (target and all(problem._is_convex for problem in problems)):
                raise _NoGradient
            status = "converged" if search.with_gradients(with_slopes, start) else "max_iter"
        except _NoGradient:
            status = "converged" if search.without_gradients(value, start) else "max_iter"
    except KeyboardInterrupt:
        if not trials:
            raise
        status = "interrupted"
    return _best(trials, status)


def _start(problems: Sequence[Problem], names: Sequence[str]) -> Array:
    if not problems or not names or not all(isinstance(problem, Problem) for problem in problems):
        raise InputError("fit takes a problem from Model.bind, or a list of them, and the name of at least one param")
    for problem in problems:
        check_params(problem._energy, names)
    values = [float(problems[0]._binding.evaluate.values[name]) for name in names]
    for name, value in zip(names, values, strict=True):
        if not 0 < value < math.inf:
            raise InputError(f"a fit keeps {name} positive, so it cannot start from {value:g}; give another start")
    return np.log(values)


def _losses(
    problems: Sequence[Problem],
    target: Mapping[str, Any] | None,
    noise: Mapping[str, float | str] | None,
    options: Mapping[str, Any],
) -> tuple[list[Loss], dict[str, float]]:
    if bool(target) == bool(noise) or len(noise or ()) > 1:
        raise InputError("a fit needs either a target for a result, or the noise of one input")
    if noise:
        ((name, level),) = noise.items()
        losses, levels = zip(*(from_noise(problem, name, level, options) for problem in problems), strict=True)
        return list(losses), {} if None in levels else {name: float(np.mean(levels))}
    assert target
    for name, values in target.items():
        if not isinstance(values, list | tuple) or len(values) != len(problems):
            raise InputError(f"the target {name} must be a list with a reference for each of {len(problems)} problems")
    pairs = zip(problems, zip(*target.values(), strict=True), strict=True)
    return [ToReference(problem, dict(zip(target, own, strict=True)), options) for problem, own in pairs], {}


def _best(trials: Sequence[Fit], status: str) -> Fit:
    best, names = min(trials, key=lambda trial: trial.loss), " and ".join(trials[0].params)
    if not math.isfinite(best.loss):
        raise InputError(f"the model has no solution at any value of {names} that was tried; give another start")
    if status == "max_iter":
        warnings.warn(f"the search has not settled after {len(trials)} trials", ProxWarning, stacklevel=4)
    elif status == "converged" and all(trial.loss - best.loss <= FLAT * abs(best.loss) for trial in trials):
        warnings.warn(f"the loss was the same at every value of {names} that was tried", ProxWarning, stacklevel=4)
    return replace(best, solves=trials[-1].solves, status=status)
