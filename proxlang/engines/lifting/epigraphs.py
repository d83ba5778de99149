"""A convex hull f on [0, 1] in kernels: its value, its conjugate, and projections onto epigraphs."""

from collections.abc import Sequence
from itertools import pairwise

from proxlang.kernel.expr import EPSILON, ONE, TINY, ZERO, Expr, clip, fold, iterate, lift, maximum, minimum, where

Knots = Sequence[tuple[Expr, Expr, Expr]]  # position, value, and the sag of the segment that ends there


def value(knots: Knots, s: Expr) -> Expr:
    total = knots[0][1]
    for (s0, y0, _), (s1, y1, sag) in pairwise(knots):
        t = minimum((s - s0) / maximum(s1 - s0, TINY), 1.0)
        total = where(s > s0, (1 - t) * y0 + t * y1 - sag * t * (1 - t), total)
    return total


def conjugate(knots: Knots, r: Expr) -> Expr:
    """The largest `r s - f(s)`."""
    candidates = [r * s - y for s, y, _ in knots]
    for (s0, y0, _), (s1, y1, sag) in pairwise(knots):
        if sag is not ZERO:
            rise = r * (s1 - s0) - (y1 - y0) + sag
            t = clip(rise / maximum(2 * sag, TINY), 0.0, 1.0)
            candidates.append(r * s0 - y0 + t * (rise - sag * t))
    return fold("max", candidates)


def onto_conjugate(knots: Knots, r: Expr, b: Expr, steps: int) -> tuple[Expr, Expr]:
    """The nearest point with `b >= r s - f(s)` for all s, where s counts from the middle of the interval, and a
    squared distance is `r² + 2 b²`. It lies on the one of these lines that is furthest from (r, b).

    Comparisons find the segment that holds s. Within it, s solves `quadratic s³ + rate s = right_side`. That is nearly
    linear, so a few Newton `steps` from the outer end reach it.
    """
    centred = [(lift(s.data - 0.5) if s.op == "const" else s - 0.5, y, sag) for s, y, sag in knots]
    segment = (*centred[0][:2], *centred[1])
    for (s0, y0, _), (s1, y1, sag) in pairwise(centred[1:]):
        beyond = (0.5 * r + s0 * (b + y0)) * (s1 - s0) > (y1 - y0 - sag) * (0.5 + s0 * s0)
        segment = tuple(where(beyond, new, old) for new, old in zip((s0, y0, s1, y1, sag), segment, strict=True))  # type: ignore[assignment]
    s0, y0, s1, y1, sag = segment
    length = s1 - s0 if len(knots) > 2 else ONE
    if sag is ZERO:
        rate = s0 * (y1 - y0) - (b + y0) * length
        right_side = 0.5 * (r * length - (y1 - y0))
        t = clip((right_side - s0 * maximum(rate, 0.0)) / maximum(rate * length, TINY), 0.0, 1.0)
        s = s0 + t * length
    else:
        # On the segment, f(s) = quadratic s² + linear s + constant.
        per_length = 1 / length if len(knots) > 2 else ONE
        quadratic, chord = sag * per_length * per_length, (y1 - y0) * per_length
        linear, constant = chord - quadratic * (s0 + s1), y0 - s0 * (chord - quadratic * s1)
        right_side, rate = 0.5 * (r - linear), quadratic - b - constant
        s = where(right_side > 0, s1, s0)
        for _ in range(steps):
            bend = quadratic * s * s
            s = clip((right_side + 2 * bend * s) / maximum(3 * bend + rate, TINY), s0, s1)
        t = (s - s0) * per_length
    excess = maximum(s * r - b - (y0 + t * (y1 - y0) - sag * t * (1 - t)), 0.0) / (0.5 + s * s)
    return r - excess * s, b + 0.5 * excess


def onto_parabola(length: Expr, a: Expr, curve: Expr, radius: Expr) -> tuple[Expr, Expr]:
    """The nearest (x, a) with `x <= radius` and `a >= curve x²`. Newton's method falls to it from above."""
    cubic, rate = 2 * curve * curve, 1 - 2 * curve * a

    def step(x: Expr, _: Expr) -> tuple[Expr, Expr]:
        bend = cubic * x * x
        miss, slope = (bend + rate) * x - length, 3 * bend + rate
        fall = where(miss > 0, miss / slope, 0.0)
        return x - fall, fall

    # The error after a step is about the square of that step.
    x = iterate(step(minimum(length, radius), ZERO), step, lambda x, fall: fall * fall > EPSILON * x * x, 100)[0]
    return x, maximum(a, curve * x * x)
