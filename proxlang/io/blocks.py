"""Work on each entry of a large array, a block at a time and on all threads."""

from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from typing import Any, TypeVar

from proxlang import machine
from proxlang.io.stored import Array

T = TypeVar("T")
_BLOCK = 1 << 17  # entries; the temporaries of so many stay in the cache
_FEWEST_SHARED = 16  # blocks; for fewer, starting the threads costs more than they save


def in_blocks(work: Callable[[Any], T], array: Array) -> list[T]:
    """Calls `work` with the index of each block."""
    if array.size <= _BLOCK:
        return [work(...)]
    dimension = max(range(array.ndim), key=lambda index: (array.shape[index] > 8, abs(array.strides[index])))
    rows = max(1, _BLOCK * array.shape[dimension] // array.size)
    blocks = [(*[slice(None)] * dimension, slice(row, row + rows)) for row in range(0, array.shape[dimension], rows)]
    if len(blocks) < _FEWEST_SHARED:
        return list(map(work, blocks))
    count = machine.threads()
    with ThreadPoolExecutor(count) as pool:  # a run of blocks for each, so that no two fault in the same pages
        runs = (blocks[len(blocks) * k // count : len(blocks) * (k + 1) // count] for k in range(count))
        return [result for run in pool.map(lambda run: list(map(work, run)), runs) for result in run]
