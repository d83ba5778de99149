"""The convex stand-in for a model: hulls for its discrete domains, straight lines for its concave terms."""

from __future__ import annotations

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any, ClassVar

import numpy as np

from proxlang.errors import InputError
from proxlang.graph import ops
from proxlang.graph.axes import Array, aligned
from proxlang.graph.energy import Energy, Variable
from proxlang.graph.evaluate import Evaluator
from proxlang.graph.node import Node, Op, Unknown
from proxlang.outer.entropy.concave import Concave, NegativeBinaryEntropy, summed
from proxlang.outer.entropy.perimeter import with_flows
from proxlang.split.affine import times
from proxlang.split.saddle import Saddle

OFFSET = Node(ops.Input("#offset"), [], ())
STEP = 1e-3  # half the length of a chord that stands in for a tangent, relative to the argument's size
Interval = tuple[Node, Node]
_WHOLE_LINE = ops.neg(ops.INF), ops.INF


@dataclass(frozen=True)
class Linearised(Op):
    """Its affine argument. The splitter leaves it whole, so its weight stays one array that a kernel can rewrite."""

    linear: ClassVar[bool] = True
    index: int

    def expand(self, node: Node) -> Node:
        return node.args[0]

    def format(self, args: Sequence[str]) -> str:
        return args[0]


def slope_name(index: int) -> str:
    return f"#slope{index + 1}"


def slope_node(index: int, term: Concave) -> Node:
    return Node(ops.Input(slope_name(index)), [], term.node.axes)


def _hull(variable: Variable) -> Variable:
    kind = {"binary": "interval", "onehot": "simplex"}.get(variable.domain.kind)
    return replace(variable, domain=replace(variable.domain, kind=kind)) if kind else variable  # type: ignore[arg-type]


def surrogate(energy: Energy, convex: Sequence[Node], concave: Sequence[Concave], evaluate: Evaluator) -> Energy:
    lines = []
    for index, term in enumerate(concave):
        argument = ops.broadcast(term.argument, term.node.axes)
        argument = Node(Linearised(index), [argument], argument.axes) if argument.affine else argument
        lines.append(summed(argument, slope_node(index, term)))
    objective = ops.add(*convex, *lines, *([OFFSET] if lines else [])).written_at(energy.objective.span)
    variables = tuple(map(_hull, energy.variables))
    return with_flows(replace(energy, variables=variables, objective=objective, relaxations=()), evaluate.sizes)


def _interval(node: Node, boxes: Mapping[str, Interval]) -> Interval:
    """Data below and above an affine node."""
    if not node.unknowns:
        return node, node
    if isinstance(node.op, Unknown):
        return boxes[node.op.name]
    parts = [_interval(arg, boxes) for arg in node.args]
    lows, highs = [low for low, _ in parts], [high for _, high in parts]
    if isinstance(node.op, ops.Add | ops.Broadcast):
        return ops.add(*lows), ops.add(*highs)
    if isinstance(node.op, ops.Neg):
        return ops.neg(highs[0]), ops.neg(lows[0])
    if isinstance(node.op, ops.Mul | ops.Div):
        ends = [ops.folded(node.op, *end) for end in (lows, highs)]
        return ops.folded(ops.MIN, *ends), ops.folded(ops.MAX, *ends)
    if isinstance(node.op, ops.Sum):
        return ops.total(lows[0], node.op.axes), ops.total(highs[0], node.op.axes)
    if isinstance(node.op, ops.Pick):
        low, high = (node.op(end) if node.op.axes[0] in end.axes else end for end in parts[0])
        return low, high
    return _WHOLE_LINE


def _chord(term: Concave, low: Node, high: Node) -> tuple[Node, Node]:
    """The slope of the line through the term's values at two points, and the sum of its values at zero."""
    rise = ops.sub(term.at(high), term.at(low))
    slope = ops.where(ops.compare(high, ">", low), ops.div(rise, ops.sub(high, low)), ops.ZERO)
    return slope, ops.total(ops.sub(term.at(low), times(slope, low)), term.node.axes)


