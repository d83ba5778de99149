"""One problem, solved again and again at other params."""

from __future__ import annotations

from collections.abc import Collection, Mapping
from dataclasses import replace
from typing import Any

import numpy as np

from proxlang import io
from proxlang.engines.saddle.convex import STEP_SCALES, WARM_STEP
from proxlang.errors import InputError, suggestion
from proxlang.graph.axes import PART, Array, listed
from proxlang.graph.energy import Energy
from proxlang.problem import Problem
from proxlang.run.loop import FAILURES
from proxlang.run.result import Result

FARTHEST = 4  # times the last step; beyond that the secant overshoots by more than it gains


def check_params(energy: Energy, names: Collection[str]) -> None:
    params = [declared.name for declared in energy.inputs if declared.kind == "param"]
    for name in (name for name in names if name not in params):
        hint = suggestion(name, params) or f"; the model's params are {', '.join(params) or 'none'}"
        raise InputError(f"'{name}' is not a param{hint}")
    if len(set(names)) < len(names):
        raise InputError("a param is named twice")


def reference(problem: Problem, name: str, value: Any) -> Array:
    """What the result `name` should be, in its shape and units. NaN stands where that is not known."""
    energy, shapes = problem._energy, problem._result_shapes()
    if name not in shapes:
        raise InputError(
            f"the model has no result '{name}'{suggestion(name, shapes) or '; it has ' + ', '.join(shapes)}"
        )
    (axes, shape), node = shapes[name], energy.results[name]
    origin = next((own for own in problem._binding.lineage(name).alike if own.kind == "image"), None)
    kind = "complex" if PART in node.axes else "image" if origin else None
    if origin and origin.chosen_scale and not isinstance(value, io.Data):
        value = io.Data(value, range=origin.scale)
    array = io.load_input(f"the reference for {name}", value, axes, kind, energy.grid).array
    if not isinstance(array, np.ndarray) or array.shape != shape:
        found = " x ".join(map(str, np.shape(array))) or "one number"
        raise InputError(f"{name}{listed(axes)} is {' x '.join(map(str, shape))}, but its reference is {found}")
    if not np.isfinite(array).any():
        raise InputError(f"the reference for {name} holds no finite value")
    return array


class Trials:
    """Each solve starts from the last, except under a local method, whose answer would then depend on the order."""

    def __init__(self, problem: Problem, options: Mapping[str, Any]) -> None:
        self._first, self._options = problem, options
        self.problem = problem
        self._earlier: list[tuple[Array, Result]] = []  # the last two, with their params

    def solve(self, params: Mapping[str, float]) -> Result:
        before, self.problem, point = self.problem, self._first._with_values(params), np.array(list(params.values()))
        if self.problem._binding.evaluate.sizes != before._binding.evaluate.sizes:
            self._earlier = []
        result = self.problem.solve(**self._options, start=self._start(point))
        is_global = self.problem._is_convex or result.relaxed_bound is not None
        self._earlier = [*self._earlier[-1:], (point, result)] if is_global and result.status not in FAILURES else []
        return result

    def _start(self, point: Array) -> Result | None:
        """The secant through the last two, if this point lies on it. A norm's dual grows with its weight, so the last
        result alone saves a twentieth of the iterations, and the secant a quarter."""
        if len(self._earlier) < 2 or not self.problem._is_convex:
            return self._earlier[-1][1] if self._earlier else None
        (first, old), (second, new) = self._earlier
        share = (point - second) @ (second - first) / ((second - first) @ (second - first) or np.inf)
        if not (-1 <= share <= FARTHEST and np.allclose(second + share * (second - first), point, atol=0)):
            return new

        def continued(now: Mapping[str, Array], then: Mapping[str, Array]) -> dict[str, Array]:
            steps = (STEP_SCALES, WARM_STEP)
            return {name: a if name in steps else a + float(share) * (a - then[name]) for name, a in now.items()}

        return replace(new, _arrays=continued(new._arrays, old._arrays), _duals=continued(new._duals, old._duals))
