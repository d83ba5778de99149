"""The typical colours of a picture, by k-means."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from proxlang.graph.axes import Array, Sizes, aligned, listed, without
from proxlang.graph.call import Call, function
from proxlang.graph.functions import SHAPES
from proxlang.graph.node import Node, Op
from proxlang.syntax import tree

SAMPLE, STARTS, MOST_STEPS = 4096, 4, 30


def _squared_distances(points: Array, centres: Array) -> Array:
    result: Array = np.square(points).sum(axis=1)[:, None] - 2 * points @ centres.T + np.square(centres).sum(axis=1)
    return np.maximum(result, 0)


def _clustered(points: Array, count: int, random: np.random.Generator) -> Array:
    """Lloyd's iteration from the seeding of Arthur and Vassilvitskii."""
    centres = points[random.integers(len(points), size=1)]
    while len(centres) < count:
        chance = np.cumsum(_squared_distances(points, centres).min(axis=1))
        centres = np.vstack([centres, points[np.searchsorted(chance[:-1], random.random() * chance[-1])]])
    for _ in range(MOST_STEPS):
        members = _squared_distances(points, centres).argmin(axis=1) == np.arange(count)[:, None]
        sizes = members.sum(axis=1, keepdims=True)
        centres, before = np.where(sizes > 0, members @ points / np.maximum(sizes, 1), centres), centres
        if np.array_equal(centres, before):
            break
    return centres


@dataclass(frozen=True)
class Palette(Op):
    """The node's first axis counts the colours; its others are the channels."""

    def evaluate(self, node: Node, args: Sequence[Array], sizes: Sizes) -> Array:
        axes, channels, random = node.args[0].axes, node.axes[1:], np.random.default_rng(0)
        grid = without(axes, channels)
        points = aligned(args[0], axes, grid + channels).reshape(np.prod(sizes.shape(grid)), -1)
        points = points[random.choice(len(points), SAMPLE, replace=False)] if len(points) > SAMPLE else points
        mean = points.mean(axis=0)
        trials = (_clustered(points - mean, sizes[node.axes[0]], random) for _ in range(STARTS))
        best: Array = mean + min(
            trials, key=lambda centres: _squared_distances(points - mean, centres).min(axis=1).sum()
        )
        return best[np.argsort(best.sum(axis=1), kind="stable")].reshape(sizes.shape(node.axes))


@function("palette(f, l)", SHAPES)
def _palette(call: Call) -> Node:
    """One typical colour of the picture `f` for each entry of the axis `l`, from dark to light: the centres that
    k-means finds, from a fixed seed. The result has the axis `l` and those of `f` that are off the grid."""
    picture, name = call.data("the picture of palette"), call.next()
    free = without(call.scope.axes.values(), (*picture.axes, *call.scope.grid))
    if not isinstance(name, tree.Name) or call.scope.axes.get(name.name) not in free:
        raise name.span.error(f"expected an axis that neither the grid nor {picture} has; there is {listed(free)}")
    if not set(picture.axes) & set(call.scope.grid):
        raise call.error(f"{picture} has no grid axis, only {listed(picture.axes)}")
    return Node(Palette(), [picture], (call.scope.axes[name.name], *without(picture.axes, call.scope.grid)))
