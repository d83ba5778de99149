"""A rendered scene with a known shape: a ball with a hollow that no silhouette shows, and a moon that circles it."""

from pathlib import Path

import numpy as np
from PIL import Image
from scipy import ndimage

from proxlang.problems.demo import Array
from proxlang.problems.multiview.hull import Grid
from proxlang.problems.multiview.views import Camera, View

BOX = np.array([[-1.0, -0.65, -1.0], [1.0, 0.65, 1.0]])
DISTANCE = 4.0


def _spheres(frame: int) -> list[tuple[Array, float]]:
    """The body, its hollow and the moon."""
    body, turn = np.array([0.03 * np.sin(frame / 2), 0, 0]), 0.25 * frame + 0.3
    return [(body, 0.6), (body + [0, 0, -0.62], 0.42), (0.72 * np.array([np.cos(turn), 0.3, np.sin(turn)]), 0.25)]


def _inside(points: Array, frame: int) -> Array:
    body, hollow, moon = (np.square(points - centre).sum(axis=-1) < radius**2 for centre, radius in _spheres(frame))
    inside: Array = (body & ~hollow) | moon
    return inside


def truth(grid: Grid, frame: int) -> Array:
    return _inside(grid.points(np.arange(np.prod(grid.shape))).T, frame).reshape(grid.shape)


def _camera(turn: float, pixels: int) -> Camera:
    rise = 0.3 * np.sin(2 * turn)
    forward = np.array([-np.sin(turn) * np.cos(rise), np.sin(rise), np.cos(turn) * np.cos(rise)])
    right = np.array([np.cos(turn), 0, np.sin(turn)])
    middle = (pixels - 1) / 2
    intrinsics = np.array([[1.9 * pixels, 0, middle], [0, 1.9 * pixels, middle], [0, 0, 1]])
    return Camera(intrinsics, np.array([right, np.cross(forward, right), forward]), np.array([0, 0, DISTANCE]))


def _rendered(camera: Camera, frame: int, pixels: int, texture: Array) -> tuple[Array, Array]:
    rays = camera.rays(*np.indices((pixels, pixels)))
    rays /= np.linalg.norm(rays, axis=-1, keepdims=True)
    nearest = np.full((pixels, pixels), np.inf)
    for centre, radius in _spheres(frame):
        along = rays @ (centre - camera.centre)
        half = np.sqrt(np.maximum(along**2 + radius**2 - np.square(centre - camera.centre).sum(), 0))
        for distance in (along - half, along + half):
            enters = (half > 0) & _inside(camera.centre + (distance + 1e-6)[..., None] * rays, frame)
            nearest = np.where(enters, np.minimum(nearest, distance), nearest)
    hit = np.isfinite(nearest)
    points = camera.centre + np.where(hit, nearest, 0)[..., None] * rays
    grey = ndimage.map_coordinates(texture, np.moveaxis(points, -1, 0) * pixels / 5, order=1, mode="grid-wrap")
    return hit * grey, hit


def render(frame: int, views: int = 16, pixels: int = 128) -> list[View]:
    """With noise of two grey levels."""
    texture, random = np.random.default_rng(0).uniform(0.2, 1, (32, 32, 32)), np.random.default_rng(frame + 1)
    cameras = [_camera(2 * np.pi * k / views, pixels) for k in range(views)]
    pictures = (_rendered(camera, frame, pixels, texture) for camera in cameras)
    return [
        View(camera, np.clip(grey + random.normal(0, 2 / 255, grey.shape), 0, 1).astype(np.float32), hit)
        for camera, (grey, hit) in zip(cameras, pictures, strict=True)
    ]


def save(views: list[View], folder: Path) -> Path:
    """Writes the views as `proxc reconstruct` reads them, and returns the camera file."""
    (folder / "silhouettes").mkdir(parents=True, exist_ok=True)
    lines = [str(len(views))]
    for k, view in enumerate(views):
        Image.fromarray(np.rint(255 * view.picture).astype(np.uint8)).save(folder / f"view{k}.png")
        Image.fromarray(view.silhouette).save(folder / "silhouettes" / f"view{k}.png")
        numbers = np.r_[view.camera.intrinsics.ravel(), view.camera.rotation.ravel(), view.camera.translation]
        lines.append(" ".join([f"view{k}.png", *map(str, numbers)]))
    (path := folder / "scene_par.txt").write_text("\n".join(lines) + "\n")
    return path
