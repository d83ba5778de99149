"""Reads a model as channels with pointwise data terms, and regularisers."""

import math

from proxlang.engines.lifting.model import Channel, LiftedModel
from proxlang.engines.lifting.penalties import Penalty, Recogniser, merged
from proxlang.engines.lifting.pieces import survey
from proxlang.engines.lifting.unrolling import Index, Unroller, channel_name, indices, not_pointwise
from proxlang.errors import InputError
from proxlang.graph import ops
from proxlang.graph.axes import Axes, listed, without
from proxlang.graph.energy import Energy, Variable
from proxlang.graph.evaluate import Evaluator
from proxlang.graph.node import Node, walk
from proxlang.graph.terms import addends
from proxlang.operators.stencil import Stencil
from proxlang.run.settings import LineOptions, lines_by_unknown

DEFAULT_LABELS = ops.const(8)


def _options(energy: Energy, evaluate: Evaluator) -> dict[str, LineOptions]:
    """For each unknown."""
    lines = lines_by_unknown(energy, ["lifting"])
    for variable in energy.variables:
        if variable.name not in lines:
            raise variable.node.error(
                f"lifting takes all unknowns or none; add 'relax {variable.name} by lifting(...)'"
            )
        if variable.domain.kind != "interval":
            raise variable.node.error(f"lifting needs a real unknown: declare {variable.name} in [lo, hi]")
    for constraint in energy.constraints:
        raise constraint.excess.error("lifting takes no constraints; write bounds as the domain [lo, hi]")
    return {name: LineOptions([line], ["labels", "duals", "costs"], evaluate) for name, line in lines.items()}


def _classical(given: LineOptions) -> str | None:
    """How classical lifting gets its costs."""
    duals, costs = given.word("duals", ["linear", "constant"]), given.word("costs", ["pooled", "sampled"])
    if "costs" in given and duals == "linear":
        raise given.error("costs", "costs belongs to classical lifting; add duals = constant")
    return costs if duals == "constant" else None


def _space(energy: Energy, split_axis: str) -> Axes:
    first = energy.variables[0]
    space = tuple(axis for axis in energy.grid if axis in first.axes)
    for variable in energy.variables:
        if not space:
            raise variable.node.error(f"lifting needs an unknown on the grid, but {variable.name} has no grid axis")
        if set(variable.axes) & set(energy.grid) != set(space):
            raise variable.node.error(f"{variable.name} needs the same grid axes as {first.name}: {listed(space)}")
    if split_axis and split_axis not in space:
        raise first.node.error(f"lifting cannot run on MPI: {first.name} lacks {split_axis}, the axis that is split")
    return space


def _range(variable: Variable, index: Index, unroll: Unroller, evaluate: Evaluator) -> tuple[float, float]:
    bounds = [unroll(bound, index) for bound in (variable.domain.low, variable.domain.high)]
    name = channel_name(variable.name, index)
    if not all(map(evaluate.is_finite, bounds)):
        raise variable.node.error(f"lifting needs finite bounds: declare {variable.name} in [lo, hi]")
    low, high = map(evaluate.least, bounds)
    if [low, high] != list(map(evaluate.most, bounds)):
        raise variable.node.error(f"lifting needs the same bounds for {name} at all grid points")
    if not low < high:
        raise InputError(str(variable.node.error(f"lifting needs lo < hi, but {name} is in [{low:g}, {high:g}]")))
    return low, high


def _label_count(given: LineOptions, index: Index, unroll: Unroller, evaluate: Evaluator) -> int:
    labels = given.expression("labels") or DEFAULT_LABELS
    if extra := without(labels.axes, index):
        raise given.error("labels", f"labels can differ between channels only, not along {listed(extra)}")
    count = evaluate.number(unroll(labels, index))
    if not (2 <= count < math.inf and count.is_integer()):
        raise given.error("labels", f"lifting needs a whole number of at least two labels, not {count:g}")
    return int(count)


def _is_data_term(node: Node) -> bool:
    """Its sums stay closed: `w * (a - b)` may forbid values with an infinite w."""
    return isinstance(node.op, ops.Add) and len(node.unknowns) == 1 and not _reaches(node)


def _reaches(node: Node, kinds: tuple[type, ...] = (Stencil, ops.Sum)) -> bool:
    return any(part.unknowns and isinstance(part.op, kinds) for part in walk([node]))


def read(energy: Energy, evaluate: Evaluator) -> LiftedModel:
    options, space = _options(energy, evaluate), _space(energy, evaluate.sizes.slab.axis)
    unroll, recogniser = Unroller(space, evaluate.sizes), Recogniser(space, evaluate)
    constants, costs, penalties = [], dict[str, list[Node]](), list[Penalty]()
    classical, *others = set(map(_classical, options.values()))
    if others:
        raise energy.relaxations[-1].span.error("all lifted unknowns need the same duals and costs")
    for addend in addends(unroll(energy.objective, {}), whole=_is_data_term):
        weight, node = addend.weight, addend.node
        if not node.unknowns:
            constants.append(addend)
        elif _reaches(node, (Stencil,)):
            penalties += recogniser.penalties(node, weight)
        elif _reaches(node):
            raise not_pointwise(node)
        elif len(node.unknowns) > 1:
            first, second = sorted(node.unknowns)[:2]
            raise node.error(f"{node} ties {first} to {second}; lifting needs a data term for each channel on its own")
        else:
            costs.setdefault(min(node.unknowns), []).append(ops.mul(weight, node).written_at(node.span))
    channels = []
    for variable in energy.variables:
        for index in indices(without(variable.axes, space), evaluate.sizes):
            name, (low, high) = channel_name(variable.name, index), _range(variable, index, unroll, evaluate)
            labels, cost = _label_count(options[variable.name], index, unroll, evaluate), ops.add(*costs.get(name, []))
            channels.append(Channel(name, variable, index, low, high, labels, cost, survey(cost, evaluate, low, high)))
    return LiftedModel(energy, evaluate, space, tuple(channels), merged(penalties, space), tuple(constants), classical)
