"""Reads a model as channels with pointwise data terms, and regularisers."""

from __future__ import annotations

import math
from collections.abc import Iterator, Mapping
from dataclasses import dataclass

import numpy as np

from proxlang.engines.lifting.penalties import Penalty, Recogniser, merged
from proxlang.engines.lifting.pieces import Pieces, survey
from proxlang.engines.lifting.unrolling import Index, Unroller, channel_name, indices, not_pointwise
from proxlang.errors import InputError, suggestion
from proxlang.graph import ops
from proxlang.graph.axes import Array, Axes, aligned, listed, without
from proxlang.graph.energy import Energy, Relaxation, Variable
from proxlang.graph.evaluate import Evaluator
from proxlang.graph.node import Node, walk
from proxlang.graph.slab import Slab, Team
from proxlang.operators.stencil import Stencil
from proxlang.split.terms import peel

DEFAULT_LABELS = 8
WORDS = {"duals": ("linear", "constant"), "costs": ("pooled", "sampled")}


@dataclass(frozen=True)
class Channel:
    """One number at each grid point."""

    name: str
    variable: Variable
    index: Index
    low: float
    high: float
    labels: int
    cost: Node
    pieces: Pieces

    @property
    def intervals(self) -> int:
        return self.labels - 1

    @property
    def spacing(self) -> float:
        return (self.high - self.low) / self.intervals


@dataclass(frozen=True)
class Model:
    energy: Energy
    evaluate: Evaluator
    space: Axes
    channels: tuple[Channel, ...]
    penalties: tuple[Penalty, ...]
    constant: Node
    classical: str | None  # with piecewise-constant duals: how the labels get their costs

    @property
    def shape(self) -> tuple[int, ...]:
        """Of the part of the grid that this process holds."""
        return self.evaluate.sizes.shape(self.space)

    @property
    def slab(self) -> Slab:
        return self.evaluate.sizes.slab

    @property
    def team(self) -> Team:
        return self.evaluate.team

    def owned(self, array: Array) -> Array:
        """An array that broadcasts against the grid, at the points that this process owns."""
        return self.slab.owned(np.broadcast_to(array, self.shape), self.space)

    @property
    def monotone(self) -> bool:
        """Whether the lifted problem has the short form: linear costs, and only the order of its layers to keep."""
        return bool(self.classical) and not any(penalty.curved for penalty in self.penalties)

    @property
    def averaged(self) -> bool:
        """Whether to restart from means of the iterates. Under total variation, sublabel iterates circle slowly round
        the solution; elsewhere a mean was found to lag behind them."""
        return not self.classical and all(penalty.kind == "total variation" for penalty in self.penalties)

    @property
    def has_potts(self) -> bool:
        return any(penalty.kind == "Potts" for penalty in self.penalties)

    def number(self, name: str) -> int:
        return [channel.name for channel in self.channels].index(name)

    def on_grid(self, node: Node) -> Array:
        """Data, as an array that broadcasts against the grid."""
        return aligned(np.asarray(self.evaluate(node)), node.axes, self.space)

    def _part(self, channel: Channel, array: Array) -> Array:
        part = array[tuple(channel.index.get(axis, slice(None)) for axis in channel.variable.axes)]
        return aligned(part, without(channel.variable.axes, channel.index), self.space)

    def split(self, values: Mapping[str, Array]) -> list[Array | None]:
        """Each channel's part of the unknowns that are given."""
        return [self._part(c, values[c.variable.name]) if c.variable.name in values else None for c in self.channels]

    def join(self, parts: list[Array]) -> dict[str, Array]:
        values = {v.name: np.empty(self.evaluate.sizes.shape(v.axes), parts[0].dtype) for v in self.energy.variables}
        for channel, part in zip(self.channels, parts, strict=True):
            self._part(channel, values[channel.variable.name])[...] = part
        return values

    def written(self, parts: list[Array]) -> float:
        """The energy as the user wrote it."""
        return self.evaluate.having(self.join(parts)).number(self.energy.objective)

    def why_no_bound(self) -> str | None:
        """Why a bound on the lifted problem may exceed the least energy as written."""
        if self.classical:
            return "piecewise-constant duals see the data term at the labels only"
        for channel in self.channels:
            if not channel.pieces.exact:
                return f"the data term of {channel.name} is sampled, and may dip between the samples"
        for penalty in self.penalties:
            two_labels = all(self.channels[self.number(name)].labels == 2 for name in penalty.channels)
            isotropic = sum(length > 1 for length in self.evaluate.sizes.whole(penalty.axes)) > 1
            if penalty.curved and not two_labels:
                return f"{penalty.kind} with more than two labels prices a small step across a label as a jump"
            if isotropic and not (two_labels and penalty.nu is None):
                return f"isotropic {penalty.kind} is lifted to another discretisation than the one written"
        return None


