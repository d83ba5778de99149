"""Sums and picks along axes that kernels loop over."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import ClassVar

import numpy as np

from proxlang.graph import ops
from proxlang.graph.axes import Array, Axes, Sizes, listed
from proxlang.graph.node import Node, Op
from proxlang.kernel.expr import Expr, over
from proxlang.operators.base import Kit, Read, Staged


@dataclass(frozen=True)
class LoopSum(Staged):
    rereads: ClassVar[bool] = False
    axes: Axes

    def ends(self, node: Node) -> tuple[Axes, Axes]:
        return self.axes, ()

    def forward(self, node: Node, read: Read, kit: Kit) -> Expr:
        return over("sum", [kit.name(axis) for axis in self.axes], read({}))

    def adjoint(self, node: Node, read: Read, kit: Kit) -> Expr:
        return read({})

    def format(self, args: Sequence[str]) -> str:
        return f"the sum of {args[0]} over {listed(self.axes)}"


@dataclass(frozen=True)
class Selector(Op):
    """One at the picked entry, zero elsewhere."""

    pick: ops.Pick

    def evaluate(self, node: Node, args: Sequence[Array], sizes: Sizes) -> Array:
        (axis,), (length,) = node.axes, sizes.whole(node.axes)
        return np.asarray(np.arange(sizes[axis]) + sizes.slab.offset(axis) == self.pick.position(length), float)


def selector(pick: ops.Pick) -> Node:
    return Node(Selector(pick), [], pick.axes)


def pick_as_sum(pick: ops.Pick, operand: Node) -> Node:
    return ops.total(ops.mul(selector(pick), operand), pick.axes)
