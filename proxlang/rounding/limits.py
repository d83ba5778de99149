"""What the constraints demand of one discrete unknown: fixed entries, volumes, and other weighted sums."""

from __future__ import annotations

import math
from dataclasses import dataclass

import numpy as np

from proxlang.errors import InputError
from proxlang.graph import ops
from proxlang.graph.axes import Array, Axes, aligned, without
from proxlang.graph.energy import Constraint, Energy, Variable
from proxlang.graph.evaluate import Evaluator
from proxlang.graph.node import Node, Unknown
from proxlang.operators.summation import pick_as_sum
from proxlang.split.affine import offset, pointwise

WHOLE = 1e-9  # a product such as 0.3 * 100 is this close to the whole number meant, relatively
FAR = np.float32(8)  # beyond any relaxed value, also with a label's price added


@dataclass(frozen=True)
class WeightedSum:
    """A constraint whose excess is the sum of `weight * unknown` over `summed`, plus data."""

    constraint: Constraint
    weight: Node
    summed: Axes


@dataclass(frozen=True)
class Volume:
    """For each entry along `kept`, between `least` and `most` of the entries in `counted` are ones.

    `least` and `most` have a dimension for each of `kept`. `counted` broadcasts to the unknown; None stands for all.
    """

    kept: Axes
    counted: Array | None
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


