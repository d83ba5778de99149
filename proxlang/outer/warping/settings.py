"""The options of a `warping` line, checked."""

from __future__ import annotations

from dataclasses import dataclass

from proxlang.errors import InputError
from proxlang.graph.energy import Relaxation
from proxlang.graph.evaluate import Evaluator
from proxlang.outer.alternation.blocks import options_of
from proxlang.outer.warping.linearised import Linearised
from proxlang.run.options import Options

LARGEST_WINDOW = 49  # the median's sorting network is written out, so its compile time grows with this
METHODS = ("primal-dual", "restarted", "arrow-hurwicz")  # the others rely on a curvature that each warp changes


@dataclass(frozen=True)
class Settings:
    options: Options
    warps: int = 5
    iterations: int = 30
    median: int = 5
    levels: int | None = None

    @staticmethod
    def read(line: Relaxation, model: Linearised, evaluate: Evaluator, options: Options) -> Settings:
        if options.method not in (None, *METHODS):
            raise InputError(f"warping has no method {options.method!r}; there are {', '.join(METHODS)}")
        dimensions = len(model.spatial[-3:])
        numbers = {"median": 5 if dimensions < 3 else 3}
        for key, node in options_of(line, ["warps", "iterations", "median", "levels"]).items():
            if node.axes:
                raise line.span.error(f"{key} must be one number, not an array")
            number = evaluate.number(node)
            if not (number >= 1 and number.is_integer()):
                raise InputError(str(line.span.error(f"{key} must be a whole number of at least 1, not {number:g}")))
            numbers[key] = int(number)
        widths = [width for width in (1, 3, 5, 7) if width**dimensions <= LARGEST_WINDOW]
        if numbers["median"] not in widths:
            allowed = ", ".join(map(str, widths))
            raise InputError(str(line.span.error(f"median must be one of {allowed} here, not {numbers['median']}")))
        if model.obstacle and numbers.get("levels", 1) > 1:
            raise model.obstacle.error(f"{model.obstacle} ties the model to its grid; use levels = 1")
        return Settings(options, **numbers)

    def describe(self) -> str:
        median = f", with a median of width {self.median} between them" if self.median > 1 else ""
        return f"on each, {self.warps} warps of {self.iterations} iterations{median}"
