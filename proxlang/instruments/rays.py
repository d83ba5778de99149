"""The rays of a scanner, in pixels: a parallel beam, or a fan or a cone onto a flat detector.

With X to the right and Y upwards from the middle of the grid, the detector runs along U = (cos, sin) and the beam along
E = (-sin, cos). The source is at -E / convergence, which is infinitely far for a parallel beam. So the rays are

    width = pitch * (1 + convergence * P . E)

apart at the point P, which is seen in the column `centre + P . U / width` and the row `middle + Z / width`.
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Generic, NamedTuple, TypeVar

import numpy as np

from proxlang.graph import ops
from proxlang.graph.axes import Array, Axes, Sizes
from proxlang.graph.node import Node

T = TypeVar("T")
LARGEST_ANGLE = 4 * math.pi + 1e-5  # two turns; a scan of that many degrees is hardly one
ONE_HALF = ops.const(0.5)


@dataclass(frozen=True)
class Radians(ops.Checked):
    def fault(self, node: Node, args: Sequence[Array], sizes: Sizes) -> str | None:
        if not np.isfinite(args[0]).all():
            return f"the angles {node} must be finite"
        if np.abs(args[0]).max() <= LARGEST_ANGLE:
            return None
        return (
            f"the angles {node} run from {args[0].min():g} to {args[0].max():g}, which looks like degrees, and radians "
            "are needed: multiply them by pi / 180. If they are radians, of many turns, take them % (2 * pi)"
        )


@dataclass(frozen=True)
class BeyondGrid(ops.Checked):
    """The distance of the source. The second argument is that of the grid's corners."""

    def evaluate(self, node: Node, args: Sequence[Array], sizes: Sizes) -> Array:
        """It is verified when inputs are bound, and not here: `explain` puts 1 in place of a distance that it lacks."""
        return args[0]

    def fault(self, node: Node, args: Sequence[Array], sizes: Sizes) -> str | None:
        if args[0] > args[1]:
            return None
        return (
            f"the source, at {node} = {args[0]:g} pixels from the axis, passes through the grid, whose corners are at "
            f"{args[1]:.1f}; give all lengths in pixels, or use a smaller grid"
        )


class Rays(NamedTuple, Generic[T]):
    """A steep ray crosses each row y of the grid at `x = start + slope * y`, and any other each column likewise."""

    cos: T  # of each view
    sin: T
    centre: T
    middle: T
    pitch: T  # at the axis of rotation
    convergence: T
    steep: T  # of each view, and in a fan of each column
    start: T
    slope: T
    length: T  # of a ray, from one crossing to the next
    taps: T  # the most rays side by side that touch one pixel


def middle_of(axis: str) -> Node:
    return ops.mul(ONE_HALF, ops.sub(ops.size(axis), ops.ONE))


def _hypot(*sides: Node) -> Node:
    return ops.folded(ops.SQRT, ops.add(*(ops.times(side, side) for side in sides)))


def rays(
    grid: Axes, detector: Axes, theta: Node, centre: Node, middle: Node, pitch: Node, source: Node | None
) -> Rays[Node]:
    """`grid` and `detector` end with y, x and with the columns; a cone has z and the rows before those."""
    (y, x), plane = grid[-2:], (*theta.axes, detector[-1])
    cos, sin = (ops.Ufunc(name)(Radians()(theta)) for name in ("cos", "sin"))
    corner = _hypot(middle_of(y), middle_of(x))
    convergence = ops.ZERO if source is None else ops.div(ops.ONE, BeyondGrid()(source, corner))

    # Each ray passes through `aside * U`, in the direction `E + tilt * U`, and a cone's rises by `climb`.
    aside = ops.mul(ops.sub(ops.coordinate(detector[-1]), centre), pitch)
    tilt = ops.times(convergence, aside)
    climb = [ops.mul(ops.mul(convergence, pitch), ops.sub(ops.coordinate(row), middle)) for row in detector[:-1]]
    x0, y0 = ops.add(middle_of(x), ops.mul(aside, cos)), ops.sub(middle_of(y), ops.mul(aside, sin))
    dx, dy = ops.sub(ops.times(tilt, cos), sin), ops.neg(ops.add(cos, ops.times(tilt, sin)))

    steep, major = ops.compare(ops.ABS(dy), ">=", ops.ABS(dx)), ops.MAX(ops.ABS(dx), ops.ABS(dy))
    slope = ops.where(steep, ops.div(dx, dy), ops.div(dy, dx))
    start = ops.where(steep, ops.sub(x0, ops.mul(slope, y0)), ops.sub(y0, ops.mul(slope, x0)))
    length = ops.div(_hypot(ops.ONE, tilt, *climb), major)
    narrowest = ops.mul(pitch, ops.sub(ops.ONE, ops.times(convergence, corner)))
    reach = ops.ONE if source is None else ops.MAX(ops.largest(major, plane), ops.ONE)
    taps = ops.folded(ops.Ufunc("ceil"), ops.div(ops.mul(ops.const(2), reach), narrowest))
    return Rays(cos, sin, centre, middle, pitch, convergence, steep, start, slope, length, taps)
