"""Values that lie in a file one after the other, in C order."""

import math
from pathlib import Path

import numpy as np

from proxlang.io.stored import Array, Window


def fill_raw(path: Path, offset: int, shape: tuple[int, ...], array: Array, window: Window) -> None:
    """Writes `array` into the whole of this shape. The window cuts at most one dimension."""
    cut = next((index for index, length in enumerate(shape) if array.shape[index] != length), 0)
    first, rows = (window[cut].start or 0, shape[cut]) if shape else (0, 1)
    row_bytes = math.prod(shape[cut + 1 :]) * array.itemsize
    with path.open("r+b") as file:
        for count, index in enumerate(np.ndindex(shape[:cut])):
            file.seek(offset + (count * rows + first) * row_bytes)
            file.write(np.ascontiguousarray(array[index]).reshape(-1).view(np.uint8).data)
