"""The page of a sweep. It holds all its pictures, and its one script has no user text in it."""

from __future__ import annotations

import math
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass
from html import escape
from pathlib import Path
from typing import Any

import numpy as np

from proxlang.display.charts import chart
from proxlang.display.figures import Shades, figure, plane
from proxlang.display.pages import head, model_html, row
from proxlang.graph.axes import Array, Axes, listed
from proxlang.syntax.tree import Module

Position = tuple[int, ...]
MOST_PIXELS = 60_000_000  # in all pictures of a page, which is then some tens of megabytes
LONGEST_SIDE = 2048
_STYLE = """
.controls { position: sticky; top: 0; z-index: 1; background: Canvas; padding: 0.5em 0; display: flex; flex-wrap: wrap;
  gap: 0.5em 2em; align-items: center } .controls input { width: 16em; vertical-align: middle }
output { display: inline-block; min-width: 5em } figure { margin: 0; flex: 1 1 300px; max-width: 680px }
.pane { overflow: hidden; cursor: grab; touch-action: none } .stage { transform-origin: 0 0 }
.stage img { display: block; width: 100% } .zoomed img, img.coarse { image-rendering: pixelated }
.stage [hidden], [hidden] { display: none } tr[data-run], [data-point] { cursor: pointer }
tr.chosen { background: #d55e0033 } circle[data-point] { r: 4px } circle.chosen { r: 7px; fill: #d55e00 }
table.runs { border-collapse: collapse; font-variant-numeric: tabular-nums } table.runs td { padding-left: 0.4em }
"""


@dataclass(frozen=True)
class Run:
    position: Position
    status: str
    figures: Mapping[str, float | None]  # by the heading of their column
    trade_off: tuple[float, float] | None


