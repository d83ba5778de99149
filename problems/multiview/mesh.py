"""From voxels to a closed triangle mesh in a PLY file, or to a shaded picture."""

from pathlib import Path

import numpy as np
from scipy import ndimage

from proxlang.io.atomic import replacing
from proxlang.problems.demo import Array
from proxlang.problems.multiview.hull import Grid


def _smoothed(voxels: Array) -> Array:
    """Smooth enough to hide the steps, yet above one half exactly at the voxels given. It has one more layer of air."""
    voxels = np.pad(voxels, 1)
    blurred = ndimage.gaussian_filter(voxels.astype(np.float32), 0.8, mode="constant")
    field: Array = np.where(voxels, np.maximum(blurred, 0.52), np.minimum(blurred, 0.48))
    return field


def surface(voxels: Array, grid: Grid) -> tuple[Array, Array]:
    """Vertices in world coordinates, and triangles that run anticlockwise as seen from outside."""
    from skimage.measure import marching_cubes

    if not voxels.any():
        return np.zeros((0, 3)), np.zeros((0, 3), int)
    vertices, triangles, _, _ = marching_cubes(_smoothed(voxels), 0.5)
    return grid.corner + grid.spacing * (vertices[:, ::-1] - 1), triangles


def write_ply(path: Path, vertices: Array, triangles: Array) -> None:
    header = [
        "ply",
        "format binary_little_endian 1.0",
        f"element vertex {len(vertices)}",
        *(f"property float {axis}" for axis in "xyz"),
        f"element face {len(triangles)}",
        "property list uchar int vertex_indices",
        "end_header\n",
    ]
    faces = np.empty(len(triangles), [("count", "u1"), ("corners", "<i4", 3)])
    faces["count"], faces["corners"] = 3, triangles
    with replacing(path) as file:
        file.write("\n".join(header).encode() + vertices.astype("<f4").tobytes() + faces.tobytes())


def shaded(voxels: Array, zoom: int = 4) -> Array:
    """The solid as seen along the first axis."""
    field = ndimage.zoom(_smoothed(voxels), (1, zoom, zoom), order=1)
    hit, (rows, columns) = (field > 0.5).argmax(axis=0), np.indices(field.shape[1:])
    after, before = field[hit, rows, columns], field[hit - 1, rows, columns]
    depth = hit - (after - 0.5) / np.maximum(after - before, 1e-3)
    down, across = np.gradient(zoom * ndimage.gaussian_filter(depth, zoom / 3))
    light = (0.8 - 0.45 * down - 0.4 * across) / np.sqrt(1 + down**2 + across**2)
    return np.where(hit > 0, 0.2 + 0.75 * np.maximum(light, 0), 0)
