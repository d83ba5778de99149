"""The working precision, and what is owed to rounding.

A run starts in float32 unless the tolerance, the size of the data or its detail rule that out, and goes over to float64
when float32 stops paying. A `dtype` that the user gave is never changed.
"""

from __future__ import annotations

from collections.abc import Callable
from typing import TypeVar

import numpy as np
from numpy.typing import ArrayLike

from proxlang.errors import InputError
from proxlang.graph.axes import Array
from proxlang.run.options import Options

T = TypeVar("T")
SINGLE_TOLERANCE = 1e-6  # float32 seldom certifies less
SINGLE_RANGE = 1e12  # within this factor of 1, a product of three numbers stays inside float32's 1e38
SINGLE_STEP = float(np.finfo(np.float32).eps)
DOUBLE_STEP = float(np.finfo(np.float64).eps)
# Of the sum of the addends' sizes. Sums run row by row, so some 2^12 operations of half a step each lie behind a total.
SUM_ROUNDING = 2**11 * DOUBLE_STEP


class OutOfRange(Exception):
    """The data cannot be held in float32. The message says what, and how large it is."""


def first_dtype(options: Options, saved: str | None = None, coarse: bool = False) -> str:
    """`saved` is the precision of a checkpoint, and `coarse` what `too_coarse` has found."""
    needs_digits = coarse or saved == "float64" or 0 < options.tol < SINGLE_TOLERANCE
    return options.dtype or ("float64" if needs_digits else "float32")


def too_coarse(size: float, detail: float, tol: float) -> bool:
    """Whether float32 numbers near `size` lie too far apart to place a value to `tol` of this `detail`."""
    return SINGLE_STEP * size > max(tol, SINGLE_TOLERANCE) * detail


def may_widen(options: Options, dtype: str) -> bool:
    return options.dtype is None and dtype == "float32"


def check_range(what: object, size: float, dtype: str) -> None:
    if dtype == "float32" and size and not 1 / SINGLE_RANGE < size < SINGLE_RANGE:
        raise OutOfRange(f"{what} is of the order of {size:.0e}")


def in_range(attempt: Callable[[str], T], dtype: str, options: Options) -> T:
    """`attempt(dtype)`, and again in float64 if the data is out of range. A failed attempt frees what it took."""
    try:
        return attempt(dtype)
    except OutOfRange as error:
        if not may_widen(options, dtype):
            raise InputError(f"{error}, which float32 cannot work with; use float64") from None
    return attempt("float64")


def rounded_down(values: ArrayLike, dtype: str) -> Array:
    """The largest numbers of this type that are no larger."""
    with np.errstate(over="ignore"):
        near = np.asarray(values).astype(dtype)
    return np.where(near > values, np.nextafter(near, near.dtype.type(-np.inf)), near)


def rounded_up(values: ArrayLike, dtype: str) -> Array:
    return -rounded_down(np.negative(values), dtype)
