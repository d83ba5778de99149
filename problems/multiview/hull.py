"""The voxel grid, and the part of it that all silhouettes allow."""

from __future__ import annotations

from collections.abc import Iterable, Sequence
from dataclasses import dataclass

import numpy as np

from proxlang.errors import InputError
from proxlang.problems.demo import Array
from proxlang.problems.multiview.views import View, look_up

MARGIN = 2  # voxels of air round the box: a surface along the grid's border would cost nothing
SEARCH_VOXELS = 64
CHUNK = 1 << 16


@dataclass(frozen=True)
class Grid:
    corner: Array  # x, y and z of the centre of the first voxel
    spacing: float
    shape: tuple[int, int, int]  # along z, y and x

    @staticmethod
    def round(box: Array, voxels: int) -> Grid:
        """`box` holds the least and the greatest x, y and z; its long side gets that many voxels."""
        spacing = float(np.ptp(box, axis=0).max() / voxels)
        counts = np.ceil(np.ptp(box, axis=0) / spacing - 1e-9).astype(int) + 2 * MARGIN
        return Grid(
            box.mean(axis=0) - spacing * (counts - 1) / 2, spacing, (int(counts[2]), int(counts[1]), int(counts[0]))
        )

    def points(self, indices: Array) -> Array:
        """The centres of voxels, as (3, n), from their flat indices."""
        steps = np.array(np.unravel_index(indices, self.shape)[::-1])
        return np.asarray(self.corner[:, None] + self.spacing * steps, np.float32)


def visual_hull(views: Sequence[View], grid: Grid) -> Array:
    """The voxels that at least half of the views see, and that none sees outside its silhouette."""
    hull = np.zeros(grid.shape, bool)
    for start in range(0, hull.size, CHUNK):
        kept = np.arange(start, min(start + CHUNK, hull.size))
        points, seen = grid.points(kept), np.zeros(len(kept), int)
        for view in views:
            found = look_up(view.silhouette, *view.camera.project(points)[:2], outside=-1)
            kept, points, seen = kept[found != 0], points[:, found != 0], (seen + (found > 0))[found != 0]
        hull.flat[kept[2 * seen >= len(views)]] = True
    inner = np.zeros_like(hull)
    inner[1:-1, 1:-1, 1:-1] = True
    return hull & inner


def _extent(views: Sequence[View], box: Array) -> Array:
    grid = Grid.round(box, SEARCH_VOXELS)
    points = grid.points(np.flatnonzero(visual_hull(views, grid)))
    if not points.size:
        raise InputError("the silhouettes have no point in common; check the cameras, or give the box")
    return np.array([points.min(axis=1) - 1.5 * grid.spacing, points.max(axis=1) + 1.5 * grid.spacing], float)


def _box_of(views: Sequence[View]) -> Array:
    """Looks round the point that is nearest to the rays through the middles of the silhouettes."""
    normal, pull, angles = np.zeros((3, 3)), np.zeros(3), []
    for view in views:
        rays = view.camera.rays(*np.nonzero(view.silhouette))
        rays /= np.linalg.norm(rays, axis=1, keepdims=True)
        middle = rays.mean(axis=0) / np.linalg.norm(rays.mean(axis=0))
        across = np.eye(3) - np.outer(middle, middle)
        normal, pull = normal + across, pull + across @ view.camera.centre
        angles.append(np.linalg.norm(rays - middle, axis=1).max())
    centre = np.linalg.lstsq(normal, pull)[0]
    radius = 1.2 * max(a * np.linalg.norm(view.camera.centre - centre) for a, view in zip(angles, views, strict=True))
    return _extent(views, _extent(views, np.array([centre - radius, centre + radius])))


def bounding_box(frames: Iterable[Sequence[View]]) -> Array:
    """Of the visual hulls of all frames."""
    corners = np.concatenate([_box_of(views) for views in frames])
    return np.array([corners.min(axis=0), corners.max(axis=0)])
