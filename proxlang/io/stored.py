"""What readers hand on: the numbers as a file holds them, and where they came from."""

import warnings
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from numpy.typing import NDArray

from proxlang.errors import ProxWarning

Array = NDArray[Any]


@dataclass(frozen=True)
class Stored:
    """Numbers before they are scaled or fitted to an input's axes."""

    array: Any
    picture: bool = False  # the array is (*frames, rows, columns, channels), without alpha
    white: int | None = None  # where it is less than the integer type's largest value
    transparent: bool = False
    icc_profile: bytes | None = None
    nifti_header: Any = None


@dataclass(frozen=True)
class Origin:
    """What a writer needs to know about one input."""

    path: Path | None = None
    kind: str | None = None
    grid: tuple[str, ...] = ()
    integer_type: str | None = None  # the NumPy name, if the data were integers
    picture: bool = False
    icc_profile: bytes | None = None
    nifti_header: Any = None


@dataclass(frozen=True)
class Declared:
    """An input or a result as the model declares it."""

    name: str
    axes: tuple[str, ...]
    kind: str | None
    grid: tuple[str, ...]
    in_parts: bool = False  # only some of its rows will be used

    def __str__(self) -> str:
        return f"{self.name}[{', '.join(self.axes)}]" if self.axes else self.name


def describe_shape(shape: tuple[int, ...]) -> str:
    return " x ".join(map(str, shape)) or "a single number"


def warn(message: str) -> None:
    warnings.warn(message, ProxWarning, stacklevel=2)
