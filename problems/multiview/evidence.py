"""What the pictures of one frame say about each voxel.

Each pixel votes for the depth at which its patch correlates best with the neighbouring views. Votes make surface
cheap, and speak against all that lies before them.
"""

from __future__ import annotations

from collections.abc import Sequence
from concurrent.futures import ThreadPoolExecutor
from dataclasses import dataclass

import numpy as np
from PIL import Image
from scipy import ndimage

from proxlang import machine
from proxlang.errors import InputError
from proxlang.problems.demo import Array
from proxlang.problems.multiview.hull import CHUNK, Grid, visual_hull
from proxlang.problems.multiview.views import Camera, View, look_up

PATCH, NEIGHBOURS = 5, 2
LEAST_CORRELATION = 0.5  # below this a match gets no vote
FLAT = 2e-5  # a variance of grey values this small is noise
BEHIND = 4  # voxels behind a vote that it takes for solid
OUTSIDE, PRIOR, CARVING, SUPPORT, ATTRACTION, LEAST_WEIGHT = 3.0, 0.3, 0.7, 0.35, 0.5, 0.1


@dataclass
class Evidence:
    cost: Array  # the log-odds against a voxel's being inside
    weight: Array  # photo-inconsistency: 1 where no view sees a surface


@dataclass(frozen=True)
class Votes:
    camera: Camera
    depth: Array
    confidence: Array


def _mean(picture: Array) -> Array:
    mean: Array = ndimage.uniform_filter(picture, PATCH)
    return mean


def _neighbours(view: View, views: Sequence[View], target: Array) -> list[View]:
    def direction(other: View) -> Array:
        towards: Array = other.camera.centre - target
        return towards / float(np.linalg.norm(towards))

    # A view from all but the same place matches at every depth.
    apart = [other for other in views if direction(other) @ direction(view) < np.cos(np.radians(3))]
    return sorted(apart, key=lambda other: -direction(other) @ direction(view))[:NEIGHBOURS]


def _warped(other: Camera, picture: Image.Image, camera: Camera, depth: float, window: tuple[slice, ...]) -> Array:
    """The other view's picture of the plane at this depth, as seen through a window of `camera`."""
    homography = other.matrix[:, :3] @ np.linalg.inv(camera.matrix[:, :3]) * depth
    homography[:, 2] += other.matrix @ np.r_[camera.centre, 1]
    rows, columns = window
    # Pillow has the centres of pixels at halves.
    into, back = np.eye(3), np.eye(3)
    into[:2, 2], back[:2, 2] = (columns.start - 0.5, rows.start - 0.5), 0.5
    homography = back @ homography @ into
    size, numbers = (columns.stop - columns.start, rows.stop - rows.start), (homography / homography[2, 2]).ravel()[:8]
    return np.asarray(picture.transform(size, Image.Transform.PERSPECTIVE, list(numbers), Image.Resampling.BILINEAR))


def _slabs(camera: Camera, points: Array, step: float, shape: tuple[int, ...]) -> tuple[float, Array]:
    """The first depth, and for each step from there the pixels onto which some of the points project."""
    rows, columns, depths = camera.project(points)
    pixel = look_up(np.arange(shape[0] * shape[1]).reshape(shape), rows, columns, outside=-1)
    first = float(depths[pixel >= 0].min(initial=np.inf))
    planes = np.rint((depths[pixel >= 0] - first) / step).astype(np.intp)
    slabs = np.zeros((planes.max(initial=-1) + 1, *shape), bool)
    slabs.reshape(len(slabs), shape[0] * shape[1])[planes, pixel[pixel >= 0]] = True
    return first, slabs


