"""The processes that share a solve, and the part of the grid that each one holds.

Code that decides anything from a whole array asks here, so that all processes decide alike. The defaults are those
of one process that holds everything.
"""

from __future__ import annotations

import contextlib
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any, TypeVar

import numpy as np
from numpy.typing import ArrayLike, NDArray

T = TypeVar("T")


class Team:
    """All members call the same methods in the same order."""

    rank, ranks = 0, 1
    neighbours = 1  # members on this machine, this one included

    def collect(self, values: ArrayLike) -> NDArray[np.float64]:
        """Each member's values, along a new first dimension."""
        return np.asarray(values, np.float64)[None]

    def share(self, value: T) -> list[T]:
        """Each member's Python value."""
        return [value]

    def exchange(self, sent: Mapping[int, NDArray[Any]], received: Mapping[int, NDArray[Any]]) -> None:
        """Sends an array to each of some other members, and fills one from each of some. All are contiguous."""

    def swap(self, down: NDArray[Any], up: NDArray[Any]) -> tuple[NDArray[Any], NDArray[Any]]:
        """Sends to the members below and above, and returns what they sent, which has the same sizes."""
        sent = {other: part for other, part in ((self.rank - 1, down), (self.rank + 1, up)) if 0 <= other < self.ranks}
        received = {other: np.empty_like(part) for other, part in sent.items()}
        self.exchange(sent, received)
        return received.get(self.rank - 1, down), received.get(self.rank + 1, up)

    @contextlib.contextmanager
    def failing_together(self) -> Iterator[None]:
        """An exception in one member is raised in all."""
        yield

    def sum(self, values: ArrayLike) -> Any:
        return self.collect(values).sum(axis=0)

    def max(self, values: ArrayLike) -> Any:
        return self.collect(values).max(axis=0)

    def min(self, values: ArrayLike) -> Any:
        return self.collect(values).min(axis=0)

    def any(self, tests: ArrayLike) -> bool:
        return bool(self.collect(np.any(tests)).any())

    def all(self, tests: ArrayLike) -> bool:
        return bool(self.collect(np.all(tests)).all())

    def first(self, value: T | None) -> T | None:
        """The first member's value that is not None."""
        return next((own for own in self.share(value) if own is not None), None)


@dataclass(frozen=True)
class Slab:
    """This process owns the rows from `start` to `stop` of an axis, and holds copies of `halo` rows on either side."""

    team: Team = field(default_factory=Team)
    axis: str = ""
    length: int = 0
    halo: int = 0

    def rows_of(self, rank: int) -> tuple[int, int]:
        return self.length * rank // self.team.ranks, self.length * (rank + 1) // self.team.ranks

    @property
    def held(self) -> slice:
        """The rows that its arrays have, among those of the whole axis."""
        start, stop = self.rows_of(self.team.rank)
        return slice(max(0, start - self.halo), min(self.length, stop + self.halo))

    @property
    def own(self) -> slice:
        """The rows that it owns, among those that it holds."""
        start, stop = self.rows_of(self.team.rank)
        return slice(start - self.held.start, stop - self.held.start)

    def offset(self, axis: str) -> int:
        """The coordinate of the first entry that it holds."""
        return self.held.start if axis == self.axis else 0

    def rows(self, array: NDArray[Any], axes: Sequence[str], rows: slice) -> NDArray[Any]:
        index: Any = (*(rows if axis == self.axis else slice(None) for axis in axes), ...)
        return np.asarray(array[index])

    def owned(self, array: NDArray[Any], axes: Sequence[str]) -> NDArray[Any]:
        """A view without the copied rows."""
        return self.rows(array, axes, self.own) if self.axis in axes else array

    def among(self, axes: Sequence[str]) -> Team:
        """Those whose own parts add up to an array on these axes."""
        return self.team if self.axis in axes else Team()

    def mend(self, arrays: Sequence[tuple[NDArray[Any], Sequence[str]]]) -> None:
        """Renews, in place and in one exchange, the copied rows of arrays on the given axes."""
        arrays = [(array, axes) for array, axes in arrays if self.axis in axes and self.halo]
        if not arrays:
            return
        start, stop, halo = self.own.start, self.own.stop, self.halo
        sent = slice(start, 2 * start), slice(stop - halo * (self.held.stop > self.rows_of(self.team.rank)[1]), stop)
        parts = ([self.rows(array, axes, rows).ravel().view(np.uint8) for array, axes in arrays] for rows in sent)
        received = self.team.swap(*map(np.concatenate, parts))
        for message, rows in zip(received, (slice(0, start), slice(stop, None)), strict=True):
            for array, axes in arrays:
                target = self.rows(array, axes, rows)
                target[...] = message[: target.nbytes].view(array.dtype).reshape(target.shape)
                message = message[target.nbytes :]

    def refitted(self, array: NDArray[Any], axes: Sequence[str]) -> NDArray[Any]:
        """A checkpoint's array with this slab's halo; the first release chose other depths. All members call it."""
        if self.axis not in axes or self.team.ranks == 1 or array.ndim != len(axes):
            return array
        dimension, own, held = list(axes).index(self.axis), self.own, self.held.stop - self.held.start
        if array.shape[dimension] == held:
            return array
        below, above = self.team.rank > 0, self.team.rank < self.team.ranks - 1
        start = below * (array.shape[dimension] - (own.stop - own.start)) // (below + above)
        result = np.zeros((*array.shape[:dimension], held, *array.shape[dimension + 1 :]), array.dtype)
        self.owned(result, axes)[...] = self.rows(array, axes, slice(start, start + own.stop - own.start))
        self.mend([(result, axes)])
        return result