class Limits:
    """Raises for a volume that no discrete point has."""

    def __init__(self, variable: Variable, energy: Energy, evaluate: Evaluator) -> None:
        self.variable, self._evaluate, self._sizes, self._team = variable, evaluate, evaluate.sizes, evaluate.team
        self.shape, self.slab = evaluate.sizes.shape(variable.axes), evaluate.sizes.slab
        # Ties go to the first entries in this order. The axis that ranks split leads, so their order is the same.
        self.order = tuple(sorted(variable.axes, key=lambda axis: axis not in energy.grid[:1]))
        self.never_zero, self.never_one = np.array(False), np.array(False)
        self.sums: list[WeightedSum] = []
        self.volume: Volume | None = None
        self.only_volume = True  # whether `volume` stands for all of `sums`
        if self.slab.axis and variable.domain.axis == self.slab.axis:
            raise variable.node.error(f"{variable.name} cannot run on MPI: its labels lie along the axis that is split")
        own = [constraint for constraint in energy.constraints if variable.name in constraint.excess.unknowns]
        known = [c.excess.affine and len(c.excess.unknowns) == 1 and self._add(c) for c in own]
        self.is_simple = all(known) and self.only_volume  # whether the nearest rounding is made to meet them all
        self._check_partition()
        volume = self.volume
        is_settled = volume is not None and volume.counted is None and self._team.all(volume.least == volume.most)
        self.has_free_threshold = not variable.domain.axis and not is_settled

    def count(self, ones: Array) -> int:
        axes = self.variable.axes
        return int(self.slab.among(axes).sum(np.count_nonzero(self.slab.owned(ones, axes))))

    def _add(self, constraint: Constraint) -> bool:
        """Returns whether it is of a form that is known here."""
        axes = self.variable.axes
        if form := pointwise(constraint.excess):
            self.never_zero = self.never_zero | self._broken(constraint, form.shift, form.scale)
            self.never_one = self.never_one | self._broken(constraint, ops.add(form.scale, form.shift), form.scale)
        elif found := _as_weighted_sum(constraint.excess):
            weight = ops.total(found[0], sorted(without(found[1], axes)))
            self.sums.append(WeightedSum(constraint, weight, tuple(axis for axis in axes if axis in found[1])))
            self._merge(self._as_volume(self.sums[-1]))
            if self.slab.axis and not self.only_volume:
                written = constraint.excess.written_at(constraint.span)
                raise written.error(
                    f"{written} cannot run on MPI: rounding there meets one volume, and no moment or second sum"
                )
        return bool(form or found)

    def _broken(self, constraint: Constraint, excess: Node, scale: Node) -> Array:
        slack = ops.mul(ops.const(WHOLE), ops.ABS(scale))
        excess = ops.sub(ops.ABS(excess) if constraint.equality else excess, slack)
        worst = ops.largest(excess, without(excess.axes, self.variable.axes))
        return aligned(self._evaluate(worst) > 0, worst.axes, self.variable.axes)

    def _merge(self, new: Volume | None) -> None:
        old = self.volume
        if new and old is None:
            self.volume = new
        elif new and old and new.kept == old.kept and self._count_alike(new, old):
            self.volume = Volume(
                old.kept, old.counted, np.maximum(old.least, new.least), np.minimum(old.most, new.most)
            )
        else:
            self.only_volume = False

    def _count_alike(self, a: Volume, b: Volume) -> bool:
        if a.counted is None or b.counted is None:
            return a.counted is b.counted
        return self._team.all(a.counted == b.counted)

    def _as_volume(self, form: WeightedSum) -> Volume | None:
        axes, excess, label = self.variable.axes, form.constraint.excess, self.variable.domain.axis
        kept, evaluate, sharing = without(axes, form.summed), self._evaluate, self.slab.among(form.summed)
        if set(excess.axes) != set(kept):
            return None
        over, shape = tuple(map(axes.index, form.summed)), evaluate.sizes.shape(kept)
        weight = aligned(evaluate(form.weight), form.weight.axes, axes)
        counted = weight != 0
        top, bottom = sharing.max(weight.max(over, keepdims=True)), sharing.min(weight.min(over, keepdims=True))
        unit = np.where(top > 0, top, bottom)
        if not self._team.all([np.all(~counted | (weight == unit)), unit.all()]):
            return None
        unit = np.broadcast_to(unit.squeeze(over), shape)
        wanted = -aligned(evaluate(offset(excess)), offset(excess).axes, kept) / unit + 0.0
        wanted = np.where(np.isclose(np.rint(wanted), wanted, rtol=WHOLE, atol=0), np.rint(wanted), wanted)
        everywhere = np.broadcast_to(counted, self.shape)
        capacity = sharing.sum((self.slab.owned(everywhere, axes) if sharing.ranks > 1 else everywhere).sum(axis=over))
        caps, floors = (form.constraint.equality | (sign * unit > 0) for sign in (1, -1))
        least = np.where(floors, np.maximum(np.ceil(wanted), 0), 0)
        most = np.where(caps, np.minimum(np.floor(wanted), capacity), capacity)
        if not np.all(least <= most):
            position = tuple(map(int, np.argwhere(~(least <= most))[0]))
            allowed = f"{'a whole number ' * form.constraint.equality}from 0 to {capacity[position]:.0f}"
            message = f"the volume of {self.variable.name} must be {allowed}, not {wanted[position]:.10g}"
            message += self._sizes.place(kept, position)
            raise InputError(str(excess.written_at(form.constraint.span).error(message)))
        volume = Volume(kept, None if self._team.all(counted) else counted, least.astype(int), most.astype(int))
        return self._by_label(volume, counted) if label else volume

    def _by_label(self, volume: Volume, counted: Array) -> Volume | None:
        """The volume with limits for each label, if it counts whole labels."""
        axes, label = self.variable.axes, self.variable.domain.axis
        if label in volume.kept:
            return volume if volume.counted is None else None
        others = tuple(map(axes.index, without(axes, [label])))
        labels = self._team.max(counted.any(axis=others)) > 0
        is_one_label = labels.sum() == 1 and len(labels) == self._sizes[label]
        if not (is_one_label and self._team.all(counted.all(axis=others) == labels)):
            return None
        kept = tuple(axis for axis in axes if axis in (*volume.kept, label))
        chosen = aligned(labels, (label,), kept)
        least, most = (aligned(limit, volume.kept, kept) for limit in (volume.least, volume.most))
        return Volume(kept, None, np.where(chosen, least, 0), np.where(chosen, most, self._points(kept)))

    def _points(self, kept: Axes) -> int:
        return math.prod(self._sizes.whole(without(self.variable.axes, kept)))

    def _check_partition(self) -> None:
        volume, name, label = self.volume, self.variable.name, self.variable.domain.axis
        if volume is None:
            return
        blame = self.sums[0].constraint.excess.written_at(self.sums[0].constraint.span)
        if np.any(volume.least > volume.most):
            position = tuple(map(int, np.argwhere(volume.least > volume.most)[0]))
            between = f"at least {volume.least[position]} and at most {volume.most[position]}"
            place = self._sizes.place(volume.kept, position)
            raise InputError(str(blame.error(f"the volume of {name} must be {between}{place}")))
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
        if not self._team.any([self.never_zero.any(), self.never_one.any()]):
            return ""
        never_zero, never_one = (np.broadcast_to(never, self.shape) for never in (self.never_zero, self.never_one))
        broken = never_zero & never_one
        if label:
            along, axes = axes.index(label), without(axes, [label])
            broken = broken.any(axis=along) | never_one.all(axis=along) | (never_zero.sum(axis=along) > 1)
        place = self._team.first(self._sizes.place(axes, np.argwhere(broken)[0]) if broken.any() else None)
        what = "no label" if label else "neither 0 nor 1"
        return "" if place is None else f"the constraints leave {self.variable.name} {what}{place}"

    def preference(self, soft: Array) -> Array:
        """The relaxed values, with entries that have no choice moved far beyond all others."""
        if not (self.never_zero.any() or self.never_one.any()):
            return soft
        return np.asarray(soft + FAR * self.never_zero - FAR * self.never_one)
