"""The keywords of `solve`, checked."""

import math
import numbers
from collections.abc import Callable, Collection, Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np

from proxlang import backends
from proxlang.errors import InputError, suggestion
from proxlang.run.result import Progress

DEFAULT_MAX_ITER = 100_000
MOST_THREADS = 1024


@dataclass(frozen=True)
class Options:
    tol: float = 1e-4
    max_iter: int | None = None
    time_limit: float | None = None
    method: str | None = None
    backend: str = "cpu"
    dtype: str | None = None  # None: float32, and float64 if that turns out not to be enough
    threads: int | None = None
    start: Mapping[str, Any] | None = None  # arrays by the name of the unknown
    callback: Callable[[Progress], object] | None = None

    def __post_init__(self) -> None:
        _check("tol", self.tol, numbers.Real, 0, 1, "a number from 0 to 1", optional=False)
        _check("max_iter", self.max_iter, numbers.Integral, 1, math.inf, "a whole number of at least 1")
        _check("time_limit", self.time_limit, numbers.Real, 0, math.inf, "a number of seconds, not negative")
        _check("threads", self.threads, numbers.Integral, 1, MOST_THREADS, f"a whole number from 1 to {MOST_THREADS}")
        if self.callback is not None and not callable(self.callback):
            raise InputError("callback must be a function of one argument")
        backends.find(self.backend)

    @property
    def host_is_near(self) -> bool:
        return backends.find(self.backend).ON_HOST


def _check(name: str, value: Any, kind: type, low: float, high: float, wanted: str, optional: bool = True) -> None:
    if not (value is None and optional) and not (isinstance(value, kind) and low <= value <= high):  # type: ignore[operator]
        raise InputError(f"{name} must be {wanted}, not {value!r}")


def check_method(asked: object, known: Collection[str], who: str) -> None:
    if asked is not None and not (isinstance(asked, str) and asked in known):
        hint = suggestion(str(asked), known) or f"; there are {', '.join(known)}"
        raise InputError(f"{who} has no method {asked!r}{hint if len(known) > 1 else ', only ' + min(known)}")


def dtype_name(dtype: Any) -> str | None:
    if dtype is None:
        return None
    for known in (np.float32, np.float64):
        if dtype in (known, known.__name__, np.dtype(known)):
            return known.__name__
    raise InputError(f"dtype must be float32 or float64, not {dtype!r}")
