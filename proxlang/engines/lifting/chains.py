# mypy: allow-untyped-decorators
"""Lower convex hulls at all grid points, built piece by piece from the left. Compiled through the kernel cache.

A link of a chain is a point (s, y), or an arc (s, y, s1, y1, sag, slope): the chord less `sag * t * (1 - t)`, which
is on the hull from `slope` on. `excess` bounds how far a chain has come to lie above the true hull. Each call works on
the points from `begin` to `end`, so that threads can share them.
"""

import math
from typing import Any

import numpy as np
from numba import float64, int32, int64, njit, types

from proxlang.backends.cpu.lanes import in_one_pass

ROW, GIVEN = float64[::1], types.Array(float64, 1, "A", readonly=True)  # what is given may be a broadcast view
_inlined = njit(error_model="numpy", _nrt=False)  # counting references would take longest


def _entry(*more: Any) -> Any:
    """Its first arguments are the range of points, the chains and their lengths."""
    kinds = (int64, int64, float64[:, :, ::1], int32[::1], *more)
    return njit(kinds, cache=True, error_model="numpy", nogil=True, no_cfunc_wrapper=True)


@_inlined
def _depth_below_chord(links: Any, m: int) -> Any:
    share = (links[m, 0] - links[m - 1, 0]) / (links[m + 1, 0] - links[m - 1, 0])
    return links[m - 1, 1] + share * (links[m + 1, 1] - links[m - 1, 1]) - links[m, 1]


@_inlined
def _shallowest(links: Any, count: int) -> int:
    best, least = 1, math.inf
    for m in range(1, count - 1):
        depth = _depth_below_chord(links, m)
        if depth < least:
            best, least = m, depth
    return best


@_inlined
def _remove(links: Any, count: int, m: int) -> None:
    for j in range(m, count - 1):
        for column in range(links.shape[1]):
            links[j, column] = links[j + 1, column]


@_entry(ROW, GIVEN, GIVEN)
@in_one_pass
def add_points(begin: int, end: int, chains: Any, counts: Any, excess: Any, positions: Any, values: Any) -> int:
    """Returns the length of the longest chain. A full chain gives up the point that matters least."""
    longest = 0
    for p in range(begin, end):
        n, s, y = counts[p], positions[p], values[p]
        if n == 0 or s > chains[p, n - 1, 0]:
            while n > 1:
                s0, y0 = chains[p, n - 2, 0], chains[p, n - 2, 1]
                if (chains[p, n - 1, 1] - y0) * (s - s0) < (y - y0) * (chains[p, n - 1, 0] - s0):
                    break
                n -= 1
            if n == chains.shape[1]:
                m = _shallowest(chains[p], n)
                excess[p] += _depth_below_chord(chains[p], m)
                _remove(chains[p], n, m)
                n -= 1
            chains[p, n, 0], chains[p, n, 1] = s, y
            n += 1
            counts[p] = n
        longest = max(longest, n)
    return longest


@_inlined
def _touch(arc: Any, slope: float) -> tuple[Any, Any]:
    """Where a line of this slope touches the arc from below."""
    s, y, s1, y1, sag = arc[0], arc[1], arc[2], arc[3], arc[4]
    t = min(max((slope * (s1 - s) - (y1 - y) + sag) / (2 * sag), 0.0), 1.0) if sag > 0 else 0.0
    return (s1, y1) if t == 1 else (s + t * (s1 - s), y + t * (y1 - y) - sag * t * (1 - t))


@_inlined
def _common_tangent(left: Any, right: Any) -> Any:
    """Its slope, by Newton's method: take the chord between the two points that the last slope touches."""
    if right[4] > 0 and left[2] == right[0]:
        leaving = (right[3] - right[1] - right[4]) / (right[2] - right[0])
        if left[4] == 0 or (left[3] - left[1] + left[4]) / (left[2] - left[0]) <= leaving:
            return leaving
    low, high, slope = -math.inf, math.inf, (right[3] - left[1]) / (right[2] - left[0])
    for _ in range(100):
        (s0, y0), (s1, y1) = _touch(left, slope), _touch(right, slope)
        miss = slope * (s1 - s0) - (y1 - y0)
        if s1 <= s0 or abs(miss) <= 1e-15 * (abs(y0) + abs(y1) + abs(slope)):
            break
        low, high = (low, slope) if miss > 0 else (slope, high)
        slope -= miss / (s1 - s0)
        if not low < slope < high:
            slope = 0.5 * (low + high)
    return slope