class Lines:
    """The lines with which the first convex problem is posed.

    A concave term lies above its chord, and meets it at both ends. If every argument has a finite range, that problem
    therefore bounds the energy from below. The chord of entropy is zero: that is the plain relaxation.
    """

    def __init__(self, energy: Energy, concave: Sequence[Concave], saddle: Saddle, evaluate: Evaluator) -> None:
        boxes = {primal.variable.name: (primal.low, primal.high) for primal in saddle.primals}
        boxes |= {v.name: (ops.ZERO, ops.ONE) for v in energy.variables if v.domain.axis}
        self._terms, self._evaluate = concave, evaluate
        self._ranges = [_interval(t.argument, boxes) if t.argument.affine else (ops.ZERO, ops.INF) for t in concave]
        self._chords: dict[int, tuple[Node, Node]] = {}
        for index, (term, (low, high)) in enumerate(zip(concave, self._ranges, strict=True)):
            self._check_domain(term, low)
            if isinstance(term.f, NegativeBinaryEntropy):
                low, high = ops.ZERO, ops.ONE  # tighter bounds, such as fixed pixels, would only cost memory
            chord = _chord(term, low, high)
            if all(map(evaluate.is_finite, (low, high, *chord))):
                self._chords[index] = chord

    def _check_domain(self, term: Concave, low: Node) -> None:
        if term.f.describe().half_line and not self._evaluate.least(low) >= 0:
            message = f"it is concave only where {term.argument} is at least 0, and no bounds ensure that"
            raise InputError(str(term.node.error(f"{term.node}: {message}")))

    @property
    def bound_from_below(self) -> bool:
        return len(self._chords) == len(self._terms)

    def inputs(self, start: Mapping[str, Array]) -> dict[str, Any]:
        """The slopes and the offset. A term without a chord gets a line near `start`."""
        inputs: dict[str, Any] = {"#offset": np.array(0.0)}
        for index, term in enumerate(self._terms):
            evaluate, line = self._evaluate, self._chords.get(index)
            if line is None:
                ends = self._ends_near(term, self._ranges[index], evaluate.having(start))
                evaluate = evaluate.having(dict(zip(("#low", "#high"), ends, strict=True)))
                line = _chord(term, *(Node(ops.Input(name), [], term.argument.axes) for name in ("#low", "#high")))
            slope = np.asarray(aligned(evaluate(line[0]), line[0].axes, term.node.axes))
            slope = slope if slope.any() else np.zeros(slope.shape, np.float32)
            inputs[slope_name(index)] = np.broadcast_to(slope, evaluate.sizes.shape(term.node.axes))
            inputs["#offset"] = np.array(inputs["#offset"] + evaluate.number(line[1]))
        return inputs

    def _ends_near(self, term: Concave, limits: Interval, at_start: Evaluator) -> tuple[Array, Array]:
        """A penalty is steepest at the low end of its range, where a tangent would hold the unknown for good.

        So the line is taken at one typical distance from there, the same for all entries.
        """
        axes, sizes = term.argument.axes, at_start.sizes
        value = np.asarray(at_start(term.argument), np.float64)
        low, high = (aligned(at_start(end), end.axes, axes) for end in limits)
        if at_start.is_finite(limits[0]):
            total = sizes.slab.among(axes).sum(sizes.slab.owned(value - low, axes).sum())
            value = np.minimum(low + (total / math.prod(sizes.whole(axes)) or 1.0), (low + high) / 2) + 0 * value
            return value - STEP * (value - low), value + STEP * (value - low)
        step = STEP * (at_start.team.max(np.abs(value).max()) or 1.0)
        return np.maximum(value - step, low), np.minimum(value + step, high)


def placeholders(concave: Sequence[Concave], evaluate: Evaluator) -> dict[str, Any]:
    """Slopes that are good enough to check and to survey the surrogate."""
    ones = {
        slope_name(k): np.broadcast_to(np.float32(1), evaluate.sizes.shape(t.node.axes)) for k, t in enumerate(concave)
    }
    return {**ones, "#offset": np.array(0.0)}
