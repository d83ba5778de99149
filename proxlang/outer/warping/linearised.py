"""Rewrites an energy into convex ones that serve every warp on every level of the pyramid.

Unknowns and coordinates keep the units of the finest grid throughout. A coarse level is then just a coarser
discretisation of the same energy: differences are divided by the spacing and sums multiplied by it. So bounds, priors
and unknowns that are no displacement need no rule of their own.
"""

from __future__ import annotations

import functools
from collections.abc import Iterable
from dataclasses import dataclass, replace

from proxlang.graph import ops
from proxlang.graph.axes import Axes, fixed_size, shown, without
from proxlang.graph.energy import Declaration, Energy, Relaxation
from proxlang.graph.node import Node, rewriter, walk
from proxlang.operators.convolution import Conv
from proxlang.operators.differences import Diff, Grad, Shift
from proxlang.operators.matrix import MatrixProduct
from proxlang.operators.sampling import Sample
from proxlang.operators.stencil import Stencil
from proxlang.outer.alternation.blocks import Blocks, held

# Linear operations that mean much the same on a grid of any size.
_SIZE_FREE = (ops.Entrywise, ops.Sum, ops.Broadcast, Stencil, Diff, Grad, Shift, Conv)


def named(name: str, axes: Axes = ()) -> Node:
    return Node(ops.Input(name), [], axes)


def name_of(node: Node) -> str:
    assert isinstance(node.op, ops.Input)
    return node.op.name


def spacing(axis: str) -> Node:
    """The distance between the points of a level, in points of the finest."""
    return named(f"⟨Δ{shown(axis)}⟩")


def sampled(axis: str) -> str:
    """A second name for an axis that is read at computed positions; kernels never unroll it."""
    return f"{axis.replace(':', '')}'"


@dataclass(frozen=True)
class Position:
    """Where an axis is read: at `moving + fixed`, plus the point's own coordinate if `relative`."""

    axis: str
    relative: bool
    fixed: Node
    moving: Node
    slope: Node | None  # of the sample along this axis, if the position moves


@dataclass(frozen=True)
class MovingSample:
    """Near the present estimate it is `intercept + sum of slope * moving`."""

    written: Node
    operand: Node
    positions: tuple[Position, ...]
    value: Node
    intercept: Node

    @property
    def live(self) -> list[Node]:
        """The inputs that each warp computes anew."""
        return [self.value, self.intercept, *(p.slope for p in self.positions if p.slope)]

    @property
    def linear(self) -> Node:
        parts = [ops.mul(p.slope, p.moving) for p in self.positions if p.slope]
        return ops.broadcast(ops.add(self.intercept, *parts), self.value.axes).written_at(self.written.span)

    def describe(self) -> str:
        parts = (f"{p.slope} · {p.moving}" for p in self.positions if p.slope)
        return f"{self.written} stands for {' + '.join([str(self.intercept), *parts])}"


def _moves(node: Node) -> bool:
    return isinstance(node.op, Sample) and any(position.unknowns for position in node.args[1:])


def _addends(node: Node) -> list[Node]:
    return [part for arg in node.args for part in _addends(arg)] if isinstance(node.op, ops.Add) else [node]


def _order(stencil: Stencil, axis: str) -> int:
    """Which derivative along `axis` a stencil takes: the first of its moments that does not vanish."""
    steps = [(point.weight, dict(point.offsets).get(axis, 0)) for point in stencil.points]
    if not any(step for _, step in steps):
        return 0
    return next((order for order in range(4) if sum(weight * step**order for weight, step in steps)), 0)


