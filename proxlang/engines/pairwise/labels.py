"""The values that an unknown may take."""

import math
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from proxlang.errors import InputError
from proxlang.graph.axes import Array
from proxlang.graph.energy import Variable
from proxlang.graph.evaluate import Evaluator

NEARLY = 1e-9  # of a step: labels(0, 0.3, 0.1) includes 0.3


def blur(low: float, high: float, step: float) -> float:
    """By how many steps rounding may move a difference of two labels."""
    return 4 * math.ulp(max(abs(low), abs(high))) / step


def label_count(low: float, high: float, step: float) -> int:
    return math.floor((high - low) / step + NEARLY + min(blur(low, high, step), 0.1)) + 1


@dataclass(frozen=True)
class Labels:
    name: str
    low: float
    high: float
    step: float
    count: int

    @staticmethod
    def of(variable: Variable, evaluate: Evaluator) -> "Labels":
        domain = variable.domain
        low, high, step = map(evaluate.number, (domain.low, domain.high, domain.step))
        if not (step > 0 and low <= high and math.isfinite(step + (high - low) / step)):
            raise InputError(
                f"{variable.name} is in labels({low:g}, {high:g}, step = {step:g}); "
                "these must be finite, the ends in rising order, and the step positive"
            )
        return Labels(variable.name, low, high, step, label_count(low, high, step))

    @cached_property
    def values(self) -> Array:
        return (self.low + self.step * np.arange(self.count)).clip(max=self.high)

    def nearest(self, values: Array) -> Array:
        index: Array = np.clip(np.rint((values - self.low) / self.step), 0, self.count - 1).astype(np.int32)
        return index

    def __str__(self) -> str:
        last = self.low + self.step * (self.count - 1)
        return f"{self.name} ∈ {{{self.low:g}, …, {last:g}}} in steps of {self.step:g}, {self.count:,} labels"
