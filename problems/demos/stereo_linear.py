"""The scene of stereo_potts."""

from proxlang.problems.demos.stereo_potts import demo

__all__ = ["demo"]
