"""The relative gap: the one that a result shows, and the one that ends a run.

A result shows `(energy - bound) / |energy|`. A constant in the energy would make that as small as one likes, so a run
ends on

    error = gap / min(|energy|, energy - floor)

where the floor is the sum of the terms' own minima. It moves with any constant, written or hidden.

No relative gap closes on an optimum at zero or at the floor. While the bound leaves such an optimum open, and only
then, a gap of `tol^2` times the other size counts as closed: the height above the floor, or else the spread.
"""

from __future__ import annotations

import math
from dataclasses import dataclass


def relative_gap(energy: float, bound: float | None) -> float | None:
    if bound is None or not math.isfinite(energy):
        return None
    return (energy - bound) / abs(energy) if energy else 0.0 if bound == 0 else None


@dataclass(frozen=True)
class Yardstick:
    """What a gap is measured against. None of it may depend on the start, or grow with an offset of the data."""

    floor: float = -math.inf  # the sum of the terms' own minima, constants included; -inf if a term has none
    spread: float = 0.0  # by how much a poor point's energy lies above the floor; 0 if that is not known
    rounding: float = 0.0  # by how much rounding may have moved the energy or the bound
    leeway: float = 1.0  # how many times the height counts, for an answer that is only to be rounded

    def error(self, gap: float, energy: float, tol: float) -> float:
        """`gap` is `energy - bound`, or another amount by which the energy may be off."""
        if not (math.isfinite(gap) and math.isfinite(energy)):
            return math.inf
        if gap <= 0:
            return 0.0
        size, height = abs(energy), max(energy - self.floor, 0.0)
        if max(gap, min(size, height)) <= 2 * self.rounding:
            return 0.0
        if height <= gap + self.rounding:
            height = max(height, tol * self.spread)
        if size <= gap + self.rounding:
            size = max(size, tol * self.spread, tol * height if height < math.inf else 0.0)
        scale = min(size, self.leeway * height)
        return gap / scale if scale > 0 else math.inf
