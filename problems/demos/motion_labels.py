"""A disc that glides over a panning background, with displacements in half pixels."""

from proxlang.problems.demo import Demo
from proxlang.problems.motion import flow_panels, moving_disc


def demo() -> Demo:
    scene = moving_disc((144, 216), disc=(3.5, -2.0), pan=(-1.5, 0.5))
    inputs = {"first": scene.first, "second": scene.second, "reach": 3.5, "spacing": 0.5, "lam": 0.002}
    return Demo(inputs, lambda result: flow_panels(scene, result), {"tol": 3e-3})
