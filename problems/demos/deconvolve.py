"""Fluorescent filaments that run out of the picture, two of them closer than the microscope resolves."""

import numpy as np
from scipy import ndimage

from proxlang.problems.demo import Demo, Panel, Results

SHAPE, VOXEL = (12, 64, 64), (0.15, 0.05, 0.05)
WIDTHS = (1.3, 2.2, 2.2)  # of the point spread function, in voxels
BACKGROUND = 2


def demo() -> Demo:
    z, y, x = np.indices(SHAPE)
    distances = [x - 14 - 5 * np.sin(y / 9), x - 33 - y / 20, x - 38 - y / 16, np.hypot(x - 66, y - 30) - 15]
    clean = 800 * sum(np.exp(-(distance**2) - (z - 6) ** 2) for distance in distances)
    psf = np.exp(
        -sum((offsets / width) ** 2 for offsets, width in zip(np.ogrid[-4:5, -7:8, -7:8], WIDTHS, strict=True)) / 2
    )
    counts = np.random.default_rng(0).poisson(ndimage.gaussian_filter(clean, WIDTHS, radius=(4, 7, 7)) + BACKGROUND)

    def panels(result: Results) -> list[Panel]:
        stacks = {"filaments": clean, "photon counts": counts, "result": result["u"]}
        return [Panel(f"{label}, middle slice", stack[6] / stack[6].max()) for label, stack in stacks.items()]

    return Demo({"f": counts, "psf": psf, "voxel": VOXEL, "background": BACKGROUND}, panels)
