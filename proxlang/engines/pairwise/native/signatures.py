# mypy: allow-untyped-decorators
"""The types in which networks and messages reach native code."""

from typing import Any

from numba import float64, int32, int64, njit, types

TABLE = float64[:, :, ::1]
NETWORK = types.Tuple((TABLE, int64[::1], int64[::1], float64[:, ::1], float64[:, ::1]))  # `Network.arrays`
LABELLING = int32[:, ::1]

helper = njit(nogil=True, error_model="numpy", forceinline=True, no_cpython_wrapper=True, no_cfunc_wrapper=True)


def entry(*kinds: Any) -> Any:
    """Compiles a function that Python calls."""
    return njit(kinds, nogil=True, cache=True, error_model="numpy", no_cfunc_wrapper=True)


def passing(word: Any) -> tuple[Any, ...]:
    """The table, its scale and ceiling, weights, messages, steps and the order of the points; then a range of those."""
    return types.Tuple((TABLE, float64, float64, word[:, :, ::1], word[:, ::1], int64[::1], int32[::1])), int64, int64
