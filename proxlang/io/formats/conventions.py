"""The attributes that HDF5, Zarr and xarray share, after the Climate and Forecast conventions."""

from collections.abc import Mapping
from typing import Any

import numpy as np

from proxlang.io.stored import Stored

# These speak of the stored numbers, and would be false of a result.
OF_STORED_NUMBERS = (
    "_FillValue",
    "missing_value",
    "scale_factor",
    "add_offset",
    "valid_range",
    "valid_min",
    "valid_max",
)


def text(value: Any) -> str:
    """Strings come as bytes, and as arrays of one."""
    value = value.item() if isinstance(value, np.ndarray) and value.size == 1 else value
    return value.decode(errors="replace") if isinstance(value, bytes) else value if isinstance(value, str) else ""


def _number(value: Any) -> float | None:
    array = np.ravel(value)
    return array[0].item() if array.size == 1 and array.dtype.kind in "iuf" else None


def with_attributes(stored: Stored, attributes: Mapping[str, Any]) -> Stored:
    """With the unit, the mark for missing values, and the packing into integers."""
    fill, missing, slope, intercept = (_number(attributes.get(name)) for name in OF_STORED_NUMBERS[:4])
    is_packed = (slope is not None or intercept is not None) and (slope, intercept) != (1, 0)
    return stored.described(
        unit=text(attributes.get("units")),
        no_data=missing if fill is None or (missing is not None and np.isnan(fill)) else fill,
        rescale=(1.0 if slope is None else slope, intercept or 0.0) if is_packed else None,
    )
