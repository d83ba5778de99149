"""From a scanner's counts to a sinogram, and from a sinogram to its centre of rotation."""

import warnings
from collections.abc import Sequence
from dataclasses import dataclass
from typing import ClassVar

import numpy as np

from proxlang.errors import InputError, ProxWarning
from proxlang.graph import ops
from proxlang.graph.axes import Array, Sizes, listed, without
from proxlang.graph.call import Call, axis_of, function
from proxlang.graph.node import Node, Op
from proxlang.instruments import GROUP
from proxlang.instruments.rays import Radians

MARGIN = 0.02  # the share of the detector, at either end, that shows the background
HIGHEST_BACKGROUND = 0.1  # of the peak; margins that are usually above it show the object
TOUCHED = (
    0.02  # of the peak; in a view whose margin is this far from the usual, and beyond the noise, the object is cut
)
EVEN_MASS = 0.03  # the sums of whole views are equal but for noise, so they may vary by no more than this
WIDEST_GAP = np.radians(16)  # by which two views may fall short of being opposite; beyond it they look too different
NEGLIGIBLE_GAP = np.radians(2)  # it shifts the answer by less than a hundredth of the object's width
MOST_PAIRS = 10
LEAST_OVERLAP = 0.2  # of the detector; in less, two views may agree by chance


@dataclass(frozen=True)
class OpenBeam(ops.Checked):
    """The flat field less the dark field."""

    local: ClassVar[bool] = True
    flat: str
    dark: str

    def fault(self, node: Node, args: Sequence[Array], sizes: Sizes) -> str | None:
        dead = ~(args[0] > 0)
        found = (
            f"the flat field {self.flat} is not above the dark field {self.dark} in {dead.sum()} of {dead.size} pixels"
        )
        if dead.mean() > 0.5:
            return f"{found}; are the two swapped?"
        if dead.any():
            place = sizes.place(node.axes, np.argwhere(dead)[0])
            warnings.warn(f"{found}, first{place}; their absorbance is NaN", ProxWarning, stacklevel=1)
        return None


@function("absorbance(counts, flat, dark)", GROUP)
def _absorbance(call: Call) -> Node:
    """`-log((counts - dark) / (flat - dark))`: the line integrals of a transmission scan. `flat` and `dark` are
    averaged over the axes that `counts` lacks. It is not finite where `counts` or `flat` is not above `dark`."""
    counts, *fields = (call.data(name, name) for name in ("counts", "flat", "dark"))
    flat, dark = (ops.mean(field, without(field.axes, counts.axes)) for field in fields)
    beam = OpenBeam(*map(str, fields))(ops.sub(flat, dark))
    return ops.neg(ops.LOG(ops.div(ops.sub(counts, dark), ops.where(ops.compare(beam, ">", ops.ZERO), beam, ops.NAN))))


def _by_centres_of_mass(views: Array, theta: Array) -> float | None:
    """The centre of mass of an object in full view is seen at `centre + X cos(theta) + Y sin(theta)`."""
    columns, margin = np.arange(views.shape[1]), max(1, round(MARGIN * views.shape[1]))
    ends = np.stack([np.median(end, axis=1) for end in (views[:, :margin], views[:, -margin:])], axis=1)
    usual, peak = np.median(ends, axis=0), views.max()
    unusual = np.abs(ends - usual)
    whole = np.all(unusual <= TOUCHED * peak + 4 * np.median(unusual), axis=1)
    if np.abs(usual).max() > HIGHEST_BACKGROUND * peak or whole.mean() < 0.5:
        return None
    mass, theta = (views - ends @ [1 - columns / columns[-1], columns / columns[-1]])[whole], theta[whole]
    sums = mass.sum(axis=1)
    if not sums.std() < EVEN_MASS * sums.mean():
        return None
    circle = np.stack([np.ones_like(theta), np.cos(theta), np.sin(theta)], axis=1)
    fit, _, rank, _ = np.linalg.lstsq(circle, mass @ columns / sums)
    return float(fit[0]) if rank == 3 else None


