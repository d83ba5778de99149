"""A disc that glides over a panning photograph, and the crescent that it is about to hide."""

import numpy as np

from proxlang.problems.demo import Demo, Panel, Results
from proxlang.problems.motion import flow_panels, moving_disc


def demo() -> Demo:
    scene = moving_disc()

    def panels(result: Results) -> list[Panel]:
        marked = np.where(result["occluded"][..., None] > 0, (1, 0, 0), scene.first[..., None])
        return [*flow_panels(scene, result), Panel("occluded in the next frame", marked)]

    return Demo({"previous": scene.previous, "first": scene.first, "second": scene.second}, panels)
