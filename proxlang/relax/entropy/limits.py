"""What the constraints demand of one discrete unknown: fixed entries, volumes, and other weighted sums."""

from __future__ import annotations

import math
from dataclasses import dataclass

import numpy as np

from proxlang.errors import InputError
from proxlang.graph import ops
from proxlang.graph.axes import Array, Axes, aligned, shown, without
from proxlang.graph.energy import Constraint, Energy, Variable
from proxlang.graph.evaluate import Evaluator
from proxlang.graph.node import Node, Unknown
from proxlang.operators.summation import pick_as_sum
from proxlang.split.affine import offset, pointwise

WHOLE = 1e-9  # a product such as 0.3 * 100 is this close to the whole number meant, relatively


@dataclass(frozen=True)
class WeightedSum:
    """A constraint whose excess is the sum of `weight * unknown` over `summed`, plus data."""

    constraint: Constraint
    weight: Node
    summed: Axes


@dataclass(frozen=True)
class Volume:
    """For each entry along `kept`, between `least` and `most` of the entries in `counted` are ones.

    `least` and `most` have a dimension for each of `kept`; `counted` broadcasts to the unknown.
    """

    kept: Axes
    counted: Array
    least: Array
    most: Array


def _as_weighted_sum(node: Node) -> tuple[Node, frozenset[str]] | None:
    if isinstance(node.op, Unknown):
        return ops.ONE, frozenset()
    if isinstance(node.op, ops.Pick):
        return _as_weighted_sum(pick_as_sum(node.op, node.args[0]))
    if not isinstance(node.op, ops.Add | ops.Broadcast | ops.Sum | ops.Neg | ops.Mul | ops.Div):
        return None
    product = isinstance(node.op, ops.Neg | ops.Mul | ops.Div)
    data, operands = ops.factors(node) if product else (ops.ONE, tuple(arg for arg in node.args if arg.unknowns))
    parts = [part for operand in operands if (part := _as_weighted_sum(operand))]
    if len(parts) < len(operands) or len({summed for _, summed in parts}) > 1 or parts[0][1] & set(node.axes):
        return None
    summed = parts[0][1].union(node.op.axes if isinstance(node.op, ops.Sum) else ())
    return ops.mul(data, ops.add(*(weight for weight, _ in parts))), summed


def _place(axes: Axes, position: tuple[int, ...]) -> str:
    return " at " + ", ".join(f"{shown(axis)} = {k}" for axis, k in zip(axes, position, strict=True)) if axes else ""


