"""Test scenes for segmentation, and their pictures."""

from collections.abc import Mapping

import numpy as np

from proxlang.problems.demo import Array, Demo, Panel, Results, label_colours


def junction(size: int, labels: int = 4, turn: float = 0.0) -> tuple[Array, Array]:
    """Equal sectors that meet in the middle, and a mask that is false on a disc round that point."""
    y, x = np.mgrid[:size, :size] - (size - 1) / 2
    sectors = np.floor((np.arctan2(y, x) / (2 * np.pi) + turn) * labels).astype(int) % labels
    return sectors, np.hypot(y, x) > 0.35 * size


def junction_cost(size: int, labels: int = 4, turn: float = 0.0) -> Array:
    sectors, known = junction(size, labels, turn)
    return np.asarray(known[..., None] & (sectors[..., None] != np.arange(labels)), np.float32)


def square_and_rectangle(side: int) -> Array:
    """A cost of -1 on a square, 0 on a rectangle of six times its area, and 1 elsewhere."""
    cost = np.ones((5 * side, 7 * side), np.float32)
    cost[2 * side : 3 * side, side : 2 * side] = -1
    cost[side : 4 * side, 4 * side : 6 * side] = 0
    return cost


def blended(soft: Array) -> Array:
    """The colours of the labels, mixed by their shares."""
    mixed: Array = soft @ label_colours(np.arange(soft.shape[-1]))
    return mixed


def partition_demo(inputs: Mapping[str, object], given: Panel) -> Demo:
    """For a model with the outputs `soft` and `labels`."""

    def panels(result: Results) -> list[Panel]:
        return [
            given,
            Panel("before rounding", blended(result["soft"])),
            Panel("result", label_colours(result["labels"])),
        ]

    return Demo(inputs, panels)


def volume_demo(inputs: Mapping[str, object], given: Panel) -> Demo:
    """For a model with the outputs `soft` and `mask`."""

    def panels(result: Results) -> list[Panel]:
        mask = result["mask"]
        return [given, Panel("before rounding", result["soft"]), Panel(f"result, {mask.sum():.0f} pixels", mask)]

    return Demo(inputs, panels)
