"""A phantom of ellipses, seen from twenty directions."""

from typing import Any

import numpy as np
from scipy import sparse

from proxlang.problems.demo import Array, Demo, Panel, Results, psnr

SIDE, VIEWS = 128, 20
# Centre, half axes, angle and added density.
ELLIPSES = [
    (0.0, 0.0, 0.72, 0.9, 0.0, 0.9),
    (0.0, 0.0, 0.66, 0.84, 0.0, -0.6),
    (-0.25, 0.05, 0.14, 0.38, 0.3, -0.25),
    (0.27, 0.0, 0.11, 0.3, -0.35, -0.25),
    (0.0, -0.45, 0.22, 0.17, 0.0, 0.3),
    (0.05, 0.58, 0.07, 0.07, 0.0, 0.45),
]


def phantom(side: int) -> Array:
    y, x = np.meshgrid(*[np.linspace(-1, 1, side)] * 2, indexing="ij")
    density = np.zeros((side, side))
    for cx, cy, a, b, angle, added in ELLIPSES:
        turned = (x - cx + 1j * (y - cy)) * np.exp(1j * angle)
        density += added * (np.hypot(turned.real / a, turned.imag / b) <= 1)
    return density


def projector(side: int, views: int) -> Any:
    """Parallel beams: each pixel is shared between the two nearest detectors of each view."""
    detectors = int(1.5 * side) + 2
    y, x = (np.indices((side, side)) - (side - 1) / 2).reshape(2, 1, -1)
    angles = np.pi * np.arange(views)[:, None] / views
    position = x * np.cos(angles) + y * np.sin(angles) + (detectors - 1) / 2
    rows = position.astype(int) + detectors * np.arange(views)[:, None]
    columns = np.broadcast_to(np.arange(side * side), rows.shape)
    entries = np.ravel([1 - position % 1, position % 1]), (np.ravel([rows, rows + 1]), np.ravel([columns, columns]))
    return sparse.csr_array(entries, shape=(views * detectors, side * side))


def demo() -> Demo:
    clean, matrix = phantom(SIDE), projector(SIDE, VIEWS)
    measured = matrix @ clean.ravel() + 0.2 * np.random.default_rng(0).standard_normal(matrix.shape[0])

    def panels(result: Results) -> list[Panel]:
        back = (matrix.T @ measured).reshape(SIDE, SIDE)
        return [
            Panel("phantom", clean),
            Panel(f"{VIEWS} views, back-projected", back / back.max()),
            Panel(f"result, {psnr(result['u'], clean):.1f} dB", result["u"]),
        ]

    return Demo({"A": matrix, "b": measured, "side": SIDE}, panels)