@_entry(types.UniTuple(GIVEN, 5))
@in_one_pass
def add_arcs(begin: int, end: int, chains: Any, counts: Any, arcs: Any) -> int:
    """Each chain needs space for one more link. Of an arc that does not sag, only the end counts."""
    starts, start_values, ends, end_values, sags = arcs
    longest = 0
    for p in range(begin, end):
        n = counts[p]
        if n == 0 or ends[p] > starts[p]:
            s, y = (starts[p], start_values[p]) if sags[p] > 0 else (ends[p], end_values[p])
            arc, slope = (s, y, ends[p], end_values[p], max(sags[p], 0.0)), -math.inf
            while n > 0:
                slope = _common_tangent(chains[p, n - 1], arc)
                if n == 1 or slope > chains[p, n - 1, 5]:
                    break
                n -= 1
            for column in range(5):
                chains[p, n, column] = arc[column]
            chains[p, n, 5] = slope
            n += 1
            counts[p] = n
        longest = max(longest, n)
    return longest


@_inlined
def _knots(links: Any, count: int, knots: Any) -> int:
    """Rows (s, y, sag of the segment that ends here)."""
    n = 0
    for m in range(count):
        if links.shape[1] == 2:
            knots[n, 0], knots[n, 1], knots[n, 2] = links[m, 0], links[m, 1], 0.0
            n += 1
            continue
        for side in range(2):
            s, y = _touch(links[m], links[m + side, 5] if m + side < count else math.inf)
            if n == 0 or s > knots[n - 1, 0]:
                share = (s - knots[n - 1, 0]) / (links[m, 2] - links[m, 0]) if side else 0.0
                knots[n, 0], knots[n, 1], knots[n, 2] = s, y, links[m, 4] * share * share
                n += 1
    return n


@_inlined
def _merge(knots: Any, count: int, m: int, keep_curve: bool) -> Any:
    """Removes knot m; returns how far that may raise the hull."""
    before, after = knots[m, 0] - knots[m - 1, 0], knots[m + 1, 0] - knots[m, 0]
    longer, shorter = (m, m + 1) if before > after else (m + 1, m)
    sag = knots[longer, 2] * ((before + after) / max(before, after)) ** 2 if keep_curve else 0.0
    rise = max(_depth_below_chord(knots, m) - sag * before * after / (before + after) ** 2, 0.0)
    rise += 0.25 * (knots[shorter, 2] if keep_curve else max(knots[m, 2], knots[m + 1, 2]))
    knots[m + 1, 2] = sag
    _remove(knots, count, m)
    return rise


@_inlined
def _finish(begin: int, end: int, chains: Any, counts: Any, excess: Any, shortest: float, out: Any, knots: Any) -> int:
    """Writes `out[:, knot, point]` = (s, y, sag), repeating the last knot. Returns the most knots at any point.

    Segments below the length `shortest` go, since rounding would spoil their slopes.
    """
    most = 2
    for p in range(begin, end):
        n, m = _knots(chains[p], counts[p], knots), 1
        while m < n - 1:
            if min(knots[m, 0] - knots[m - 1, 0], knots[m + 1, 0] - knots[m, 0]) < shortest:
                excess[p] += _merge(knots, n, m, True)
                n -= 1
            else:
                m += 1
        while n > out.shape[1]:
            excess[p] += _merge(knots, n, _shallowest(knots, n), False)
            n -= 1
        most = max(most, n)
        for m in range(out.shape[1]):
            for row in range(len(out)):
                out[row, m, p] = knots[min(m, n - 1), row] if row < 2 or m < n else 0.0
    return most


@_entry(ROW, float64, float64[:, :, ::1])
@in_one_pass
def finish(begin: int, end: int, chains: Any, counts: Any, excess: Any, shortest: float, out: Any) -> int:
    return int(_finish(begin, end, chains, counts, excess, shortest, out, np.zeros((2 * chains.shape[1], 3))))
