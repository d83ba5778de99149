"""Four noisy depth maps of a rendered scene; a third of each is wrong."""

import numpy as np

from proxlang.problems.demo import Demo, Panel, Results
from proxlang.problems.demos._depth_scene import hypotheses, scored, view


def demo() -> Demo:
    truth = view()[1]
    depths = hypotheses(truth)

    def panels(result: Results) -> list[Panel]:
        shown = {"one of four": depths[..., 0], "their median": np.median(depths, axis=-1), "fused": result["d"]}
        return [scored(label, found, truth) for label, found in shown.items()]

    return Demo({"depths": depths}, panels, {"tol": 1e-3})
