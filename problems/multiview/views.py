"""Calibrated pictures with silhouettes, and the Middlebury `_par.txt` files that describe them."""

from __future__ import annotations

from dataclasses import dataclass
from pathlib import Path

import numpy as np
from scipy import ndimage

from proxlang.errors import InputError
from proxlang.io import load_input
from proxlang.problems.demo import Array

FEWEST_VIEWS = 3
THRESHOLD = 0.19  # the brightness above which a pixel shows the object, as Middlebury suggests for its sets


@dataclass(frozen=True)
class Camera:
    """The world point X is at the pixel (column, row) of `intrinsics @ (rotation @ X + translation)`."""

    intrinsics: Array
    rotation: Array
    translation: Array

    @property
    def centre(self) -> Array:
        centre: Array = -self.rotation.T @ self.translation
        return centre

    @property
    def matrix(self) -> Array:
        matrix: Array = self.intrinsics @ np.column_stack([self.rotation, self.translation])
        return matrix

    def project(self, points: Array) -> tuple[Array, Array, Array]:
        """The rows, columns and depths of (3, n) points."""
        matrix = self.matrix.astype(points.dtype)
        across, down, depth = matrix[:, :3] @ points + matrix[:, 3:]
        in_front = np.where(depth > 0, depth, np.nan)
        return down / in_front, across / in_front, depth

    def rays(self, rows: Array, columns: Array) -> Array:
        """The steps in the world, along a last axis, that add one to the depth at these pixels."""
        pixels = np.stack(np.broadcast_arrays(columns, rows, 1.0), axis=-1)
        rays: Array = pixels @ np.linalg.inv(self.intrinsics @ self.rotation).T
        return rays


@dataclass(frozen=True)
class View:
    camera: Camera
    picture: Array  # grey, from 0 to 1
    silhouette: Array

    def reduced(self, factor: int) -> View:
        """With blocks of pixels averaged."""
        rows, columns = (length // factor for length in self.picture.shape)
        picture, share = (
            array[: rows * factor, : columns * factor]
            .reshape(rows, factor, columns, factor)
            .mean(axis=(1, 3), dtype=np.float32)
            for array in (self.picture, self.silhouette)
        )
        shift = (1 / factor - 1) / 2
        scaling = np.array([[1 / factor, 0, shift], [0, 1 / factor, shift], [0, 0, 1]])
        camera = Camera(scaling @ self.camera.intrinsics, self.camera.rotation, self.camera.translation)
        return View(camera, picture, share > 0)


def look_up(picture: Array, rows: Array, columns: Array, outside: float) -> Array:
    """The nearest pixels."""
    seen = (rows >= -0.5) & (rows < picture.shape[0] - 0.5) & (columns >= -0.5) & (columns < picture.shape[1] - 0.5)
    row, column = ((np.where(seen, position, 0) + 0.5).astype(np.intp) for position in (rows, columns))
    return np.where(
        seen, picture[np.minimum(row, picture.shape[0] - 1), np.minimum(column, picture.shape[1] - 1)], outside
    )


def _camera(words: list[str]) -> Camera:
    if len(words) != 21:
        raise ValueError(f"expected a picture's name and 21 numbers (K, R and t), not {len(words)} numbers")
    numbers = np.array([float(word) for word in words])
    intrinsics, rotation = numbers[:18].reshape(2, 3, 3)
    if not np.isfinite(numbers).all():
        raise ValueError("a number is not finite")
    if np.any(np.tril(intrinsics, -1)) or not np.all(np.diag(intrinsics)):
        raise ValueError("K must be upper triangular, with no zero on its diagonal")
    if not np.allclose(rotation @ rotation.T, np.eye(3), atol=1e-3):
        raise ValueError("R is not a rotation")
    return Camera(intrinsics / intrinsics[2, 2], rotation, numbers[18:])


def read_cameras(path: Path) -> list[tuple[Path, Camera]]:
    """The first line holds the number of views, and each other line a picture's name and its camera."""
    try:
        lines = [
            (k, line.split()) for k, line in enumerate(path.read_text("utf-8-sig").splitlines(), 1) if line.strip()
        ]
    except (OSError, UnicodeDecodeError) as error:
        cause = error.strerror if isinstance(error, OSError) else "it is not text"
        raise InputError(f"cannot read the camera file '{path}': {cause}") from None
    if not lines or lines[0][1] != [str(len(lines) - 1)]:
        raise InputError(
            f"{path}: the first line must hold the number of views, and {max(len(lines) - 1, 0)} lines follow it"
        )
    cameras = []
    for number, (name, *words) in lines[1:]:
        try:
            cameras.append((path.parent / name, _camera(words)))
        except ValueError as error:
            raise InputError(f"{path}:{number}: {error}") from None
        if not cameras[-1][0].is_file():
            raise InputError(f"{path}:{number}: there is no picture '{cameras[-1][0]}'")
    if len(cameras) < FEWEST_VIEWS:
        raise InputError(f"{path}: a reconstruction needs at least {FEWEST_VIEWS} views, not {len(cameras)}")
    return cameras


def _bright_part(brightness: Array, threshold: float) -> Array:
    """Closes the holes that shadows leave, and errs on the large side: what one view cuts off is lost for good."""
    unit = max(brightness.shape) / 640
    grown = ndimage.distance_transform_edt(brightness <= threshold) <= 10 * unit
    silhouette: Array = ndimage.distance_transform_edt(grown) > 7 * unit
    return silhouette & (brightness > threshold).any()


def read_views(path: Path, threshold: float = THRESHOLD) -> list[View]:
    """The silhouette of NAME.EXT is silhouettes/NAME.png beside it, or else the picture's bright part."""
    views = []
    for file, camera in read_cameras(path):
        colours = np.asarray(load_input("view", file, ("y", "x", "c"), "image", ("y", "x")).array, np.float32)
        mask = file.parent / "silhouettes" / f"{file.stem}.png"
        if mask.parent.is_dir():
            silhouette = np.asarray(load_input("silhouette", mask, ("y", "x"), "mask", ("y", "x")).array) > 0
        else:
            silhouette = _bright_part(colours.max(axis=-1), threshold)
        if silhouette.shape != colours.shape[:2]:
            raise InputError(f"'{mask}' has the size {silhouette.shape}, but its picture {colours.shape[:2]}")
        if not silhouette.any():
            raise InputError(
                f"the silhouette of '{file}' is empty" + f"; no pixel is above {threshold:g}" * (not mask.exists())
            )
        views.append(View(camera, colours.mean(axis=-1), silhouette))
    return views