class Linearised:
    """`blocks` holds the energy of each block, that of the warped unknowns first."""

    def __init__(self, blocks: Blocks, line: Relaxation) -> None:
        energy, groups = blocks.hull, [block.names for block in blocks]
        moving = [node for node in walk(energy.roots) if _moves(node)]
        _check(energy, moving, line)
        self.grid = energy.grid
        self.displacements = frozenset[str]().union(*(node.unknowns for node in moving))
        self.moved: Axes = tuple(dict.fromkeys(axis for node in moving for axis in _moved_axes(node)))
        # Along a scan line the rows belong together, whereas frames that are merely stacked do not.
        spatial = [axis for axis in self.grid if axis in self.moved]
        spatial += without(self.grid[::-1], spatial)[: max(0, 2 - len(spatial))]
        self.spatial: Axes = tuple(axis for axis in self.grid if axis in spatial)
        self.coarsened: Axes = (*self.spatial, *(a for a in without(self.moved, self.grid) if not fixed_size(a)))
        self.obstacle = next((node for node in walk(energy.roots) if self._is_tied_to_size(node)), None)
        self.data: dict[Node, Node] = {}  # each expression on the inputs alone, and the input that takes its place
        self._samples: dict[Node, MovingSample] = {}
        self._on_level = rewriter(self._level_rule)
        level = replace(energy, objective=ops.ZERO).rewritten(self._on_level)
        level = replace(level, objective=self._per_cell(energy.objective))
        self.samples = tuple(self._samples.values())
        self.live = frozenset(node for sample in self.samples for node in sample.live)
        self.motions = tuple(dict.fromkeys(p.moving for sample in self.samples for p in sample.positions if p.slope))
        new = (*self.data.values(), *(sample.value for sample in self.samples))
        level = replace(level, inputs=(*level.inputs, *(Declaration(str(n), n.axes, None, None, "") for n in new)))
        linear = {sample.value: sample.linear for sample in self.samples}
        self.objective = ops.mul(self._cell(self.spatial), level.objective)  # with each sample at its value
        warped = level.rewritten(rewriter(linear.get))
        self.blocks = [self._block(level if k else warped, names) for k, names in enumerate(groups)]

    def _block(self, energy: Energy, names: Iterable[str]) -> Energy:
        own = held(energy, set(names))
        return replace(own, objective=ops.add(*(term for term in _addends(own.objective) if term.unknowns)))

    def _per_cell(self, term: Node) -> Node:
        """A term on a level, over the size of a cell. That leaves the duals the same size on every level."""
        if isinstance(term.op, ops.Add):
            return ops.add(*map(self._per_cell, term.args))
        weight, parts = ops.factors(term)
        if len(parts) == 1 and isinstance(op := parts[0].op, ops.Sum) and set(op.axes) >= set(self.spatial):
            total = op(self._on_level(parts[0].args[0])).written_at(parts[0].span)
            return ops.mul(ops.mul(self._on_level(weight), self._cell(without(op.axes, self.spatial))), total)
        return ops.div(self._on_level(term), self._cell(self.spatial))

    def _is_tied_to_size(self, node: Node) -> bool:
        if not node.op.linear or not node.unknowns or _moves(node) or isinstance(node.op, _SIZE_FREE):
            return False
        if isinstance(node.op, ops.Pick):
            return node.op.axes[0] in self.coarsened and node.op.index not in (0, -1)
        return not set(self.coarsened).isdisjoint(node.axes + node.args[0].axes)

    def _cell(self, axes: Iterable[str]) -> Node:
        return functools.reduce(ops.mul, (spacing(axis) for axis in axes if axis in self.coarsened), ops.ONE)

    def _level_rule(self, node: Node) -> Node | None:
        if not node.unknowns:
            return self._as_input(node)
        if _moves(node):
            return self._sample(node).value
        if isinstance(node.op, Grad | Diff):
            return self._on_level(node.op.expand(node).written_at(node.span))
        if isinstance(node.op, MatrixProduct):
            return Node(node.op, [self._on_level(node.args[0]), *node.args[1:]], node.axes, node.span)
        if isinstance(node.op, Stencil):
            plain = node.op(self._on_level(node.args[0])).written_at(node.span)
            return ops.div(plain, self._step(node.op)).written_at(node.span)
        if isinstance(node.op, ops.Sum):
            return ops.mul(self._cell(node.op.axes), node.op(self._on_level(node.args[0]))).written_at(node.span)
        return None

    def _step(self, stencil: Stencil) -> Node:
        """What a stencil is divided by. A diagonal difference takes the geometric mean of its spacings."""
        orders = {axis: order for axis in self.coarsened if (order := _order(stencil, axis))}
        product = self._cell(axis for axis, order in orders.items() for _ in range(order))
        return ops.folded(ops.Pow(), product, ops.const(1 / len(orders))) if len(orders) > 1 else product

    def _as_input(self, node: Node) -> Node:
        if ops.literal(node) is not None:
            return node
        if node not in self.data:
            # The text serves as the name, for `explain` and for errors.
            taken, name = {name_of(known) for known in self.data.values()}, str(node)
            while name in taken or (name.isidentifier() and node.args):
                name += " "
            self.data[node] = named(name, node.axes).written_at(node.span)
        return self.data[node]

    def _sample(self, node: Node) -> MovingSample:
        assert isinstance(node.op, Sample)
        number, positions = len(self._samples) + 1, []
        for axis, written in zip(node.op.axes, node.args[1:], strict=True):
            parts = _addends(written)
            if relative := axis in self.grid and ops.coordinate(axis) in parts:
                parts.remove(ops.coordinate(axis))
            fixed = ops.add(*(self._on_level(part) for part in parts if not part.unknowns))
            moving = ops.add(*(self._on_level(part) for part in parts if part.unknowns))
            slope = named(f"∂{shown(axis)}S{number}", node.axes) if moving.unknowns else None
            if parts or not relative:
                positions.append(Position(axis, relative, fixed, moving, slope))
        read = {position.axis for position in positions}
        source = node.args[0]
        axes = tuple(sampled(axis) if axis in read else axis for axis in source.axes)
        operand = named(f"{self._as_input(source)} in S{number}", axes).written_at(source.span)
        value, intercept = named(f"#S{number}", node.axes), named(f"S{number}°", node.axes)
        self._samples[node] = MovingSample(node, operand, tuple(positions), value, intercept)
        return self._samples[node]


def _moved_axes(node: Node) -> list[str]:
    assert isinstance(node.op, Sample)
    return [axis for axis, position in zip(node.op.axes, node.args[1:], strict=True) if position.unknowns]


def _check(energy: Energy, samples: list[Node], line: Relaxation) -> None:
    if not samples:
        raise line.span.error("there is nothing to warp: no sample(...) has a position that depends on an unknown")
    for node in filter(_moves, walk(constraint.excess for constraint in energy.constraints)):
        raise node.error(f"warping cannot keep a constraint on {node}; make it a term of the energy")
    for node in samples:
        operand, *positions = node.args
        if operand.unknowns:
            raise node.error(f"warping samples data only, but {operand} depends on {min(operand.unknowns)}")
        for position in positions:
            if not position.affine:
                raise position.error(f"warping needs positions that are linear in the unknowns; {position} is not")
            if missing := position.unknowns - set(line.unknowns):
                raise line.span.error(f"{min(missing)} moves a sample, so it must be named in this line")
