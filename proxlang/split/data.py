"""The run-time data of kernels: weights, offsets, bounds and tables. None of it is compiled in."""

from dataclasses import dataclass
from typing import Literal

from proxlang.graph import ops
from proxlang.graph.node import Node
from proxlang.kernel.expr import Expr, Field, lift
from proxlang.operators.base import Index
from proxlang.split.layout import Block, Component, Layout

Role = Literal["weight", "shift", "curvature", "parameter", "factor", "low", "high", "table"]


@dataclass(frozen=True)
class Slot:
    """Where a data node is stored. In float32, `remainder` holds what the rounding lost, for the certificate."""

    node: Node
    role: Role
    block: Block

    @property
    def remainder(self) -> Block | None:
        return self.block.twin("rest") if self.block.dtype == "float32" else None


class Data:
    def __init__(self, layout: Layout, dtype: str) -> None:
        self.layout, self.dtype = layout, dtype
        self._slots: dict[tuple[Node, Role], Slot] = {}
        self.slot_of: dict[Field, Slot] = {}

    def slot(self, node: Node, role: Role) -> Slot:
        if (node, role) not in self._slots:
            count = sum(known == role for _, known in self._slots)
            block = Block(f"{role}{count}", node.axes, "int32" if role == "table" else self.dtype, self.layout)
            slot = self._slots[node, role] = Slot(node, role, block)
            self.slot_of |= dict.fromkeys(block.fields, slot)
        return self._slots[node, role]

    def read(
        self,
        node: Node,
        role: Role,
        at: Component,
        exact: bool = False,
        index: Index | None = None,
        inside: bool = False,
    ) -> Expr:
        """An entry, with `index` in the kernel's axis names. `exact` reads all the digits that the user gave."""
        if (node == ops.ZERO and role != "table") or (node in (ops.INF, ops.neg(ops.INF)) and role in ("low", "high")):
            return lift(ops.literal(node) or 0.0)
        slot = self.slot(node, role)
        value = slot.block.field(at).at(index, inside=inside)
        return value + slot.remainder.field(at).at(index, inside=inside) if exact and slot.remainder else value
