"""Forty-five fans around a full circle."""

import numpy as np

from proxlang.problems.demo import Demo, Panel, with_gaussian_noise
from proxlang.problems.scans import ct_demo, line_integrals, phantom

SIDE, VIEWS, SOURCE = 128, 45, 250


def demo() -> Demo:
    sinogram = with_gaussian_noise(line_integrals(SIDE, 2 * np.pi * np.arange(VIEWS) / VIEWS, source=SOURCE)[:, 0], 0.2)
    inputs = {"sinogram": sinogram, "source": SOURCE, "detector": 2 * SOURCE, "pitch": 2, "lam": 1}
    return ct_demo(inputs, phantom(SIDE), Panel(f"sinogram, {VIEWS} views", sinogram / sinogram.max()))
