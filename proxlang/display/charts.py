"""Line charts in SVG."""

import math
from collections.abc import Mapping
from html import escape

import numpy as np
from numpy.typing import ArrayLike

from proxlang.graph.axes import Array

WIDTH, HEIGHT, LEFT, RIGHT, TOP, BOTTOM = 440, 250, 78, 24, 26, 40
COLOURS = ("#0072b2", "#d55e00")
MOST_POINTS = 2000


def _ticks(low: float, high: float, whole: bool) -> Array:
    """Round numbers that enclose the range."""
    rough = max(high - low, 1e-9 * max(abs(low), abs(high))) / 4 or 1.0
    step = next(s for s in 10.0 ** math.floor(math.log10(rough)) * np.array([1, 2, 5, 10]) if s >= rough)
    step = max(step, 1.0) if whole else step
    first = math.floor(low / step)
    return np.asarray(np.arange(first, max(math.ceil(high / step), first + 1) + 1) * step)


def _text(x: float, y: float, text: str, anchor: str, colour: str = "currentColor") -> str:
    return f'<text x="{x:.1f}" y="{y:.1f}" text-anchor="{anchor}" fill="{colour}">{escape(text)}</text>'


def chart(
    along: str,
    x: ArrayLike,
    curves: Mapping[str, ArrayLike],
    logarithmic: bool = False,
    logarithmic_x: bool = False,
    marked: bool = False,
) -> str:
    """Up to two curves by name. Points that are not finite are left out; with none at all, so is the chart.

    `x` counts from zero, unless the points are `marked` with their numbers for a script.
    """
    x, lines, numbers = np.log10(x) if logarithmic_x else np.asarray(x, float), {}, {}
    for name, values in curves.items():
        with np.errstate(all="ignore"):
            y = np.log10(np.asarray(values, float)) if logarithmic else np.asarray(values, float)
        if (kept := np.flatnonzero(np.abs(x) + np.abs(y) < 1e300)).size:
            kept = kept[:: 1 + kept.size // MOST_POINTS]
            lines[name], numbers[name] = (x[kept], y[kept]), kept
    if not lines:
        return ""
    heights = np.concatenate([y for _, y in lines.values()])
    across = _ticks(np.nanmin(x), np.nanmax(x), logarithmic_x) if marked else _ticks(0, x.max(), True)
    up = _ticks(heights.min(), heights.max(), logarithmic)

    def place(x: ArrayLike, y: ArrayLike) -> tuple[Array, Array]:
        left = np.interp(np.asarray(x, float), across[[0, -1]], [LEFT, WIDTH - RIGHT])
        return left, np.interp(np.asarray(y, float), up[[0, -1]], [HEIGHT - BOTTOM, TOP])

    parts = [_text((LEFT + WIDTH - RIGHT) / 2, HEIGHT - 4, along, "middle")]
    columns, rows = place(across, up)
    for tick, at in zip(across, columns, strict=True):
        parts.append(_text(at, HEIGHT - BOTTOM + 16, f"{10**tick if logarithmic_x else tick:g}", "middle"))
    for tick, at in zip(up, rows, strict=True):
        parts.append(f'<path d="M{LEFT} {at:.1f}H{WIDTH - RIGHT}" stroke="#8884"/>')
        parts.append(_text(LEFT - 6, at + 4, f"1e{tick:.0f}" if logarithmic else f"{tick:.10g}", "end"))
    for k, ((name, line), colour) in enumerate(zip(lines.items(), COLOURS, strict=False)):
        points = list(zip(*place(*line), strict=True))
        path = " ".join(f"{left:.1f},{top:.1f}" for left, top in points)
        parts.append(f'<polyline points="{path}" fill="none" stroke="{colour}" stroke-width="1.5"/>')
        for number, (a, b) in zip(numbers[name], points, strict=True) if marked or len(points) < 50 else ():
            mark = f' data-point="{number}"' * marked
            parts.append(f'<circle cx="{a:.1f}" cy="{b:.1f}" r="2.5" fill="{colour}"{mark}/>')
        parts.append(_text(LEFT + 120 * k, TOP - 10, name, "start", colour))
    size = f'viewBox="0 0 {WIDTH} {HEIGHT}" width="{WIDTH}" style="max-width: 100%; font: 12px sans-serif"'
    return f'<svg role="img" aria-label="{escape(" and ".join(lines))}" {size}>{"".join(parts)}</svg>'