class Panel:
    """One array, or one for each run, cut into the planes that the page shows."""

    def __init__(self, name: str, role: str, axes: Axes, page: SweepPage, is_motion: bool = False) -> None:
        self._name, self._role, self._axes, self._page, self._is_motion = name, role, axes, page, is_motion
        self.planes: dict[tuple[Position | None, int | None], Array] = {}
        self._others: dict[Position | None, str] = {}  # what is no picture
        self._notes: list[str] = []

    def add(self, value: Any, position: Position | None = None) -> None:
        page, axes = self._page, self._axes
        if not isinstance(value, np.ndarray) or sum(length > 1 for length in value.shape) < 2 or value.size <= 8:
            self._others[position] = figure(self._name, value, axes, page.grid, self._role)
            return
        value = np.abs(value) if np.iscomplexobj(value) else value
        is_stack = page.slice_axis in axes and value.shape[axes.index(page.slice_axis)] > page.slices[-1]
        for number, index in enumerate(page.slices) if is_stack else [(None, 0)]:
            part = value.take([index], axes.index(page.slice_axis)) if is_stack else value
            pixels, self._notes = plane(part, axes, page.grid, self._is_motion)
            step = -(-max(pixels.shape[:2]) // LONGEST_SIDE)
            self._notes += [f"one pixel in {step} along each side"] * (step > 1)
            self.planes[position, number] = np.array(pixels[::step, ::step], np.float32)

    def html(self, shades: Shades | None = None) -> str:
        if self._others:
            return "".join(f'<div class="frame"{_marks(at, None)}>{text}</div>' for at, text in self._others.items())
        if not self.planes:
            return ""
        shades = shades or Shades.of(self.planes.values())
        frames = (
            f'<img class="frame{" coarse" * (pixels.shape[1] < 200)}"{_marks(*at)} alt="{escape(self._name)}" '
            f'src="{shades.address(pixels)}">'
            for at, pixels in self.planes.items()
        )
        notes = escape("; ".join([self._role, *self._notes, shades.note]))
        caption = f"<b>{escape(self._name + listed(self._axes))}</b> <small>{notes}</small>"
        stage = f'<div class="pane"><div class="stage">{"".join(frames)}</div></div>'
        return f"<figure><figcaption>{caption}</figcaption>{stage}</figure>"


def _marks(position: Position | None, number: int | None) -> str:
    run = "" if position is None else f' data-run="{"-".join(map(str, position))}"'
    return run + ("" if number is None else f' data-slice="{number}"')


def _slider(label: str, labels: Iterable[str], chosen: int, attribute: str) -> str:
    labels = list(labels)
    setting = f'{attribute} max="{len(labels) - 1}" value="{chosen}" data-labels="{" ".join(labels)}"'
    return f'<label>{escape(label)} <input type="range" autocomplete="off" {setting}><output></output></label>'


class SweepPage:
    """`shape` is that of the result that is shown, by axis."""

    def __init__(self, module: Module, grid: Axes, values: Mapping[str, Sequence[float]], shape: Mapping[str, int]):
        self._module, self.grid, self._values = module, grid, values
        long = [axis for axis in shape if axis in grid and shape[axis] > 1]
        self.slice_axis = long[-3] if len(long) > 2 else ""
        pictures = math.prod(map(len, values.values())) + 2  # with an input and the reference
        most = max(1, MOST_PIXELS // (pictures * math.prod(min(shape[axis], LONGEST_SIDE) for axis in long[-2:])))
        depth = shape.get(self.slice_axis, 1)
        self.slices = [int((k + 0.5) * depth / min(depth, most)) for k in range(min(depth, most))]
        self.runs: list[Run] = []

    def html(self, inputs: Sequence[Panel], result: Panel, alike: Sequence[Panel]) -> str:
        """The panels that are `alike` are drawn in the same shades as the results."""
        source, script = self._module.span.source, Path(__file__).with_suffix(".js").read_text(encoding="utf-8")
        shared = Shades.of(result.planes.values()) if result.planes else None
        panels = [*inputs, result, *(panel for panel in alike if panel not in inputs)]
        pictures = (panel.html(shared if panel is result or panel in alike else None) for panel in panels)
        return "\n".join(
            [
                f"{head(_STYLE, script)}<title>{escape(source.name)}</title><h1>{escape(source.name)}</h1>",
                f'<div class="controls">{self._controls()}</div>{row(pictures)}',
                "".join(self._curves(number) for number in {run.position[1:] for run in self.runs}),
                f"<h2>All runs</h2>{self._table()}<h2>The model</h2>{model_html(self._module)}",
                f"<script>{script}</script></html>\n",
            ]
        )

    def _controls(self) -> str:
        middle = sorted(self.runs, key=lambda run: run.position)[len(self.runs) // 2]
        best = max(self.runs, key=lambda run: (run.figures.get("PSNR") or -math.inf, run is middle))
        sliders = [
            _slider(name, (f"{value:.4g}" for value in own), chosen, 'class="param"')
            for (name, own), chosen in zip(self._values.items(), best.position, strict=True)
        ]
        if self.slice_axis:
            sliders.append(_slider(self.slice_axis, map(str, self.slices), len(self.slices) // 2, 'id="slice"'))
        buttons = (f'<button data-zoom="{by}">{text}</button>' for by, text in ((2, "+"), (0.5, "−"), (0, "whole")))
        return f"{''.join(sliders)}<span>{' '.join(buttons)} <small>or scroll and drag in a picture</small></span>"

    def _curves(self, second: Position) -> str:
        """Along the first param, at one value of the second."""
        (name, values), *_ = self._values.items()
        runs = {run.position[0]: run for run in self.runs if run.position[1:] == second}

        def column(heading: str) -> list[float | None]:
            return [runs[k].figures.get(heading) if k in runs else None for k in range(len(values))]

        rest, own = np.array([(k in runs and runs[k].trade_off) or (math.nan,) * 2 for k in range(len(values))]).T
        is_positive = bool(np.all(np.nan_to_num([rest, own], nan=1) > 0))
        curve = {f"L-curve: the terms with {name}": own}
        charts = [chart("the other terms", rest, curve, is_positive, is_positive, marked=True)]
        for heading in ("PSNR", "SSIM", *["energy"] * (not charts[0])):
            points: Any = column(heading)
            charts.append(chart(name, values, {heading: points}, logarithmic_x=min(values) > 0, marked=True))
        return f'<div data-row="{second[0] if second else 0}">{row(charts)}</div>'

    def _table(self) -> str:
        headings = list(dict.fromkeys(heading for run in self.runs for heading in run.figures))
        lines = ["".join(f"<th>{escape(text)}</th>" for text in (*self._values, "status", *headings))]
        for run in sorted(self.runs, key=lambda run: run.position):
            params = (f"{own[k]:.4g}" for own, k in zip(self._values.values(), run.position, strict=True))
            numbers = ("" if (value := run.figures.get(heading)) is None else f"{value:.6g}" for heading in headings)
            cells = "".join(f"<td>{cell}</td>" for cell in (*params, run.status, *numbers))
            lines.append(f"<tr{_marks(run.position, None)}>{cells}</tr>")
        return f'<table class="runs"><tr>{lines[0]}</tr>{"".join(lines[1:])}</table>'
