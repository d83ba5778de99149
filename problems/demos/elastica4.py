"""The noisy ink drawing, outlined along the sides of its pixels."""

from proxlang.problems.demo import Demo
from proxlang.problems.demos.elastica8 import segmentation


def demo() -> Demo:
    return segmentation("r")
