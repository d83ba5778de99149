"""NIfTI volumes. Files run x, y, z, t, and a grid with those names is matched by name."""

import gzip
from collections.abc import Sequence
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np

from proxlang.io.complaints import refusing_logged_errors
from proxlang.io.description import PATIENT, Axis, Description, axis_along, is_length, measured_axis
from proxlang.io.format import Format, Output, Source, Writer, as_its_input, require_shape
from proxlang.io.stored import Array, Stored

_NAME, _AXIS_ORDER = "NIfTI", ("x", "y", "z", "t")
_UNITS = {"m": "meter", "mm": "mm", "µm": "micron"}


def file_order(axes: tuple[str, ...], grid: tuple[str, ...]) -> tuple[str, ...]:
    """The axes in the order in which a file has them."""
    spatial = [axis for axis in axes if axis in grid]
    if not set(spatial) <= set(_AXIS_ORDER):
        return axes
    return (*sorted(spatial, key=_AXIS_ORDER.index), *(axis for axis in axes if axis not in grid))


def _read(source: Source) -> Stored:
    import nibabel

    with refusing_logged_errors("nibabel.global"):
        return from_nibabel(nibabel.load(source.path, mmap=False))


def from_nibabel(image: Any) -> Stored:
    """The header's slope and intercept are applied."""
    array, header = np.asanyarray(image.dataobj), image.header
    space, time = (unit.replace("unknown", "") for unit in header.get_xyzt_units())
    is_placed, affine = bool(header["sform_code"] or header["qform_code"]), header.get_best_affine()
    axes = []
    for index, (length, step) in enumerate(zip(array.shape, header.get_zooms(), strict=True)):
        if index >= 3:
            axes.append(measured_axis(length, "t", step, time) if index == 3 and time else Axis(length))
        elif is_placed:
            axes.append(axis_along(length, _AXIS_ORDER[index], affine[:3, index], space))
        else:
            axes.append(measured_axis(length, _AXIS_ORDER[index], step, space))
    world, anchor = PATIENT if is_placed else "", tuple(map(float, affine[:3, 3]))
    return Stored(array, Description(tuple(axes), world=world, anchor=anchor, header=header))


def _order(output: Output) -> Sequence[Axis]:
    own = {str(axis.fills): axis for axis in output.axes}
    if like_input := as_its_input(output, _NAME, keep_places=True):
        axes = list(like_input)
        while len(axes) > 3 and axes[-1].fills is None and output.model[len(axes) - 1].length > 1:
            axes.pop()
        return axes
    axes = [own[name] for name in file_order(tuple(own), output.grid)]
    if output.description.world != PATIENT:
        return axes
    across = [replace(axis, length=1, fills=None) for axis in output.model if axis.direction and axis.fills not in own]
    return sorted([*axes, *across], key=lambda axis: axis.direction is None)


def _affine(output: Output, axes: Sequence[Axis], before: Array) -> Array:
    affine, description = before.copy(), replace(output.description, axes=tuple(axes))
    for index, axis in enumerate(axes[:3]):
        if description.world == PATIENT and axis.direction and axis.step:
            affine[:3, index] = np.multiply(axis.direction, axis.step)
        elif axis.step:
            affine[:3, index] *= abs(axis.step) / np.linalg.norm(affine[:3, index])
    if description.world == PATIENT:
        affine[:3, 3] = description.first_point()
    return affine


def _write(path: Path, output: Output) -> None:
    import nibabel

    array, header = output.array, output.header(_NAME)
    kind: Any = nibabel.Nifti2Image if isinstance(header, nibabel.Nifti2Header) else nibabel.Nifti1Image
    image = kind(array, None, header, dtype=array.dtype)
    unit = next((axis.unit if axis.unit in _UNITS else "µm" for axis in output.axes if is_length(axis.unit)), "")
    axes = [axis.in_unit(unit) for axis in output.axes]
    before = np.eye(4) if header is None else header.get_best_affine()
    affine = _affine(output, axes, before)
    if header is None:
        image = kind(array, affine, dtype=array.dtype)
        time = axes[3] if len(axes) > 3 and axes[3].role == "t" and axes[3].step else None
        seconds = {"s": "sec", "sec": "sec", "second": "sec", "ms": "msec"}.get(time.unit) if time else None
        image.header.set_xyzt_units(_UNITS.get(unit), seconds)
        image.header["pixdim"][4] = abs(time.step or 1) if time else 1
    elif not np.allclose(affine, before, rtol=1e-6, atol=0):
        image.header.set_sform(affine, int(header["sform_code"]))
        image.header.set_qform(affine, int(header["qform_code"]))
    if header is not None and array.dtype.name != header.get_data_dtype().name:
        image.header["cal_min"] = image.header["cal_max"] = 0  # the display window was for other numbers
    data = image.to_bytes()
    path.write_bytes(gzip.compress(data, compresslevel=3, mtime=0) if output.suffix == ".nii.gz" else data)


def _check(output: Output) -> None:
    require_shape(1 <= len(output.axes) <= 7 and max(output.description.shape) < 2**15)


NIFTI = Format(_NAME, (".nii", ".nii.gz"), _read, writer=Writer(_write, "typed", _order, _check, complex=True))