class Limits:
    """Raises for a volume that no discrete point has."""

    def __init__(self, variable: Variable, energy: Energy, evaluate: Evaluator) -> None:
        self.variable, self._evaluate = variable, evaluate
        self.shape = evaluate.sizes.shape(variable.axes)
        self.never_zero, self.never_one = np.array(False), np.array(False)
        self.sums: list[WeightedSum] = []
        self.volume: Volume | None = None
        self.only_volume = True  # whether `volume` stands for all of `sums`
        for constraint in energy.constraints:
            if constraint.excess.affine and constraint.excess.unknowns == {variable.name}:
                self._add(constraint)
        self._check_partition()

    def _add(self, constraint: Constraint) -> None:
        axes = self.variable.axes
        if form := pointwise(constraint.excess):
            self.never_zero = self.never_zero | self._broken(constraint, form.shift)
            self.never_one = self.never_one | self._broken(constraint, ops.add(form.scale, form.shift))
        elif found := _as_weighted_sum(constraint.excess):
            weight = ops.total(found[0], sorted(without(found[1], axes)))
            self.sums.append(WeightedSum(constraint, weight, tuple(axis for axis in axes if axis in found[1])))
            self._merge(self._as_volume(self.sums[-1]))

    def _broken(self, constraint: Constraint, excess: Node) -> Array:
        worst = ops.largest(
            ops.ABS(excess) if constraint.equality else excess, without(excess.axes, self.variable.axes)
        )
        return aligned(self._evaluate(worst) > WHOLE, worst.axes, self.variable.axes)

    def _merge(self, new: Volume | None) -> None:
        old = self.volume
        if new and old is None:
            self.volume = new
        elif new and old and new.kept == old.kept and np.all(new.counted == old.counted):
            self.volume = Volume(
                old.kept, old.counted, np.maximum(old.least, new.least), np.minimum(old.most, new.most)
            )
        else:
            self.only_volume = False

    def _as_volume(self, form: WeightedSum) -> Volume | None:
        axes, excess, label = self.variable.axes, form.constraint.excess, self.variable.domain.axis
        kept, evaluate = without(axes, form.summed), self._evaluate
        if set(excess.axes) != set(kept):
            return None
        over, shape = tuple(map(axes.index, form.summed)), evaluate.sizes.shape(kept)
        weight = aligned(evaluate(form.weight), form.weight.axes, axes)
        counted = weight != 0
        top = weight.max(axis=over, keepdims=True)
        unit = np.where(top > 0, top, weight.min(axis=over, keepdims=True))
        if not np.all(~counted | (weight == unit)) or not unit.all():
            return None
        unit = np.broadcast_to(unit.squeeze(over), shape)
        wanted = -aligned(evaluate(offset(excess)), offset(excess).axes, kept) / unit + 0.0
        wanted = np.where(np.abs(wanted - np.rint(wanted)) <= WHOLE * np.abs(wanted), np.rint(wanted), wanted)
        room = np.broadcast_to(counted, self.shape).sum(axis=over)
        caps, floors = (form.constraint.equality | (sign * unit > 0) for sign in (1, -1))
        least = np.where(floors, np.maximum(np.ceil(wanted), 0), 0)
        most = np.where(caps, np.minimum(np.floor(wanted), room), room)
        if not np.all(least <= most):
            position = tuple(map(int, np.argwhere(~(least <= most))[0]))
            allowed = f"{'a whole number ' * form.constraint.equality}from 0 to {room[position]}"
            message = f"the volume of {self.variable.name} must be {allowed}, not {wanted[position]:.10g}"
            raise InputError(str(excess.written_at(form.constraint.span).error(message + _place(kept, position))))
        volume = Volume(kept, counted, least.astype(np.int64), most.astype(np.int64))
        return self._by_label(volume) if label else volume

    def _by_label(self, volume: Volume) -> Volume | None:
        """The volume with limits for each label, if it counts whole labels."""
        axes, label = self.variable.axes, self.variable.domain.axis
        if label in volume.kept:
            return volume if volume.counted.all() else None
        labels = np.flatnonzero(volume.counted)
        if volume.counted.size != volume.counted.shape[axes.index(label)] or len(labels) != 1:
            return None
        kept = tuple(axis for axis in axes if axis in (*volume.kept, label))
        chosen = aligned(volume.counted.ravel(), (label,), kept)
        least, most = (aligned(limit, volume.kept, kept) for limit in (volume.least, volume.most))
        return Volume(kept, np.array(True), np.where(chosen, least, 0), np.where(chosen, most, self._points(kept)))

    def _points(self, kept: Axes) -> int:
        return math.prod(self._evaluate.sizes.shape(without(self.variable.axes, kept)))

    def _check_partition(self) -> None:
        volume, name, label = self.volume, self.variable.name, self.variable.domain.axis
        if volume is None:
            return
        blame = self.sums[0].constraint.excess.written_at(self.sums[0].constraint.span)
        if np.any(volume.least > volume.most):
            position = tuple(map(int, np.argwhere(volume.least > volume.most)[0]))
            between = f"at least {volume.least[position]} and at most {volume.most[position]}"
            raise InputError(str(blame.error(f"the volume of {name} must be {between}{_place(volume.kept, position)}")))
        if label:
            least, most = (limit.sum(axis=volume.kept.index(label)) for limit in (volume.least, volume.most))
            points = self._points(volume.kept)
            if least.max() > points or most.min() < points:
                total = least.max() if least.max() > points else most.min()
                message = f"the volumes of the labels of {name} must add up to {points}, not {total}"
                raise InputError(str(blame.error(message)))

    @property
    def contradiction(self) -> str:
        """Where constraints on single entries leave no discrete value, though they may leave a relaxed one."""
        axes, label = self.variable.axes, self.variable.domain.axis
        if not (self.never_zero.any() or self.never_one.any()):
            return ""
        never_zero, never_one = (np.broadcast_to(never, self.shape) for never in (self.never_zero, self.never_one))
        broken = never_zero & never_one
        if label:
            along, axes = axes.index(label), without(axes, [label])
            broken = broken.any(axis=along) | never_one.all(axis=along) | (never_zero.sum(axis=along) > 1)
        if not broken.any():
            return ""
        place = _place(axes, tuple(map(int, np.argwhere(broken)[0])))
        return f"the constraints leave {self.variable.name} {'no label' if label else 'neither 0 nor 1'}{place}"

    def preference(self, soft: Array) -> Array:
        """The relaxed values, with entries that have no choice moved far beyond all others."""
        if not (self.never_zero.any() or self.never_one.any()):
            return soft
        return soft + np.float32(8) * self.never_zero - np.float32(8) * self.never_one
