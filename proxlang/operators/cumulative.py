"""The running sum along an axis."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import ClassVar

import numpy as np

from proxlang.graph.axes import Array, Axes, Sizes, shown
from proxlang.graph.call import Call, axis_of, function
from proxlang.graph.evaluate import Evaluator
from proxlang.graph.node import Node
from proxlang.kernel.expr import Expr, coord, span, where
from proxlang.operators.base import GROUP, Kit, Read, Staged

LONGEST_IN_KERNEL = 128  # there each entry adds up its own prefix, which takes quadratic time


@dataclass(frozen=True)
class Cumsum(Staged):
    cancels: ClassVar[bool] = True
    axis: str

    def ends(self, node: Node) -> tuple[Axes, Axes]:
        return (self.axis,), (self.axis,)

    def evaluate(self, node: Node, args: Sequence[Array], sizes: Sizes) -> Array:
        return args[0].cumsum(axis=node.axes.index(self.axis))

    def _partial_sum(self, read: Read, kit: Kit, sign: int) -> Expr:
        counter, length = kit.counter("distance"), kit.size(self.axis)
        index = kit.coord(self.axis) + coord(counter) * sign
        return span("sum", counter, 0, length, where((index >= 0) & (index < length), read({self.axis: index}), 0.0))

    def forward(self, node: Node, read: Read, kit: Kit) -> Expr:
        return self._partial_sum(read, kit, -1)

    def adjoint(self, node: Node, read: Read, kit: Kit) -> Expr:
        return self._partial_sum(read, kit, 1)

    def prefers_host(self, node: Node, sizes: Sizes) -> bool:
        return sizes[self.axis] > LONGEST_IN_KERNEL

    def on_host(self, node: Node, evaluate: Evaluator, array: Array, transposed: bool, absolute: bool) -> Array:
        order = slice(None, None, -1 if transposed else 1)
        return array[..., order].cumsum(axis=-1, dtype=np.float64)[..., order]

    def format(self, args: Sequence[str]) -> str:
        return f"cumsum({args[0]}, {shown(self.axis)})"


@function("cumsum(e, x)", GROUP)
def _cumsum(call: Call) -> Node:
    """The sum of the entries up to and including each one, along an axis."""
    operand = call.value()
    return Node(Cumsum(axis_of(call.next(), operand)), [operand], operand.axes)
