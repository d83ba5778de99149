"""Solves a sequence of any length three frames at a time."""

from __future__ import annotations

import itertools
from collections.abc import Callable, Iterable, Iterator, Sequence
from typing import TypeVar

import numpy as np

from proxlang.problems.demo import Array, Results
from proxlang.problems.multiview.evidence import Evidence

R = TypeVar("R", bound=Results)


def model_inputs(window: Sequence[Evidence], volume: int | None = None) -> dict[str, Array]:
    """Without `volume`, all frames get the median of the numbers of voxels that are more likely in than out."""
    cost, weight = np.stack([frame.cost for frame in window]), np.stack([frame.weight for frame in window])
    for t, frame in enumerate(window):
        frame.cost, frame.weight = cost[t], weight[t]  # the same values, held once
    stillness = np.ones_like(cost)
    for t in range(len(window) - 1):
        np.exp(-np.abs(cost[t + 1] - cost[t]), out=stillness[t])
    if volume is None:
        volume = int(np.median([np.count_nonzero(frame.cost < 0) for frame in window]))
    return {"cost": cost, "weight": weight, "stillness": stillness, "volume": np.full(len(window), volume)}


def slide(frames: Iterable[Evidence], solve: Callable[[Sequence[Evidence]], R]) -> Iterator[tuple[Array, R]]:
    """For each frame, its voxels and the result of the window that has it in the middle.

    The first and the last frame share their neighbour's window. Frames are read only when they are needed.
    """
    frames = iter(frames)
    window, first = list(itertools.islice(frames, 3)), 0
    while window:
        result = solve(window)
        for t in range(first, min(2, len(window))):
            yield result["u"][t] > 0, result
        last = result["u"][-1] > 0
        following = next(frames, None) if len(window) == 3 else None
        if following is None:
            yield from [(last, result)] if len(window) == 3 else []
            return
        del result
        window, first = [*window[1:], following], 1
