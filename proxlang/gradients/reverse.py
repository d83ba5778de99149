"""Reverse-mode differentiation, from nodes to nodes.

A cotangent may lack axes of its node; it is then the same along them.
"""

from __future__ import annotations

from collections import defaultdict
from collections.abc import Collection, Iterable
from dataclasses import dataclass, field

from proxlang.gradients.adjoints import Adjoint, KernelGradient
from proxlang.gradients.partials import by_differences, partial
from proxlang.graph import ops
from proxlang.graph.axes import without
from proxlang.graph.node import Node, Op, walk
from proxlang.operators.base import Staged
from proxlang.operators.convolution import Slide
from proxlang.operators.differences import Shift
from proxlang.operators.matrix import MatrixProduct
from proxlang.operators.remap import Remap
from proxlang.operators.sampling import Sample
from proxlang.operators.stencil import Stencil
from proxlang.operators.summation import selector


class _NoDerivative(Exception):
    pass


@dataclass
class Gradients:
    by_leaf: dict[Node, Node] = field(default_factory=dict)  # on the leaf's axes
    obstacles: dict[Node, Node] = field(default_factory=dict)  # for a leaf without one: the operation in the way


def gradients(seeds: Iterable[tuple[Node, Node]], leaves: Collection[Node]) -> Gradients:
    """Of the sum of `cotangent * node` over all entries and all pairs (node, cotangent), the cotangents held fixed."""
    received: dict[Node, list[Node]] = defaultdict(list)
    for node, cotangent in seeds:
        received[node].append(cotangent)
    order, operands = _ordered(list(received), leaves)
    found = Gradients()
    for node in order:
        cotangent = ops.add(*received[node])
        if node in leaves or cotangent == ops.ZERO:
            continue
        if operands[node] != node.args:
            received[operands[node][0]].append(cotangent)
            continue
        for position, argument in enumerate(node.args):
            if argument in operands:
                try:
                    received[argument].append(_pulled_back(node, position, cotangent))
                except _NoDerivative:
                    found.obstacles |= {leaf: node for leaf in walk([argument]) if leaf in leaves}
    found.by_leaf = {
        leaf: ops.broadcast(ops.add(*received[leaf]), leaf.axes) for leaf in leaves if leaf not in found.obstacles
    }
    return found


def _operands(node: Node) -> tuple[Node, ...]:
    is_composed = type(node.op).evaluate is Op.evaluate or isinstance(node.op, Shift)
    expansion = node.op.expand(node) if is_composed else None
    return node.args if expansion is None else (expansion,)


def _ordered(roots: list[Node], leaves: Collection[Node]) -> tuple[list[Node], dict[Node, tuple[Node, ...]]]:
    """The nodes that depend on a leaf, each before what it is made of; and what that is."""
    seen, order, operands = set[Node](), list[Node](), dict[Node, tuple[Node, ...]]()
    pending: list[tuple[Node, tuple[Node, ...] | None]] = [(root, None) for root in roots]
    while pending:
        node, parts = pending.pop()
        if parts is None and node not in seen:
            seen.add(node)
            parts = _operands(node)
            pending += [(node, parts), *((part, None) for part in parts)]
        elif parts is not None and (node in leaves or any(part in operands for part in parts)):
            operands[node] = parts
            order.append(node)
    return order[::-1], operands


def _pulled_back(node: Node, position: int, cotangent: Node) -> Node:
    op, argument = node.op, node.args[position]

    def summed(factor: Node, cotangent: Node = cotangent) -> Node:
        extra = without(node.axes, argument.axes)
        return factor if factor == ops.ZERO else ops.total(ops.mul(cotangent, factor), extra)

    if isinstance(op, ops.Entrywise):
        return summed(partial(node, position))
    if isinstance(op, ops.Broadcast | ops.Sum | ops.Checked):
        return ops.ZERO if position else summed(ops.ONE)
    if isinstance(op, ops.Stack):
        own = ops.pick(cotangent, op.axis, position) if op.axis in cotangent.axes else cotangent
        return ops.total(own, without(node.axes[:-1], argument.axes))
    if isinstance(op, ops.Pick):
        return summed(selector(op))
    if isinstance(op, ops.Norm):
        return summed(ops.mul(argument, ops.div(ops.ONE, node)))
    if isinstance(op, ops.Largest):
        is_largest = ops.compare(argument, "==", node)
        return summed(ops.div(is_largest, ops.total(is_largest, op.axes)))
    if isinstance(op, ops.Argmax) or (isinstance(op, Remap) and position):  # whole numbers
        return ops.ZERO
    whole = ops.broadcast(cotangent, node.axes)
    if isinstance(op, Stencil):
        return op.transposed()(whole)
    if op.linear and not position:
        return Node(Adjoint(op), [whole, *node.args[1:]], argument.axes)
    if isinstance(op, Slide):
        return Node(KernelGradient(op.axes), [node.args[0], whole], argument.axes)
    is_geometry = isinstance(op, Staged) and not isinstance(op, MatrixProduct)  # such as an angle for each view
    if isinstance(op, Sample) or (is_geometry and set(argument.axes) <= set(without(node.axes, node.args[0].axes))):
        return summed(by_differences(node, position))
    raise _NoDerivative