def sweep(view: View, others: Sequence[View], points: Array, spacing: float) -> Votes:
    """Moves a plane through the hull, whose voxels are `points`, and keeps each pixel's best mean correlation."""
    picture, camera = view.picture, view.camera
    mean = _mean(picture)
    spread = np.sqrt(np.maximum(_mean(picture * picture) - mean * mean, 0) + FLAT)
    best, depth = np.zeros_like(picture), np.zeros_like(picture)
    sources = [(other.camera, Image.fromarray(other.picture)) for other in others]
    first, slabs = _slabs(camera, points, spacing, picture.shape)
    reach = 2 * int(np.ceil(0.7 * spacing * abs(camera.intrinsics[0, 0]) / first)) + 1  # the pixels of one voxel
    for plane in range(len(slabs) if sources else 0):
        for rows, columns in ndimage.find_objects(slabs[plane].view(np.uint8)):
            window = tuple(
                slice(max(part.start - reach - PATCH, 0), min(part.stop + reach + PATCH, length))
                for part, length in zip((rows, columns), picture.shape, strict=True)
            )
            inside = ndimage.maximum_filter(slabs[plane][window], reach) & view.silhouette[window]
            here, score = first + plane * spacing, np.zeros(inside.shape, np.float32)
            for other, source in sources:
                warped = _warped(other, source, camera, here, window)
                middle = _mean(warped)
                variance = np.maximum(_mean(warped * warped) - middle * middle, 0) + FLAT
                correlation = (_mean(warped * picture[window]) - middle * mean[window]) / (
                    spread[window] * np.sqrt(variance)
                )
                score += np.maximum(correlation, 0) / len(sources)
            better = inside & (score > best[window])
            best[window][better], depth[window][better] = score[better], here
    confidence = np.maximum(best - LEAST_CORRELATION, 0) / (1 - LEAST_CORRELATION)
    # A depth that its neighbours do not share is a chance match.
    agrees = np.abs(depth - ndimage.median_filter(depth, 2 * PATCH - 1)) < 2.5 * spacing
    return Votes(camera, depth, confidence * agrees)


def _counted(votes: Sequence[Votes], points: Array, spacing: float) -> tuple[Array, Array]:
    odds, agreement = np.full(points.shape[1], -PRIOR), np.zeros(points.shape[1])
    for own in votes:
        rows, columns, depths = own.camera.project(points)
        confidence = look_up(own.confidence, rows, columns, outside=0)
        behind = (depths - look_up(own.depth, rows, columns, outside=0)) / spacing
        odds += confidence * (CARVING * np.clip(-behind, 0, 1) - SUPPORT * np.clip(behind, 0, 1) * (behind < BEHIND))
        # The weight of a voxel prices the faces towards its next neighbours, which lie half a voxel on.
        shifted = behind + 0.5 * own.camera.rotation[2].sum()
        agreement += confidence * np.exp(-np.square(np.minimum(np.abs(shifted), 5)))
    return np.clip(odds, -OUTSIDE, OUTSIDE), np.maximum(np.exp(-ATTRACTION * agreement), LEAST_WEIGHT)


def evidence(views: Sequence[View], grid: Grid, threads: int | None = None) -> Evidence:
    hull = np.flatnonzero(visual_hull(views, grid))
    if not hull.size:
        raise InputError("no voxel lies inside all the silhouettes; check the cameras and the box")
    points = grid.points(hull)
    target = points.mean(axis=1, dtype=float)

    def reduced(view: View) -> View:
        """To between one and two pixels for each voxel, so that a step of one voxel cannot miss a match."""
        pixels = grid.spacing * abs(view.camera.intrinsics[0, 0]) / np.linalg.norm(view.camera.centre - target)
        return view.reduced(min(max(1, int(np.ceil(pixels / 2))), min(view.picture.shape)))

    views = list(map(reduced, views))
    with ThreadPoolExecutor(threads or min(machine.threads(), 8)) as pool:
        votes = list(pool.map(lambda view: sweep(view, _neighbours(view, views, target), points, grid.spacing), views))
    cost, weight = np.full(grid.shape, OUTSIDE, np.float32), np.ones(grid.shape, np.float32)
    for start in range(0, hull.size, CHUNK):
        part = slice(start, start + CHUNK)
        cost.flat[hull[part]], weight.flat[hull[part]] = _counted(votes, points[:, part], grid.spacing)
    return Evidence(cost, weight)
