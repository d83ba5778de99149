"""The functions that generated kernels call, for numba's simulator. They mirror `intrinsics.py`."""

import math
import operator
from collections.abc import Callable
from typing import Any

import numpy as np
from numpy.typing import NDArray

__all__ = [
    *("in_one_pass", "CPointer", "float32", "float64", "int32", "to_float32", "to_float64", "integer", "load", "store"),
    *("add", "sub", "mul", "div", "quotient", "neg", "absolute", "minimum", "maximum"),
    *("lt", "le", "eq", "both", "either", "negation", "where", "sqrt", "exp", "log", "floor", "sin", "cos"),
]

float32, float64, int32, to_float32, to_float64 = np.float32, np.float64, np.int32, np.float32, np.float64
sqrt, exp, log, floor, sin, cos = np.sqrt, np.exp, np.log, np.floor, np.sin, np.cos
load, store, div, quotient = operator.getitem, operator.setitem, operator.truediv, operator.floordiv
lt, le, eq, both, either, negation = operator.lt, operator.le, operator.eq, operator.and_, operator.or_, operator.not_
absolute, minimum, maximum = abs, min, max  # Python's keep the left operand unless the right one beats it


def in_one_pass(function: Callable[..., Any]) -> Callable[..., Any]:
    return function


def _in_32_bits(function: Callable[..., Any]) -> Callable[..., Any]:
    def wrapping(*args: Any) -> Any:
        result = function(*args)
        return (result + 2**31) % 2**32 - 2**31 if isinstance(result, int) else result

    return wrapping


add, sub, mul, neg = (_in_32_bits(getattr(operator, name)) for name in ("add", "sub", "mul", "neg"))


def CPointer(element: Any) -> Any:
    return Pointer


def integer(value: Any) -> int:
    return 0 if math.isnan(value) else int(min(max(float(value), -(2**31)), 2**31 - 1))


def where(test: Any, then: Any, otherwise: Any) -> Any:
    return then if test else otherwise


class Pointer:
    """Refuses an access that would leave its array on a device. NumPy would let a negative position wrap round."""

    def __init__(self, array: NDArray[Any]) -> None:
        self._array, self._size = array, array.size
        self._read = array.item if array.dtype.kind == "i" else array.__getitem__

    def _inside(self, position: int) -> int:
        if not 0 <= position < self._size:
            raise IndexError(f"position {position} is outside an array of {self._size} entries")
        return position

    def __getitem__(self, position: int) -> Any:
        return self._read(self._inside(position))

    def __setitem__(self, position: int, value: Any) -> None:
        self._array[self._inside(position)] = value
