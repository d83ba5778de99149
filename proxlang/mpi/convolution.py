"""Convolution along the axis that is split.

A kernel may reach across several slabs, so it gets no halo: each product fetches the rows that it needs from whichever
ranks own them. With `c = size(j) // 2`, and `fold` the border rule,

    (K e)[x]    =  sum over j of k[j] * e[fold(x + c - j)]
    (K^T y)[x]  =  sum over the p with fold(p) = x, and over j, of k[j] * y[p - c + j],     y being 0 outside.

Both are a gather, then a convolution where the kernel fits; the adjoint then adds up what folds onto each row.
"""

from __future__ import annotations

import functools
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from typing import ClassVar

import numpy as np

from proxlang import machine
from proxlang.graph.axes import Array, Axes, Sizes, aligned, without
from proxlang.graph.evaluate import Evaluator
from proxlang.graph.node import Node, rewriter
from proxlang.graph.slab import Slab
from proxlang.operators.base import Staged
from proxlang.operators.convolution import Conv
from proxlang.operators.remap import folded, take

MOST_DIRECT_TAPS = 16  # each is a pass of NumPy over the slab; the FFT there and back costs about as many


@dataclass(frozen=True)
class _Line:
    """The product along one axis, for the rows from `start` to `stop` of its result."""

    length: int
    taps: int
    border: str
    transposed: bool
    start: int
    stop: int

    @property
    def rule(self) -> str:
        """What is read beyond the ends."""
        return "zero" if self.transposed and self.border != "periodic" else self.border

    @property
    def padded(self) -> Array:
        """Every p that is read."""
        return np.arange(self.taps // 2 + 1 - self.taps, self.length + self.taps // 2)

    @property
    def made(self) -> Array:
        """The positions at which the kernel is applied."""
        if not self.transposed or self.rule == self.border:
            return np.arange(self.start, self.stop)
        mine = self.padded[self._is_mine(folded(self.padded, self.length, self.border))]
        return np.arange(mine[0], mine[-1] + 1)

    @property
    def read(self) -> Array:
        before = self.taps // 2 if self.transposed else self.taps - 1 - self.taps // 2
        return np.arange(len(self.made) + self.taps - 1) + int(self.made[0]) - before

    @property
    def sources(self) -> Array:
        """The row that stands at each position that is read, or -1 for zeros."""
        rows = folded(self.read, self.length, self.rule)
        return np.where((rows == self.read) | (self.rule != "zero"), rows, -1)

    def _is_mine(self, rows: Array) -> Array:
        return (self.start <= rows) & (rows < self.stop)

    def folded_back(self, array: Array, dimension: int) -> Array:
        rows, made = np.moveaxis(array, dimension, 0), self.made
        own, targets = rows[self.start - made[0] : self.stop - made[0]], folded(made, self.length, self.border)
        for index in np.flatnonzero((targets != made) & self._is_mine(targets)):
            own[targets[index] - self.start] += rows[index]
        return np.moveaxis(own, 0, dimension)

    def copies(self) -> Array:
        """How many p fold onto each row of the whole axis."""
        if not self.transposed or self.rule == self.border:
            return np.ones(self.length)
        return np.bincount(folded(self.padded, self.length, self.border))


def _fetched(slab: Slab, own: Array, dimension: int, line: _Line) -> Array:
    """The rows that `line` reads, from the rows that each rank owns."""
    team, rows = slab.team, np.moveaxis(own, dimension, 0)
    spans = [slab.rows_of(rank) for rank in range(team.ranks)]
    wanted = [replace(line, start=start, stop=stop).sources for start, stop in spans]

    def among(reader: int, owner: int) -> Array:
        return np.asarray((spans[owner][0] <= wanted[reader]) & (wanted[reader] < spans[owner][1]))

    def mine_for(reader: int) -> Array:
        return np.ascontiguousarray(rows[wanted[reader][among(reader, team.rank)] - line.start])

    others = [rank for rank in range(team.ranks) if rank != team.rank]
    counts = {rank: np.count_nonzero(among(team.rank, rank)) for rank in others}
    received = {rank: np.empty((count, *rows.shape[1:]), rows.dtype) for rank, count in counts.items() if count}
    team.exchange({rank: mine_for(rank) for rank in others if among(rank, team.rank).any()}, received)
    block = np.zeros((len(wanted[team.rank]), *rows.shape[1:]), rows.dtype)
    for rank, part in (received | {team.rank: mine_for(team.rank)}).items():
        block[among(team.rank, rank)] = part
    return np.moveaxis(block, 0, dimension)


def _where_it_fits(blocks: list[Array], kernel: Array, workers: int) -> Array:
    """Convolves the last dimensions. The block comes in a list, so that its memory can be let go on the way."""
    from scipy import fft

    lengths, dimensions, dtype = blocks[0].shape[-kernel.ndim :], range(-kernel.ndim, 0), blocks[0].dtype
    if kernel.size <= MOST_DIRECT_TAPS or not np.isfinite(blocks[0].sum()):  # the FFT would spread a NaN everywhere
        windows = np.lib.stride_tricks.sliding_window_view(blocks.pop(), kernel.shape, tuple(dimensions))
        result = np.zeros(windows.shape[: -kernel.ndim], dtype)
        for position in map(tuple, np.argwhere(np.flip(kernel))):
            result += np.flip(kernel)[position].astype(dtype) * windows[(..., *position)]
        return result
    shape = [fft.next_fast_len(length, real=True) for length in lengths]
    spectrum = fft.rfftn(blocks.pop(), shape, dimensions, workers=workers)
    gain = fft.rfft(kernel.astype(dtype), shape[-1])
    for dimension in reversed(dimensions[:-1]):  # one at a time, since most of the padded kernel is zeros
        gain = fft.fft(gain, shape[dimension], dimension, workers=workers)
    spectrum *= gain
    del gain
    for dimension in dimensions[:-1]:
        spectrum = fft.ifft(spectrum, axis=dimension, overwrite_x=True, workers=workers)
        spectrum = spectrum[
            (..., slice(kernel.shape[dimension] - 1, lengths[dimension]), *[slice(None)] * (-1 - dimension))
        ]
    return np.asarray(fft.irfft(spectrum, shape[-1], workers=workers)[..., kernel.shape[-1] - 1 : lengths[-1]])


@dataclass(frozen=True)
class SlabConv(Staged):
    """It reads only the rows that are owned, and returns all that are held."""

    has_kernel: ClassVar[bool] = False
    axes: Axes
    border: str

    def ends(self, node: Node) -> tuple[Axes, Axes]:
        return self.axes, self.axes

    def evaluate(self, node: Node, args: Sequence[Array], sizes: Sizes) -> Array:
        last = (*without(node.axes, self.axes), *self.axes)
        return aligned(self._product(aligned(args[0], node.axes, last), args[1], sizes, False), last, node.axes)

    def on_host(self, node: Node, evaluate: Evaluator, array: Array, transposed: bool, absolute: bool) -> Array:
        kernel, sizes = evaluate(node.args[1]), evaluate.sizes
        if not absolute:
            return self._product(array, kernel, sizes, transposed)
        # A bound on the product with absolute values, which also covers the FFT's rounding: that is not local.
        slab, lines = sizes.slab, self._lines(kernel, sizes, transposed)
        largest = slab.team.max(slab.owned(array, self._names(array)).max()) * np.abs(kernel).sum()
        copies = [
            line.copies()[slab.held if axis == slab.axis else ...] for axis, line in zip(self.axes, lines, strict=True)
        ]
        return np.broadcast_to(largest * functools.reduce(np.multiply.outer, copies), array.shape)

    def _names(self, array: Array) -> Axes:
        return ("",) * (array.ndim - len(self.axes)) + self.axes

    def _lines(self, kernel: Array, sizes: Sizes, transposed: bool) -> list[_Line]:
        slab = sizes.slab
        return [
            _Line(
                length,
                taps,
                self.border,
                transposed,
                *(slab.rows_of(slab.team.rank) if axis == slab.axis else (0, length)),
            )
            for axis, length, taps in zip(self.axes, sizes.whole(self.axes), kernel.shape, strict=True)
        ]

    def _product(self, array: Array, kernel: Array, sizes: Sizes, transposed: bool) -> Array:
        slab, names = sizes.slab, self._names(array)
        lines = dict(enumerate(self._lines(kernel, sizes, transposed), -len(self.axes)))
        split = self.axes.index(slab.axis) - len(self.axes)
        blocks = [_fetched(slab, slab.owned(array, names), split, lines[split])]
        for dimension, line in lines.items():
            if dimension != split:
                blocks.append(take(blocks.pop(), dimension, len(line.read), line.read[0], line.rule))
        own = _where_it_fits(
            blocks, np.flip(kernel) if transposed else kernel, machine.threads(None, slab.team.neighbours)
        )
        for dimension, line in lines.items():
            own = line.folded_back(own, dimension)
        result = np.empty(array.shape, array.dtype)
        slab.owned(result, names)[...] = own
        slab.mend([(result, names)])
        return result

    def format(self, args: Sequence[str]) -> str:
        return f"convolution with {args[1]}, across the ranks"


@dataclass(frozen=True)
class ConvAcross(Conv):
    """Whatever reasons about a blur, such as the choice of a start, still sees one."""

    def expand(self, node: Node) -> Node:
        return Node(SlabConv(self.axes, self.border), node.args, node.axes, node.span)


def across_slabs(axis: str) -> Callable[[Node], Node]:
    """Rewrites each convolution along the axis."""

    def rule(node: Node) -> Node | None:
        if not isinstance(node.op, Conv) or axis not in node.op.axes:
            return None
        return Node(ConvAcross(node.op.axes, node.op.border), map(rewrite, node.args), node.axes, node.span)

    rewrite = rewriter(rule)
    return rewrite
