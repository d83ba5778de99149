"""Fields in host memory: padded rows, with room around them for vectors that reach past either end."""

import math
from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from proxlang.backends.cpu.printer import MAX_LANES
from proxlang.kernel.expr import Field
from proxlang.memory import require_memory

MARGIN = 4 * MAX_LANES
LINE, PAGE = 64, 4096


def pitch(length: int) -> int:
    return -(-length // MAX_LANES) * MAX_LANES


class _Allocation(NamedTuple):
    view: NDArray[Any]  # without the padding
    address: int
    size: int  # in bytes


class Memory:
    def __init__(self, sizes: Mapping[str, int], neighbours: int = 1) -> None:
        self.sizes, self._neighbours = sizes, neighbours
        self._held: dict[Field, _Allocation] = {}

    def _padded_shape(self, field: Field) -> list[int]:
        shape = [self.sizes[axis] for axis in field.axes]
        return shape and [*shape[:-1], pitch(shape[-1])]

    def bytes_of(self, field: Field) -> int:
        return math.prod(self._padded_shape(field)) * np.dtype(field.dtype).itemsize

    def reserve(self, fields: set[Field]) -> None:
        """Refuses before anything is touched; the kernel would otherwise kill the process half way."""
        needed = sum(map(self.bytes_of, fields.difference(self._held))) + sum([own.size for own in self._held.values()])
        require_memory(self._neighbours * needed, "the solver")

    def view(self, field: Field) -> NDArray[Any]:
        """The field without its padding."""
        return (self._held.get(field) or self._allocate(field)).view

    def address(self, field: Field) -> int:
        return (self._held.get(field) or self._allocate(field)).address

    def keep_only(self, fields: Sequence[Field]) -> None:
        self._held = {field: self._held[field] for field in fields if field in self._held}

    def _allocate(self, field: Field) -> _Allocation:
        if not field.axes:
            number = np.zeros((), field.dtype)
            return self._held.setdefault(field, _Allocation(number, number.ctypes.data, number.nbytes))
        length, margin = self.bytes_of(field), MARGIN * 8
        raw = np.zeros(length + 2 * margin + PAGE, np.uint8)
        # Arrays that start at the same place in a page would compete for the same cache sets.
        base, stagger = raw.ctypes.data, len(self._held) * 5 * LINE
        start = margin + (stagger - base - margin) % PAGE
        padded = np.ndarray(self._padded_shape(field), field.dtype, raw, start)
        return self._held.setdefault(
            field, _Allocation(padded[..., : self.sizes[field.axes[-1]]], base + start, length)
        )
