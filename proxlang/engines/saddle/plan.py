"""The state of a primal-dual solve as fields, and the terms of a saddle problem as kernel expressions."""

from __future__ import annotations

import functools
import threading
from collections.abc import Callable, Hashable, Iterator, Sequence
from dataclasses import dataclass
from typing import Any, TypeVar, cast

from proxlang.graph.axes import Axes
from proxlang.graph.node import Node
from proxlang.kernel.expr import Expr, Field
from proxlang.kernel.vector import Vector
from proxlang.split.affine import offset
from proxlang.split.data import Data, Role
from proxlang.split.flow import Steps
from proxlang.split.layout import Block, Component
from proxlang.split.saddle import Saddle, Term

T = TypeVar("T")
_building = threading.RLock()  # plans are shared among solves, and grow as kernels are asked for


@dataclass(frozen=True)
class Member:
    """One entry of a group: a component of a piece."""

    piece: int
    node: Node
    at: Component
    loops: Axes  # the group's looped axes, as kernels name them
    space: Axes


@dataclass(frozen=True)
class Group:
    """What an atom acts on at one component of its term."""

    term: Term
    at: Component
    members: tuple[Member, ...]
    space: Axes

    def vector(self, entry: Callable[[Member], Expr]) -> Vector:
        return Vector(tuple(map(entry, self.members)), tuple(member.loops for member in self.members))

    def read(self, blocks: Sequence[Block]) -> Vector:
        """Its entries in arrays shaped like the term's pieces."""
        return self.vector(lambda member: blocks[member.piece].field(member.at).at())

    def stored(self, out: Steps, values: Vector) -> Vector:
        return Vector(tuple(out.stored(values.entries, [member.space for member in self.members])), values.loops)

    @property
    def is_looped(self) -> bool:
        return any(member.loops for member in self.members)

    def weight(self, out: Steps) -> Expr:
        return read(out, self.term.weight, "weight", self.at)

    def parameters(self, out: Steps) -> list[Expr]:
        return [read(out, node, "parameter", self.at) for node in self.term.parameters]

    def offsets(self, out: Steps) -> Vector:
        return self.vector(lambda member: read(out, offset(member.node), "shift", member.at))


def read(out: Steps, node: Node, role: Role, at: Component) -> Expr:
    return out.data.read(node, role, at, out.exact)


class Plan:
    """What all solves of one saddle problem in one precision share."""

    def __init__(self, saddle: Saddle, dtype: str) -> None:
        self.saddle, self.layout, self.dtype = saddle, saddle.layout, dtype
        self.data = Data(saddle.layout, dtype)
        self.primals = {p.variable.name: self._block(f"u{k}", p.variable.axes) for k, p in enumerate(saddle.primals)}
        self.duals = [
            [self._block(f"p{k}" + (f"q{j}" if j else ""), piece.node.axes) for j, piece in enumerate(term.pieces)]
            for k, term in enumerate(saddle.duals)
        ]
        # How far each unknown and each dual is expected to move; their ratios set the steps.
        self.primal_scales = {name: Field(f"{block.name}_scale", (), dtype) for name, block in self.primals.items()}
        self.dual_scales = [Field(f"{blocks[0].name}_scale", (), dtype) for blocks in self.duals]
        self._built: dict[Hashable, Any] = {}

    def _block(self, name: str, axes: Axes) -> Block:
        return Block(name, axes, self.dtype, self.layout)

    @property
    def state(self) -> list[list[Block]]:
        """The blocks of each unknown, then those of each dual."""
        return [[block] for block in self.primals.values()] + self.duals

    def steps(self, name: str, dtype: str | None = None) -> Steps:
        return Steps(name, dtype or self.dtype, self.saddle.taps, self.data)

    def groups(self, term: Term) -> Iterator[Group]:
        layout = self.layout
        for at in layout.components(term.axes):
            members = (
                Member(k, piece.node, {**at, **inner}, layout.space(piece.group), layout.space(piece.node.axes))
                for k, piece in enumerate(term.pieces)
                for inner in layout.components(piece.group)
            )
            yield Group(term, at, tuple(members), layout.space(term.axes))

    def build(self, builder: Callable[..., T], *options: Hashable) -> T:
        """`builder(plan, *options)`, made once."""
        with _building:
            if (builder, options) not in self._built:
                self._built[builder, options] = builder(self, *options)
            return cast(T, self._built[builder, options])


@functools.lru_cache(maxsize=64)
def plan_for(saddle: Saddle, dtype: str) -> Plan:
    return Plan(saddle, dtype)