def _mirror_point(view: Array, opposite: Array) -> float:
    """The c with the least misfit of `view[s]` and `opposite[2 c - s]`, for their variance where they overlap."""
    ones = np.ones_like(view)
    count, sums = np.convolve(ones, ones), np.convolve(view + opposite, ones)
    squares = np.convolve(view**2 + opposite**2, ones)
    misfit = (squares - 2 * np.convolve(view, opposite)) / (squares - sums**2 / (2 * count) + 1e-9 * squares.max())
    best = 1 + int(np.argmin(np.where(count >= LEAST_OVERLAP * len(view), misfit, np.inf)[1:-1]))
    before, least, after = misfit[best - 1 : best + 2]
    return float(best + np.clip(np.nan_to_num((before - after) / (2 * (before + after - 2 * least))), -1, 1)) / 2


def _by_opposite_views(views: Array, theta: Array) -> float | None:
    """Opposite views are mirror images. Those that are nearly opposite are also shifted, in proportion to the gap."""
    first, second = np.nonzero(theta[:, None] < theta)
    gaps = (theta[second] - theta[first]) % (2 * np.pi) - np.pi
    pairs = [pair for pair in np.argsort(np.abs(gaps))[:MOST_PAIRS] if abs(gaps[pair]) <= WIDEST_GAP]
    if not pairs or (abs(gaps[pairs[0]]) > NEGLIGIBLE_GAP and np.ptp(gaps[pairs]) < NEGLIGIBLE_GAP):
        return None
    points = [_mirror_point(views[first[pair]], views[second[pair]]) for pair in pairs]
    # Gaps that differ by less than 1e-3 tell nothing about the shift.
    return float(np.linalg.lstsq(np.stack([np.ones(len(pairs)), gaps[pairs]], axis=1), points, rcond=1e-3)[0][0])


@dataclass(frozen=True)
class RotationCentre(Op):
    """Of a sinogram on (view, column), which is NaN where it is missing, and of its angles."""

    def evaluate(self, node: Node, args: Sequence[Array], sizes: Sizes) -> Array:
        columns, known = np.arange(args[0].shape[1]), np.isfinite(args[0])
        seen = np.flatnonzero(known.any(axis=1))
        views = np.array([np.interp(columns, columns[known[a]], args[0][a, known[a]]) for a in seen])
        if not views.size or not np.ptp(views, axis=1).any():
            return np.array(columns.mean())  # any centre explains such views
        for method in (_by_centres_of_mass, _by_opposite_views):
            centre = method(views, args[1][seen])
            if centre is not None and 0 <= centre <= columns[-1]:
                return np.array(centre)
        raise InputError(
            "the centre of rotation cannot be found: that needs an object in full view against a background of 0, "
            "or views from opposite sides; give the centre"
        )


@function("rotation_centre(sinogram, theta, s, known = 1)", GROUP)
def _rotation_centre(call: Call) -> Node:
    """Where the axis of rotation of a parallel beam meets the detector axis `s`, for `radon`. Entries that are
    not finite or not `known` are left out, and slices are averaged. See [CT](ct.md#the-centre-of-rotation)."""
    sinogram, theta = call.data("the sinogram"), call.data("the angles")
    plane = (*theta.axes, axis_of(call.next(), sinogram))
    if len(set(plane)) != 2 or len(plane) != 2 or plane[0] not in sinogram.axes:
        raise call.error(
            f"the angles need one axis of {sinogram} beside the detector's, but {theta} has {listed(theta.axes)}"
        )
    known = ops.mul(ops.IsFinite()(sinogram), call.data("known", "known") if "known" in call.keywords else ops.ONE)
    slices = without(known.axes, plane)
    mean = ops.div(ops.total(ops.mul(known, sinogram), slices), ops.total(known, slices))
    return Node(RotationCentre(), [ops.broadcast(mean, plane), Radians()(theta)], ())
