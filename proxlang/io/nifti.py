"""NIfTI volumes. Files run x, y, z, t, and a grid with those names is matched by name."""

import gzip
from pathlib import Path
from typing import Any, BinaryIO

import numpy as np

from proxlang.io.complaints import refusing_logged_errors
from proxlang.io.stored import Array, Stored

_AXIS_ORDER = ("x", "y", "z", "t")


def file_order(axes: tuple[str, ...], grid: tuple[str, ...]) -> tuple[str, ...]:
    """The axes in the order in which a file has them."""
    spatial = [axis for axis in axes if axis in grid]
    if not set(spatial) <= set(_AXIS_ORDER):
        return axes
    return (*sorted(spatial, key=_AXIS_ORDER.index), *(axis for axis in axes if axis not in grid))


def read_nifti(path: Path) -> Stored:
    """The header's slope and intercept are applied."""
    import nibabel

    with refusing_logged_errors("nibabel.global"):
        image: Any = nibabel.load(path, mmap=False)
        return Stored(np.asanyarray(image.dataobj), nifti_header=image.header)


def write_nifti(file: BinaryIO, array: Array, header: Any, compressed: bool) -> None:
    import nibabel

    kind: Any = nibabel.Nifti2Image if isinstance(header, nibabel.Nifti2Header) else nibabel.Nifti1Image
    if header is None:
        image = kind(array, np.eye(4), dtype=array.dtype)
    else:
        stored_shape = header.get_data_shape()
        if [size for size in stored_shape if size > 1] == [size for size in array.shape if size > 1]:
            array = array.reshape(stored_shape)
        image = kind(array, None, header, dtype=array.dtype)
        if array.dtype.name != header.get_data_dtype().name:
            image.header["cal_min"] = image.header["cal_max"] = 0  # the display window was for other numbers
    data = image.to_bytes()
    file.write(gzip.compress(data, compresslevel=3, mtime=0) if compressed else data)
