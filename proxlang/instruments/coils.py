"""Coil sensitivities from the fully sampled centre of k-space, by ESPIRiT (Uecker et al., Magn. Reson. Med. 71, 2014).

Small patches of k-space, taken from all coils together, span a subspace. With P the projection onto it,

    G(x)[c, d] = mean over p of the sum over q of exp(2 pi i (p - q) . x / n) P[(c, p), (d, q)]

has the sensitivities at the pixel x as an eigenvector with the eigenvalue 1.
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from typing import ClassVar

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view

from proxlang.errors import InputError
from proxlang.graph.axes import PART, Array, Axes, Sizes, aligned, from_parts, in_parts, listed, without
from proxlang.graph.call import Call, function
from proxlang.graph.node import Node, Op
from proxlang.instruments import GROUP

WIDEST_CENTRE, PATCH = 24, 6  # the paper's choices
NARROWEST_CENTRE = 8  # less holds too few patches to span the subspace
NOISE_LEVEL = 0.02  # patterns below this share of the largest singular value are taken for noise
LEAST_EIGENVALUE = 0.9  # below it a pixel is outside the object; higher cuts into faint tissue, lower lets in aliasing
POWER_STEPS = 30  # inside the object the second eigenvalue is about a half or less


def _centre(k: Array, name: str) -> Array:
    """Grows a box about the origin, one side at a time, while all of it was measured."""
    measured, origin = np.any(k != 0, axis=0), np.array(k.shape[1:]) // 2
    widths = np.zeros_like(origin) + 1

    def box(widths: Array) -> tuple[slice, ...]:
        return tuple(slice(start, start + width) for start, width in zip(origin - widths // 2, widths, strict=True))

    for _ in range(WIDEST_CENTRE - 1):
        for step in np.eye(len(widths), dtype=int):
            if np.all(widths + step <= measured.shape) and measured[box(widths + step)].all():
                widths += step
    if np.any(widths < np.minimum(NARROWEST_CENTRE, measured.shape)) or not measured[box(widths)].all():
        raise InputError(
            f"coil maps need a fully sampled centre of k-space, at least {NARROWEST_CENTRE} samples wide, but that "
            f"of {name} is {' x '.join(map(str, widths))}; give the maps, or shift the centre to the index n // 2"
        )
    return k[(slice(None), *box(widths))]


def _correlations(centre: Array) -> Array:
    """The mean of P for each p - q, on the axes (p - q..., c, d)."""
    coils, patch = len(centre), [min(PATCH, (width + 1) // 2) for width in centre.shape[1:]]
    windows = sliding_window_view(np.moveaxis(centre, 0, -1), patch, tuple(range(len(patch))))
    patches = windows.reshape(-1, coils * math.prod(patch))
    _, values, patterns = np.linalg.svd(patches, full_matrices=False)
    patterns = patterns[values > NOISE_LEVEL * values[0]]
    projection = (patterns.T @ patterns.conj()).reshape(coils, *patch, coils, *patch)
    sums = np.zeros((coils, *(2 * width - 1 for width in patch), coils), complex)
    for q in np.ndindex(*patch):
        shifted = (slice(width - 1 - j, 2 * width - 1 - j) for width, j in zip(patch, q, strict=True))
        sums[(slice(None), *shifted)] += projection[(..., *q)]
    return np.moveaxis(sums, 0, -2) / math.prod(patch)


def espirit(k: Array, name: str) -> Array:
    """`k` and the maps have the coils first."""
    if not np.isfinite(k).all():
        raise InputError(
            f"coil maps cannot be estimated from {name}, which is not finite; put 0 where nothing was measured"
        )
    centre = _centre(k, name)
    sums = _correlations(centre)
    waves = [
        np.exp(2j * np.pi * np.outer(np.arange(n) - n // 2, np.arange(lags) - lags // 2) / n)
        for n, lags in zip(k.shape[1:], sums.shape, strict=False)
    ]
    # Starting from the strongest mix of the coils gives that mix the phase 0, so the maps' phase is smooth.
    strongest = np.linalg.svd(centre.reshape(len(k), -1), full_matrices=False)[0][:, 0]
    maps = np.zeros((*k.shape[1:], len(k)), complex)
    for row in np.ndindex(k.shape[1:-1]):
        gram = sums
        for wave in (*(wave[index] for wave, index in zip(waves, row, strict=False)), waves[-1]):
            gram = np.tensordot(wave, gram, axes=1)
        vectors = strongest[None]
        for _ in range(POWER_STEPS):
            vectors = np.einsum("xcd,xd->xc", gram, vectors)
            eigenvalues = np.linalg.norm(vectors, axis=1, keepdims=True)
            vectors /= np.maximum(eigenvalues, np.finfo(float).tiny)
        maps[row] = vectors * (eigenvalues > LEAST_EIGENVALUE)
    return np.moveaxis(maps, -1, 0)


@dataclass(frozen=True)
class CoilMaps(Op):
    complex_valued: ClassVar[bool] = True
    order: Axes  # the coils, then the grid

    def evaluate(self, node: Node, args: Sequence[Array], sizes: Sizes) -> Array:
        order = (PART, *self.order)
        k = from_parts(aligned(args[0], node.axes, order), order)
        return aligned(in_parts(espirit(k, str(node.args[0]))), order, node.axes)


@function("coil_maps(k)", GROUP)
def _coil_maps(call: Call) -> Node:
    """The sensitivities of MRI coils, by ESPIRiT, from the fully sampled centre of `k = fftc(maps * u)`. `k` has one
    axis off the grid, and is 0 where nothing was measured. The maps have the norm 1 in the object and 0 outside."""
    k = call.data("the k-space of coil_maps")
    coils = without(k.axes, call.scope.grid)
    if len(coils) != 1 or len(k.axes) < 2:
        raise call.error(f"coil_maps needs grid axes and one axis for the coils, but {k} has {listed(k.axes)}")
    return Node(CoilMaps((*coils, *without(k.axes, coils))), [k], k.axes)