def _options(line: Relaxation) -> tuple[Node, str | None]:
    """The label count, and how classical lifting gets its costs."""
    given = dict(line.options)
    for key, value in given.items():
        if key != "labels" and key not in WORDS:
            hint = suggestion(key, ["labels", *WORDS]) or "; its options are labels, duals and costs"
            raise line.span.error(f"lifting has no option '{key}'{hint}")
        if key in WORDS and value not in WORDS[key]:
            raise line.span.error(f"{key} is {' or '.join(WORDS[key])}, not {value}")
    labels = given.get("labels", ops.const(DEFAULT_LABELS))
    if isinstance(labels, str):
        raise line.span.error(f"labels must be a number, but '{labels}' is not defined")
    if "costs" in given and given.get("duals") != "constant":
        raise line.span.error("costs belongs to classical lifting; add duals = constant")
    return labels, str(given.get("costs", "pooled")) if given.get("duals") == "constant" else None


def _lines(energy: Energy) -> dict[str, Relaxation]:
    lines: dict[str, Relaxation] = {}
    for line in energy.relaxations:
        if line.strategy != "lifting":
            raise line.span.error(f"{line.strategy} cannot be combined with lifting in one model")
        if _options(line)[1] != _options(energy.relaxations[0])[1]:
            raise line.span.error("all lifted unknowns need the same duals and costs")
        for name in line.unknowns:
            if name in lines:
                raise line.span.error(f"{name} is relaxed twice")
            lines[name] = line
    for variable in energy.variables:
        if variable.name not in lines:
            raise variable.node.error(
                f"lifting takes all unknowns or none; add 'relax {variable.name} by lifting(...)'"
            )
        if variable.domain.kind != "interval":
            raise variable.node.error(f"lifting needs a real unknown: declare {variable.name} in [lo, hi]")
    for constraint in energy.constraints:
        raise constraint.excess.error("lifting takes no constraints; write bounds as the domain [lo, hi]")
    return lines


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


def _label_count(line: Relaxation, index: Index, unroll: Unroller, evaluate: Evaluator) -> int:
    labels = _options(line)[0]
    if extra := without(labels.axes, index):
        raise line.span.error(f"labels can differ between channels only, not along {listed(extra)}")
    count = evaluate.number(unroll(labels, index))
    if not (2 <= count < math.inf and count.is_integer()):
        raise InputError(str(line.span.error(f"lifting needs a whole number of at least two labels, not {count:g}")))
    return int(count)


def _addends(node: Node, weight: Node, summed: Axes) -> Iterator[tuple[Node, Node]]:
    """The sum of `weight * node` over `summed`, as weighted parts. Parts without unknowns come summed."""
    weight = ops.total(weight, without(summed, node.axes))
    data, core = peel(node) if node.unknowns else (ops.ONE, node)
    if not node.unknowns:
        yield ops.ONE, ops.total(ops.mul(weight, node), node.axes)
    elif isinstance(node.op, ops.Sum):
        yield from _addends(node.args[0], weight, node.args[0].axes)
    elif core != node:
        yield from _addends(core, ops.mul(weight, data), node.axes)
    elif isinstance(node.op, ops.Add) and (len(node.unknowns) > 1 or _reaches(node)):
        for arg in node.args:
            yield from _addends(arg, weight, node.axes)
    else:
        yield weight, node


def _reaches(node: Node, kinds: tuple[type, ...] = (Stencil, ops.Sum)) -> bool:
    return any(part.unknowns and isinstance(part.op, kinds) for part in walk([node]))


def read(energy: Energy, evaluate: Evaluator) -> Model:
    lines, space = _lines(energy), _space(energy, evaluate.sizes.slab.axis)
    unroll, recogniser = Unroller(space, evaluate.sizes), Recogniser(space, evaluate)
    constants, costs, penalties = [], dict[str, list[Node]](), list[Penalty]()
    for weight, node in _addends(unroll(energy.objective, {}), ops.ONE, ()):
        if not node.unknowns:
            constants.append(node)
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
            labels, cost = _label_count(lines[variable.name], index, unroll, evaluate), ops.add(*costs.get(name, []))
            channels.append(Channel(name, variable, index, low, high, labels, cost, survey(cost, evaluate, low, high)))
    classical = _options(energy.relaxations[0])[1]
    return Model(energy, evaluate, space, tuple(channels), merged(penalties, space), ops.add(*constants), classical)
