"""Raw counts from forty directions, about an axis that is off the middle, with one dead detector column."""

import numpy as np

from proxlang.problems.demo import Demo, Panel
from proxlang.problems.scans import ct_demo, line_integrals, phantom, raw_frames

SIDE, VIEWS, DEAD = 128, 40, 40
ABSORPTION = 0.03  # in a pixel of density 1


def demo() -> Demo:
    degrees = 180 * np.arange(VIEWS) / VIEWS
    frames = raw_frames(ABSORPTION * line_integrals(SIDE, np.radians(degrees), shift=-2.7))
    frames["counts"][..., DEAD] = 200
    inputs = {**frames, "degrees": degrees, "live": np.arange(SIDE) != DEAD, "lam": 0.08}
    shown = Panel(f"counts, {VIEWS} views", frames["counts"][:, 0] / frames["flat"].max())
    return ct_demo(inputs, phantom(SIDE), shown, ABSORPTION)
