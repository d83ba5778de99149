"""An array as a captioned picture, curve or number."""

from __future__ import annotations

import base64
import io
from collections.abc import Collection
from dataclasses import dataclass
from html import escape
from typing import Any

import numpy as np
from PIL import Image

from proxlang.display.charts import chart
from proxlang.graph.axes import Array, Axes, listed
from proxlang.io.flow import flow_colours
from proxlang.io.stored import describe_shape

LONGEST_SIDE, SHOWN_SIDE = 1024, 440


def plane(array: Array, axes: Axes, grid: Axes, is_motion: bool | None = None) -> tuple[Array, list[str]]:
    """Rows, columns and perhaps channels, cut through the middle of any other axis; and where that was.

    Two channels are left only of a motion, which any pair but `c` is taken for unless the model says otherwise.
    """
    sizes = dict(zip(axes, array.shape, strict=True))
    spatial = [axis for axis in axes if axis in grid and sizes[axis] > 1]
    flat = spatial[-2:] if len(spatial) > 1 else [axis for axis in axes if sizes[axis] > 1][:2]
    pairs = [a for a in axes if sizes[a] == 2 and (a != "c" if is_motion is None else is_motion)]
    channels = [a for a in axes if a not in (*flat, *grid) and (a in pairs or (a, sizes[a]) == ("c", 3))][-1:]
    kept = [axis for axis in axes if axis in flat + channels]
    index: Any = tuple(slice(None) if axis in kept else sizes[axis] // 2 for axis in axes)
    cuts = [f"{axis} = {sizes[axis] // 2}" for axis in axes if axis not in kept and sizes[axis] > 1]
    return array[index].transpose([kept.index(axis) for axis in flat + channels]), cuts


@dataclass(frozen=True)
class Shades:
    """The values that are drawn as black and white; for a motion, `high` is the length at full saturation."""

    low: float
    high: float
    is_motion: bool

    @staticmethod
    def of(planes: Collection[Array]) -> Shades:
        is_motion = all(pixels.shape[2:] == (2,) for pixels in planes)
        values = (np.hypot(*np.moveaxis(pixels, -1, 0)) if is_motion else pixels for pixels in planes)
        ends = [end for own in values if (finite := own[np.isfinite(own)]).size for end in (finite.min(), finite.max())]
        low, high = (float(min(ends)), float(max(ends))) if ends else (0.0, 1.0)
        # Noise takes a picture a little beyond 0 and 1; it should still look like its clean twin.
        is_picture = not is_motion and -0.6 < low < 0.75 and 0.25 < high < 1.6
        return Shades(*((0.0, 1.0) if is_picture else (low, high)), is_motion)

    @property
    def note(self) -> str:
        return (
            "hue for direction, saturation for length"
            if self.is_motion
            else f"black {self.low:.4g}, white {self.high:.4g}"
        )

    def address(self, pixels: Array) -> str:
        """The picture as a PNG within a data address."""
        pixels, file = np.asarray(pixels, float), io.BytesIO()
        shades = (
            flow_colours(pixels, self.high) if self.is_motion else (pixels - self.low) / (self.high - self.low or 1.0)
        )
        Image.fromarray(np.rint(255 * np.clip(np.nan_to_num(shades), 0, 1)).astype(np.uint8)).save(file, "PNG")
        return "data:image/png;base64," + base64.b64encode(file.getvalue()).decode()


def _picture(pixels: Array, name: str) -> tuple[str, str]:
    """The image element, and what its shades mean."""
    step = -(-max(pixels.shape[:2]) // LONGEST_SIDE)
    shades = Shades.of([pixels := pixels[::step, ::step]])
    width = max(1, round(SHOWN_SIDE * pixels.shape[1] / max(pixels.shape[:2])))
    style = "max-width: 100%" + "; image-rendering: pixelated" * (width > 2 * pixels.shape[1])
    return f'<img alt="{escape(name)}" width="{width}" style="{style}" src="{shades.address(pixels)}">', shades.note


def figure(name: str, value: Any, axes: Axes, grid: Axes, role: str = "", is_motion: bool | None = None) -> str:
    notes = [role] * bool(role) + [describe_shape(value.shape)] * bool(axes)
    if isinstance(value, np.ndarray) and value.dtype.kind == "c" and value.size > 8:
        value, notes = np.abs(value), [*notes, "magnitude"]
    if not isinstance(value, np.ndarray):
        body = "a sparse matrix" if hasattr(value, "nnz") else "a linear operator"
    elif value.size <= 8:
        body = ", ".join(f"{entry:.7g}" for entry in value.ravel())
    elif sum(length > 1 for length in value.shape) == 1:
        body = chart(axes[int(np.argmax(value.shape))], np.arange(value.size), {name: value.ravel()})
    else:
        pixels, cuts = plane(value, axes, grid, is_motion)
        body, shades = _picture(pixels, name)
        notes += [*cuts, shades]
    caption = f"<b>{escape(name + listed(axes) * bool(axes))}</b> <small>{escape('; '.join(notes))}</small>"
    return f'<figure style="margin: 0; max-width: 100%"><figcaption>{caption}</figcaption>{body}</figure>'
