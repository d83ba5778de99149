"""An affine node's linear part, entry by entry, as a sum of weighted neighbours of unknowns and stored results."""

from __future__ import annotations

from collections.abc import Iterable
from dataclasses import dataclass, replace
from typing import TypeAlias

from proxlang.graph import ops
from proxlang.graph.axes import without
from proxlang.graph.node import Node, Unknown
from proxlang.operators.base import Staged
from proxlang.operators.stencil import Margins, Offsets, Point, Stencil, both, moved, seen_from
from proxlang.operators.summation import LoopSum, pick_as_sum, selector
from proxlang.split.layout import Component, Layout

MOST_TAPS = 1000
Frozen: TypeAlias = tuple[tuple[str, int], ...]  # a component that can be a key


@dataclass(frozen=True)
class Entry:
    """One component of a node, at some offset from here."""

    node: Node
    component: Frozen
    offsets: Offsets = ()

    def shifted(self, by: Offsets) -> Entry:
        return replace(self, offsets=moved(self.offsets, tuple(step for step in by if step[0] in self.node.axes)))


@dataclass(frozen=True)
class Tap:
    """`weight * product of factors * source`, where `margins` hold. The source is an unknown or a staged operator."""

    weight: float
    source: Entry
    factors: tuple[Entry, ...] = ()
    margins: Margins = ()

    def through(self, point: Point) -> Tap:
        margins = both(point.margins, seen_from(self.margins, point.offsets))
        factors = tuple(factor.shifted(point.offsets) for factor in self.factors)
        return Tap(self.weight * point.weight, self.source.shifted(point.offsets), factors, margins)


def _merged(taps: Iterable[Tap]) -> tuple[Tap, ...]:
    weights: dict[Tap, float] = {}
    for tap in taps:
        shape = replace(tap, weight=1.0)
        weights[shape] = weights.get(shape, 0.0) + tap.weight
    return tuple(replace(shape, weight=weight) for shape, weight in weights.items() if weight)


class Taps:
    def __init__(self, layout: Layout) -> None:
        self.layout = layout
        self._known: dict[Entry, tuple[Tap, ...]] = {}

    def entry(self, node: Node, at: Component) -> Entry:
        return Entry(node, tuple((axis, at[axis]) for axis in node.axes if axis in self.layout.lengths))

    def __call__(self, node: Node, at: Component) -> tuple[Tap, ...]:
        if not node.unknowns:
            return ()
        entry = self.entry(node, at)
        if entry not in self._known:
            self._known[entry] = _merged(self._lower(entry, dict(entry.component)))
            if len(self._known[entry]) > MOST_TAPS:
                raise node.error(f"{node} mixes more than {MOST_TAPS} neighbours; use conv or a sparse matrix")
        return self._known[entry]

    def _lower(self, entry: Entry, at: Component) -> Iterable[Tap]:
        node, op, lengths = entry.node, entry.node.op, self.layout.lengths
        if isinstance(op, Unknown | Staged):
            return [Tap(1.0, entry)]
        if isinstance(op, ops.Add | ops.Broadcast):
            return [tap for arg in node.args for tap in self(arg, at)]
        if isinstance(op, ops.Neg):
            return self._scaled(node.args[0], ops.const(-1), at)
        if isinstance(op, ops.Mul):
            data, operand = sorted(node.args, key=lambda arg: bool(arg.unknowns))
            return self._scaled(operand, data, at)
        if isinstance(op, ops.Div):
            return self._scaled(node.args[0], ops.div(ops.ONE, node.args[1]), at)
        if isinstance(op, Stencil):
            return [tap.through(point) for point in op.points for tap in self(node.args[0], at)]
        if isinstance(op, ops.Stack):
            if op.axis in lengths:
                return self(node.args[at[op.axis]], at)
            return self(ops.add(*(ops.mul(selector(ops.Pick((op.axis,), k)), a) for k, a in enumerate(node.args))), at)
        if isinstance(op, ops.Pick):
            if op.axes[0] in lengths:
                return self(node.args[0], {**at, op.axes[0]: op.position(lengths[op.axes[0]])})
            return self(pick_as_sum(op, node.args[0]), at)
        if isinstance(op, ops.Sum):
            if looped := self.layout.loops(op.axes):
                operand = ops.total(node.args[0], without(op.axes, looped))
                return self(Node(LoopSum(looped), [operand], node.axes), at)
            return [tap for inner in self.layout.components(op.axes) for tap in self(node.args[0], {**at, **inner})]
        expansion = op.expand(node)
        if expansion is None:
            raise node.error(f"{node} is linear, but its operator has no kernel")
        return self(expansion, at)

    def _scaled(self, operand: Node, factor: Node, at: Component) -> list[Tap]:
        number = ops.literal(factor)
        if number is not None and (number == 0 or 1e-6 <= abs(number) <= 1e6):
            return [replace(tap, weight=tap.weight * number) for tap in self(operand, at)]
        return [replace(tap, factors=(*tap.factors, self.entry(factor, at))) for tap in self(operand, at)]

    def is_local(self, tap: Tap, node: Node) -> bool:
        """Whether the tap of `node` reads an unknown at the very same point."""
        source = tap.source
        same_points = self.layout.loops(source.node.axes) == self.layout.loops(node.axes)
        return isinstance(source.node.op, Unknown) and same_points and not source.offsets and not tap.margins

    def stages(self, nodes: Iterable[Node]) -> list[Node]:
        """The staged operators under `nodes`, each after those that it reads."""
        found: dict[Node, None] = {}

        def visit(node: Node) -> None:
            for at in self.layout.components(node.axes):
                for source in (tap.source.node for tap in self(node, at)):
                    if isinstance(source.op, Staged) and source not in found:
                        visit(source.args[0])
                        found[source] = None

        for node in nodes:
            visit(node)
        return list(found)
