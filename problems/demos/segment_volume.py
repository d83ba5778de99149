"""Twice the area of the black square: the rest has to go somewhere in the neutral rectangle."""

from proxlang.problems.demo import Demo, Panel
from proxlang.problems.partitions import square_and_rectangle, volume_demo


def demo() -> Demo:
    cost = square_and_rectangle(24)
    return volume_demo({"cost": cost, "volume": 2 * 24**2, "theta": 0.03}, Panel("cost", (cost + 1) / 2))
