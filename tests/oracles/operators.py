"""The language's linear operators in plain NumPy and SciPy, on arrays whose first two dimensions are y and x."""

import numpy as np
from scipy import ndimage

PAD = {"repeat": "edge", "periodic": "wrap", "mirror": "symmetric", "zero": "constant"}
MODE = {"repeat": "nearest", "periodic": "wrap", "mirror": "reflect", "zero": "constant"}


def shift(e, dy, dx, border="repeat"):
    reach = max(abs(dy), abs(dx))
    wide = np.pad(e, [(reach, reach)] * 2 + [(0, 0)] * (e.ndim - 2), PAD[border])
    return wide[reach + dy : reach + dy + e.shape[0], reach + dx : reach + dx + e.shape[1]]


def diff(e, dy, dx):
    return (shift(e, dy, dx, "zero") - e) * shift(np.ones_like(e), dy, dx, "zero")


def grad(e, border="repeat"):
    return np.stack([shift(e, 1, 0, border) - e, shift(e, 0, 1, border) - e], axis=-1)


def div(w, border="repeat"):
    return -(matrix(lambda e: grad(e, border), w.shape[:-1]).T @ w.ravel()).reshape(w.shape[:-1])


def laplacian(e, border="repeat"):
    return ndimage.laplace(e, mode=MODE[border], axes=(0, 1))


def symgrad(w):
    return (grad(w) + np.swapaxes(grad(w), -1, -2)) / 2


def hessian(e):
    result = np.zeros((*e.shape, 2, 2))
    result[1:-1, ..., 0, 0] = np.diff(e, 2, axis=0)
    result[:, 1:-1, ..., 1, 1] = np.diff(e, 2, axis=1)
    result[:-1, :-1, ..., 0, 1] = result[:-1, :-1, ..., 1, 0] = np.diff(np.diff(e, axis=0), axis=1)
    return result


def conv(e, kernel, border="repeat"):
    """Pads first: ndimage's own borders go wrong for a kernel much larger than the array."""
    reach = max(kernel.shape)
    wide = np.pad(e, [(reach, reach)] * 2 + [(0, 0)] * (e.ndim - 2), PAD[border])
    return ndimage.convolve(wide, kernel.reshape(kernel.shape + (1,) * (e.ndim - 2)))[reach:-reach, reach:-reach]


def sample(e, ey, ex):
    planes = np.moveaxis(e.reshape(*e.shape[:2], -1), -1, 0)
    values = [ndimage.map_coordinates(plane, [ey, ex], order=1, mode="nearest") for plane in planes]
    return np.stack(values, axis=-1).reshape(ey.shape + e.shape[2:])


def downsample(e, rows, columns):
    fine = e.repeat(rows, axis=0).repeat(columns, axis=1)
    return fine.reshape(rows, e.shape[0], columns, e.shape[1], *e.shape[2:]).mean(axis=(1, 3))


def matrix(function, shape):
    """The matrix of a linear function of arrays of this shape."""
    count = int(np.prod(shape))
    return np.stack([np.ravel(function(unit.reshape(shape))) for unit in np.eye(count)], axis=1)
