"""The floor of a tabulated energy: its constants, and the least cost at each point.

Engines that tabulate count energies as *heights* above it, so that a constant costs no digits.
"""

from __future__ import annotations

from collections.abc import Iterable
from dataclasses import dataclass, replace

import numpy as np

from proxlang.errors import InputError
from proxlang.graph import ops
from proxlang.graph.axes import Array
from proxlang.graph.evaluate import Evaluator
from proxlang.graph.slab import Team
from proxlang.graph.terms import Addend
from proxlang.run.accuracy import owed_for_sum
from proxlang.run.gap import Yardstick
from proxlang.run.precision import SUM_ROUNDING

# A term's own minimum is its least cost anywhere: what noise leaves above that at other points is part of the energy.
# A constant that differs from point to point looks the same, so the two together count for at most this many heights.
# The stereo pairs of the benchmark have three to five.
MOST_HEIGHTS = 5


@dataclass(frozen=True)
class Floor:
    value: float = 0.0
    lowest: float = 0.0  # the same with each term at its own minimum
    owed: float = 0.0  # by a bound, to rounding

    @staticmethod
    def of(constants: Iterable[Addend], evaluate: Evaluator) -> Floor:
        total = owed = 0.0
        for addend in constants:
            total += evaluate.number(addend.total)
            owed += evaluate.number(owed_for_sum(ops.mul(addend.weight, addend.node)))
        if not np.isfinite(total):
            raise InputError(f"the terms of the energy that hold no unknown add up to {total}")
        return Floor(total, total, owed)

    def plus(self, least: Array, team: Team | None = None) -> Floor:
        """With a term that has these least costs at the points that this process owns."""
        team = team or Team()
        total, size, count = map(float, team.sum([least.sum(), np.abs(least).sum(), least.size]))
        lowest = count * float(team.min(least.min()))
        return Floor(self.value + total, self.lowest + lowest, self.owed + SUM_ROUNDING * size)

    def owing(self, more: float) -> Floor:
        return replace(self, owed=self.owed + more)

    def bound(self, height: float) -> float:
        """On the energy as written, from one on the height."""
        return self.value + max(height, 0.0) * (1 - 2 * SUM_ROUNDING) - self.owed

    def error(self, gap: float, height: float, tol: float, spread: float, rounding: float = 0.0) -> float:
        """By the rule of gap.py."""
        energy, rounding = self.value + height, rounding + SUM_ROUNDING * abs(height)
        noise = energy if abs(energy) <= self.owed else 0.0  # what rounding has left of an energy of 0
        own = Yardstick(self.lowest - noise, spread, rounding)
        each = Yardstick(self.value - noise, spread, rounding, MOST_HEIGHTS)
        return max(yardstick.error(gap, energy - noise, tol) for yardstick in (own, each))
