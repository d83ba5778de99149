"""A wall, a floor, a slanted board and a ball, seen by two cameras."""

from collections.abc import Callable, Iterator

import numpy as np
from scipy.ndimage import gaussian_filter, map_coordinates

from proxlang.problems.demo import Array, Panel, heat_colours

HEIGHT, WIDTH, MAX_DISPARITY = 192, 256, 24
Surface = Callable[[Array, Array], tuple[Array, Array]]  # from the left view's y and x: disparity, and where it is


def _ball(y: Array, x: Array) -> tuple[Array, Array]:
    inside = 1 - ((y - 115) ** 2 + (x - 180) ** 2) / 45**2
    return 17 + 5 * np.sqrt(np.maximum(inside, 0.05)), inside > 0


_SURFACES: list[tuple[Surface, tuple[float, float, float]]] = [
    (lambda y, x: (3 + x / 80, y < np.inf), (0.55, 0.65, 0.8)),
    (lambda y, x: (3 + x / 80 + (y - 130) / 6, y > 130), (0.6, 0.5, 0.3)),
    (lambda y, x: (16 - x / 25, (abs(x - 85 + y / 8) < 38) & (abs(y - 85) < 55)), (0.3, 0.65, 0.35)),
    (_ball, (0.85, 0.3, 0.25)),
]


def _layers(shift: int, texture: float) -> Iterator[tuple[Array, Array, Array]]:
    y, x = np.mgrid[:HEIGHT, :WIDTH].astype(float)
    for k, (surface, colour) in enumerate(_SURFACES):
        source = x
        for _ in range(8 * shift):
            source = x + surface(y, source)[0]
        grain = gaussian_filter(np.random.default_rng(k).standard_normal((HEIGHT, WIDTH + 2 * MAX_DISPARITY)), 1.2)
        shade = 1 + texture * map_coordinates(grain / grain.std(), [y, source])
        yield *surface(y, source), shade[..., None] * colour


def view(right: bool = False, texture: float = 0.12) -> tuple[Array, Array]:
    """A picture and its disparities."""
    picture, disparity = np.zeros((HEIGHT, WIDTH, 3)), np.zeros((HEIGHT, WIDTH))
    for near, present, colours in _layers(right, texture):
        picture[present], disparity[present] = colours[present], near[present]
    return np.clip(picture, 0, 1).astype(np.float32), disparity


def hypotheses(disparity: Array, count: int = 4, wrong: float = 0.35) -> Array:
    """Noisy copies, in each of which the share `wrong` is replaced by random values."""
    random, shape = np.random.default_rng(0), (*disparity.shape, count)
    noisy = disparity[..., None] + 0.6 * random.standard_normal(shape)
    return np.where(random.random(shape) < wrong, random.uniform(0, MAX_DISPARITY, shape), noisy)


def scored(label: str, found: Array, truth: Array) -> Panel:
    return Panel(f"{label}, {np.mean(abs(found - truth) > 1):.1%} off", heat_colours(found, 0, MAX_DISPARITY))
