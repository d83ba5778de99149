"""A disc that glides over a panning photograph."""

from proxlang.problems.demo import Demo
from proxlang.problems.motion import two_frame_demo


def demo() -> Demo:
    return two_frame_demo()
