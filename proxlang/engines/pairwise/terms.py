"""Sorts the terms of an energy by what they read: no unknown, one point, or one point and one neighbour."""

from dataclasses import dataclass

from proxlang.errors import ModelError
from proxlang.graph import ops
from proxlang.graph.axes import Axes, Sizes, without
from proxlang.graph.node import Node, Unknown, walk
from proxlang.graph.terms import Addend, addends
from proxlang.operators.differences import Diff, Grad, Shift
from proxlang.operators.sampling import Sample
from proxlang.operators.stencil import Offsets, moved
from proxlang.operators.summation import pick_as_sum

TRIAL = "#trial"  # the axis along which a penalty is tried on many pairs of labels at once
HERE, THERE, DIFFERENCE = (Node(ops.Input(name), [], (TRIAL,)) for name in ("#here", "#there", "#difference"))
ELSEWHERE = "other terms over small neighbourhoods need `relax ... by envelopes()`"


@dataclass(frozen=True)
class Pair:
    """The sum over all points of `weight * penalty`. The penalty is written in HERE, THERE and DIFFERENCE."""

    unknown: str
    offsets: Offsets
    weight: Node
    penalty: Node
    written: Node


class PairwiseTerms:
    def __init__(self, objective: Node, points: Axes, sizes: Sizes) -> None:
        self.points, self._sizes = points, sizes
        self.constants: list[Addend] = []
        self.pointwise: list[Node] = []  # each has the axes of the points
        self.pairs: list[Pair] = []
        self._is_pointwise: dict[Node, bool] = {}
        self._add(objective, ops.ONE)

    def is_pointwise(self, node: Node) -> bool:
        """Whether each entry depends on the unknowns at its own point only."""
        if node not in self._is_pointwise:
            op = node.op
            if not node.unknowns or isinstance(op, Unknown):
                known = True
            elif isinstance(op, ops.Reduce):
                known = set(op.axes).isdisjoint(self.points) and self.is_pointwise(node.args[0])
            elif isinstance(op, ops.Entrywise | ops.Stack | ops.Broadcast):
                known = all(map(self.is_pointwise, node.args))
            elif isinstance(op, Sample):
                known = not node.args[0].unknowns and all(map(self.is_pointwise, node.args))
            else:
                known = (expansion := op.expand(node)) is not None and self.is_pointwise(expansion)
            self._is_pointwise[node] = known
        return self._is_pointwise[node]

    def _add(self, root: Node, factor: Node) -> None:
        for addend in addends(root, factor, factor.axes, whole=self.is_pointwise, rewrite=_opened):
            weight, node, others = addend.weight, addend.node, without(addend.node.axes, self.points)
            if not node.unknowns:
                self.constants.append(addend)
            elif self.is_pointwise(node):
                self.pointwise.append(ops.total(ops.mul(weight, node), others).written_at(node.span))
            elif others:
                for k in range(self._sizes[others[0]]):
                    self._add(*(_component(part, others[0], k, node) for part in (node, weight)))
            else:
                self.pairs.append(self._pair(node, weight))

    def _pair(self, term: Node, weight: Node) -> Pair:
        neighbours: set[Offsets] = set()

        def on_labels(node: Node, label: Node) -> Node:
            op = node.op
            if not node.unknowns:
                if node.axes and label is THERE:
                    raise _not_pairwise(term)
                return node
            if isinstance(op, Unknown):
                return label
            if isinstance(op, ops.Entrywise):
                return op(*(on_labels(arg, label) for arg in node.args))
            if isinstance(op, ops.Pick) and op.axes[0] not in self.points:
                index = op.position(self._sizes[op.axes[0]])
                return on_labels(_component(node.args[0], op.axes[0], index, term), label)
            if label is THERE or not isinstance(op, Diff | Shift):
                raise _not_pairwise(term)
            neighbours.add(moved((), op.offsets))
            there = on_labels(node.args[0], THERE)
            if isinstance(op, Diff):
                return DIFFERENCE if there is THERE else ops.sub(there, on_labels(node.args[0], HERE))
            # Only after one step along one axis is the repeated border the point itself.
            if op.border != "repeat" or sum(abs(step) for _, step in op.offsets) > 1:
                raise term.error(f"{node} pairs points at the border with other neighbours than inside; use diff")
            return there

        penalty = on_labels(term, HERE)
        if len(term.unknowns) > 1 or len(neighbours) != 1:
            raise _not_pairwise(term)
        return Pair(min(term.unknowns), neighbours.pop(), weight, penalty, term)


def _opened(node: Node) -> Node | None:
    if isinstance(node.op, ops.Pick):
        return pick_as_sum(node.op, node.args[0])
    return node.op.expand(node) if isinstance(node.op, ops.Where) and not node.args[0].unknowns else None


def reads_labels(penalty: Node) -> bool:
    """Whether a penalty reads more than the difference."""
    return any(node in (HERE, THERE) for node in walk([penalty]))


def _not_pairwise(term: Node) -> ModelError:
    return term.error(
        f"{term} is no pairwise term: with labels(...), a term reads the unknowns at one point, or one difference "
        f"of one unknown, as abs(diff(d, x = 1)) and abs(grad(d)) do; {ELSEWHERE}"
    )


def _component(node: Node, axis: str, index: int, term: Node) -> Node:
    """`node[axis = index]`, with the choice moved inwards until it meets what made the axis."""
    op = node.op
    if axis not in node.axes:
        return node
    if not node.unknowns:
        return ops.pick(node, axis, index)
    if isinstance(op, ops.Stack) and op.axis == axis:
        return node.args[index]
    if isinstance(op, Grad) and node.axes[-1] == axis and op.border in ("repeat", "mirror"):
        return Node(Diff(((op.axes[index], 1),)), node.args, node.args[0].axes, node.span)
    passes = isinstance(op, ops.Entrywise | ops.Stack | ops.Broadcast | ops.Pick | Diff | Shift)
    if not passes and not (isinstance(op, Grad) and node.axes[-1] != axis):
        raise _not_pairwise(term)
    parts = [_component(arg, axis, index, term) for arg in node.args]
    return Node(op, parts, without(node.axes, [axis]), node.span)
