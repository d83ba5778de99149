"""What every backend offers."""

from collections.abc import Mapping, Sequence
from typing import Any, Protocol

import numpy as np
from numpy.typing import ArrayLike, NDArray

from proxlang.kernel.expr import Field
from proxlang.kernel.form import Step


class Program(Protocol):
    def run(self, schedule: NDArray[np.float64] | None = None) -> None:
        """Runs the steps in order, once for each row of `schedule`; the row holds the values of `scalar`."""


class Workspace(Protocol):
    """The arrays of one solve. A field is allocated, as zeros, when it is first named."""

    def upload(self, field: Field, values: ArrayLike) -> None:
        """`values` are broadcast to the field's shape."""

    def download(self, field: Field, out: NDArray[Any] | None = None) -> NDArray[Any]:
        """A copy of the field, written to `out` if that is given."""

    def read(self, fields: Sequence[Field]) -> list[float]:
        """The values of fields without axes, in one transfer."""

    def program(self, steps: Sequence[Step]) -> Program:
        """Compiles the steps, or loads them from the cache, and binds them to this workspace."""

    def keep_only(self, fields: Sequence[Field]) -> None:
        """Frees every other field. Programs made before cannot run again."""

    def close(self) -> None:
        """Frees all memory and threads."""


class Backend(Protocol):
    """A backend is a module with these names."""

    ON_HOST: bool  # whether a host step runs without copying

    def workspace(self, sizes: Mapping[str, int], threads: int | None) -> Workspace: ...

    def emit(self, steps: Sequence[Step], ptx: bool) -> str: ...
