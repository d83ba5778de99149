"""Moving an array along its axes under a border rule: long shifts, padding, and `crop`."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import ClassVar

import numpy as np

from proxlang.errors import InputError
from proxlang.graph.axes import Array, Axes, Sizes, listed, shown
from proxlang.graph.call import Call, function
from proxlang.graph.node import Node, Op
from proxlang.kernel.expr import TRUE, Expr, coord, span, where
from proxlang.operators.base import GROUP, Index, Kit, Read, Staged
from proxlang.syntax import tree

BORDERS = ("repeat", "periodic", "mirror", "zero")


def folded(positions: Array, length: int, border: str) -> Array:
    """The entry that stands at each position, inside the array or not."""
    if border == "periodic":
        return positions % length
    if border == "mirror":
        positions = positions % (2 * length)
        return np.asarray(np.minimum(positions, 2 * length - 1 - positions))
    return np.asarray(np.clip(positions, 0, length - 1))


def take(array: Array, dimension: int, count: int, offset: int, border: str) -> Array:
    positions, length = np.arange(count) + offset, array.shape[dimension]
    result = array.take(folded(positions, length, border), axis=dimension)
    if border == "zero":
        np.moveaxis(result, dimension, 0)[(positions < 0) | (positions >= length)] = 0
    return result


@dataclass(frozen=True)
class BorderTable(Op):
    """`source`: what each target entry copies. `copies[start[s]:stop[s]]`: the entries outside that copy entry s."""

    part: str
    source: str
    target: str
    border: str

    def evaluate(self, node: Node, args: Sequence[Array], sizes: Sizes) -> Array:
        length, positions = sizes[self.source], np.arange(sizes[self.target]) + int(args[0])
        sources = folded(positions, length, self.border)
        if self.part == "source":
            return sources
        outside = np.flatnonzero(sources != positions)
        outside = outside[np.argsort(sources[outside], kind="stable")]
        if self.part == "copies":
            return np.pad(outside, (0, len(positions) - len(outside)))
        return np.searchsorted(sources[outside], np.arange(length), "left" if self.part == "start" else "right")


@dataclass(frozen=True)
class Remap(Staged):
    """`result[t] = operand[t + offset]`. The arguments after the operand are the offsets."""

    rereads: ClassVar[bool] = False
    sources: Axes
    targets: Axes
    border: str

    def ends(self, node: Node) -> tuple[Axes, Axes]:
        return self.sources, self.targets

    def evaluate(self, node: Node, args: Sequence[Array], sizes: Sizes) -> Array:
        result = args[0]
        for target, offset in zip(self.targets, args[1:], strict=True):
            result = take(result, node.axes.index(target), sizes[target], int(offset), self.border)
        return result

    def _table(self, node: Node, k: int, part: str) -> Node:
        axis = self.sources[k] if part in ("start", "stop") else self.targets[k]
        return Node(BorderTable(part, self.sources[k], self.targets[k], self.border), [node.args[1 + k]], (axis,))

    def forward(self, node: Node, read: Read, kit: Kit) -> Expr:
        direct, inside = {}, TRUE
        for source, target, offset in zip(self.sources, self.targets, node.args[1:], strict=True):
            direct[source] = kit.coord(target) + kit.table(offset, {})
            inside = inside & (direct[source] >= 0) & (direct[source] < kit.size(source))
        if self.border == "zero":
            return where(inside, read(direct), 0.0)
        # A loop that runs once outside and not at all inside keeps the slow indirect read off the interior.
        once = kit.counter("outside")
        indirect = {s: kit.table(self._table(node, k, "source"), {}) + coord(once) for k, s in enumerate(self.sources)}
        return where(inside, read(direct), span("sum", once, 0, where(inside, 0, 1), read(indirect)))

    def adjoint(self, node: Node, read: Read, kit: Kit) -> Expr:
        def gathered(k: int, index: Index) -> Expr:
            if k == len(self.sources):
                return read(index)
            target, direct = self.targets[k], kit.coord(self.sources[k]) - kit.table(node.args[1 + k], {})
            value = where((direct >= 0) & (direct < kit.size(target)), gathered(k + 1, {**index, target: direct}), 0.0)
            if self.border == "zero":
                return value
            counter = kit.counter(f"copy{k}")
            start, stop = (kit.table(self._table(node, k, part), {}) for part in ("start", "stop"))
            copy = kit.table(self._table(node, k, "copies"), {target: coord(counter)})
            return value + span("sum", counter, start, stop, gathered(k + 1, {**index, target: copy}))

        return gathered(0, {})


def remap(operand: Node, moves: Mapping[str, tuple[str, Node]], border: str) -> Node:
    """`moves` gives the new axis and the offset for each axis that moves."""
    op = Remap(tuple(moves), tuple(target for target, _ in moves.values()), border)
    axes = tuple(moves[axis][0] if axis in moves else axis for axis in operand.axes)
    return Node(op, [operand, *(offset for _, offset in moves.values())], axes)


def second_grid(call: Call, operand: Node, names: Sequence[tree.Syntax]) -> dict[str, str]:
    """Pairs the last grid axes of `operand`, in order, with the named axes."""
    grid = [axis for axis in call.scope.grid if axis in operand.axes]
    if not 0 < len(names) <= len(grid):
        raise call.error(f"name one new axis for each of {listed(grid)}: the call is {call.signature}")
    pairs: dict[str, str] = {}
    for source, name in zip(grid[-len(names) :], names, strict=True):
        if not isinstance(name, tree.Name) or name.name not in call.scope.axes:
            raise name.span.error(f"expected a declared axis, one of {listed(call.scope.axes)}")
        target = call.scope.axes[name.name]
        if target in pairs.values() or (target != source and target in operand.axes):
            raise name.span.error(f"the result would have the axis {name.name} twice")
        pairs[source] = target
    return pairs


@dataclass(frozen=True)
class WindowStart(Op):
    source: str
    target: str

    def evaluate(self, node: Node, args: Sequence[Array], sizes: Sizes) -> Array:
        start, room = float(args[0]), sizes[self.source] - sizes[self.target]
        if not (0 <= start <= room and start.is_integer()):
            raise InputError(
                f"crop cannot take {sizes[self.target]} entries from position {start:g} of the axis "
                f"{shown(self.source)}, which has {sizes[self.source]}"
            )
        return args[0]


@function("crop(e, i = top, j = left)", GROUP)
def _crop(call: Call) -> Node:
    """The window of `e` that starts at these positions, on the named axes, which take the place of its last grid
    axes in order."""
    operand, windows = call.value(), list(call.keywords.values())
    moves = {}
    for (source, target), window in zip(
        second_grid(call, operand, [w.name for w in windows]).items(), windows, strict=True
    ):
        start = call.data("the start of a window", window.name.name)
        if start.axes:
            raise window.span.error("the start of a window is one number")
        moves[source] = target, Node(WindowStart(source, target), [start], ())
    return remap(operand, moves, "zero")
