"""Fields in host memory: padded rows, with room around them for vectors that reach past either end."""

import math
from collections.abc import Mapping
from typing import Any

import numpy as np
from numpy.typing import NDArray

from proxlang.backends.cpu.printer import MAX_LANES
from proxlang.kernel.expr import Field
from proxlang.memory import require_memory

MARGIN = 4 * MAX_LANES
LINE, PAGE = 64, 4096


def pitch(length: int) -> int:
    return -(-length // MAX_LANES) * MAX_LANES


class Memory:
    def __init__(self, sizes: Mapping[str, int], neighbours: int = 1) -> None:
        self.sizes, self._neighbours = sizes, neighbours
        self.arrays: dict[Field, NDArray[Any]] = {}
        self._addresses: dict[Field, int] = {}

    def _padded_shape(self, field: Field) -> list[int]:
        return [self.sizes[axis] for axis in field.axes[:-1]] + [pitch(self.sizes[axis]) for axis in field.axes[-1:]]

    def bytes_of(self, field: Field) -> int:
        return math.prod(self._padded_shape(field)) * np.dtype(field.dtype).itemsize

    def reserve(self, fields: set[Field]) -> None:
        """Refuses before anything is touched; the kernel would otherwise kill the process half way."""
        require_memory(self._neighbours * sum(map(self.bytes_of, fields | set(self.arrays))), "the solver")

    def view(self, field: Field) -> NDArray[Any]:
        """The field without its padding."""
        if field not in self.arrays:
            self._allocate(field)
        return self.arrays[field]

    def address(self, field: Field) -> int:
        self.view(field)
        return self._addresses[field]

    def _allocate(self, field: Field) -> None:
        if not field.axes:
            self.arrays[field] = np.zeros((), field.dtype)
        else:
            length, margin = self.bytes_of(field), MARGIN * 8
            raw = np.zeros(length + 2 * margin + PAGE, np.uint8)
            # Arrays that start at the same place in a page would compete for the same cache sets.
            stagger = len(self.arrays) * 5 * LINE
            start = margin + (stagger - raw.ctypes.data - margin) % PAGE
            padded = raw[start : start + length].view(field.dtype).reshape(self._padded_shape(field))
            self.arrays[field] = padded[..., : self.sizes[field.axes[-1]]]
        self._addresses[field] = self.arrays[field].ctypes.data
