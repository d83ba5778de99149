"""A noisy ink drawing of a rider, with solid bodies and thin strokes."""

import numpy as np
from PIL import Image, ImageDraw

from proxlang.problems.demo import Array, Demo, Panel, with_gaussian_noise

_FINE = 4  # the drawing is made this many times larger, to smooth its edges
_BODIES = [(18, 16, 58, 56), (70, 140, 160, 180), (105, 62, 125, 84), (100, 82, 130, 156), (150, 118, 194, 140)]
_STROKES = [
    *[(80, 170, 80, 240), (96, 172, 96, 240), (138, 172, 138, 240), (150, 168, 190, 208), (75, 152, 35, 112)],
    *[(146, 14, 146, 150), (126, 100, 146, 100), (10, 241, 206, 241), (146, 156, 166, 136)],
    *[(38, 56, 38, 90), (58, 36, 96, 36), (52, 50, 80, 78)],
]


def drawing() -> tuple[Array, Array]:
    """The share of ink in each of 256 x 216 pixels, and a noisy picture of it."""
    sheet = Image.new("L", (216 * _FINE, 256 * _FINE))
    pen = ImageDraw.Draw(sheet)
    for body in _BODIES:
        pen.ellipse([_FINE * position for position in body], fill=255)
    for stroke in _STROKES:
        pen.line([_FINE * position for position in stroke], fill=255, width=9)
    ink = np.asarray(sheet.reduce(_FINE), float) / 255
    return ink, with_gaussian_noise(1 - ink, 0.25)


def segmentation(result_name: str, **inputs: object) -> Demo:
    picture = drawing()[1]
    return Demo(
        inputs or {"f": picture},
        lambda result: [Panel("noisy drawing", picture), Panel("figure", 1 - result[result_name])],
    )


def demo() -> Demo:
    return segmentation("shape")
