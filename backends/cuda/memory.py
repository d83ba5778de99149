"""Fields in device memory: row-major without padding, and those without axes side by side on a page."""

import math
from collections.abc import Iterable, Mapping, Sequence
from typing import Any

import numpy as np
from numpy.typing import ArrayLike, NDArray

from proxlang.backends.cuda.device import Device
from proxlang.kernel.expr import Field

SLOT, PAGE = 8, 8192  # bytes


class Memory:
    def __init__(self, sizes: Mapping[str, int], device: Device) -> None:
        self.sizes, self.device = sizes, device
        self._arrays: dict[Field, Any] = {}
        self._wanted: set[Field] = set()
        self._pages: list[Any] = []
        self._slots: dict[Field, tuple[int, int]] = {}  # the page, and the first byte on it
        self._used = 0

    def count(self, axes: Iterable[str]) -> int:
        return math.prod(self.sizes[axis] for axis in axes)

    def _bytes_of(self, fields: Iterable[Field]) -> int:
        return sum(self.count(field.axes) * np.dtype(field.dtype).itemsize for field in fields)

    def shortage(self) -> str:
        return self.device.shortage(self._bytes_of(self._arrays), self._bytes_of(self._wanted))

    def reserve(self, fields: Iterable[Field]) -> None:
        """Announces fields, so that a shortage of memory is reported with all of them counted."""
        self._wanted.update(fields)

    def array(self, field: Field) -> Any:
        if field not in self._arrays:
            self._wanted.add(field)
            whole = field.axes
            self._arrays[field] = self.device.zeros(self.count(whole), field.dtype) if whole else self._slot(field)
        return self._arrays[field]

    def _slot(self, field: Field) -> Any:
        page, start = divmod(self._used, PAGE)
        if page == len(self._pages):
            self._pages.append(self.device.zeros(PAGE, "uint8"))
        self._slots[field], self._used = (page, start), self._used + SLOT
        return self._pages[page][start : start + np.dtype(field.dtype).itemsize].view(field.dtype)

    def _shape(self, field: Field) -> list[int]:
        return [self.sizes[axis] for axis in field.axes]

    def upload(self, field: Field, values: ArrayLike) -> None:
        array, staged = self.array(field), np.empty(self._shape(field), field.dtype)
        staged[...] = values
        array.copy_to_device(staged.reshape(-1))

    def download(self, field: Field) -> NDArray[Any]:
        values: NDArray[Any] = self.array(field).copy_to_host()
        return values[: self.count(field.axes)].reshape(self._shape(field))

    def read(self, fields: Sequence[Field]) -> list[float]:
        for field in fields:
            self.array(field)
        places = [self._slots[field] for field in fields]
        pages = {page: self._pages[page].copy_to_host() for page in {page for page, _ in places}}
        return [
            float(pages[page][start : start + SLOT].view(field.dtype)[0])
            for field, (page, start) in zip(fields, places, strict=True)
        ]

    def keep_only(self, fields: Sequence[Field]) -> None:
        self._wanted &= set(fields)
        self._arrays = {field: array for field, array in self._arrays.items() if field in self._wanted}
        if not self._arrays:
            self._pages, self._used = [], 0
