"""Fits the user's values to a model's inputs: sizes, defaults, and numbers that are not finite."""

from __future__ import annotations

import math
from collections.abc import Callable, Mapping
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np

from proxlang import io
from proxlang.errors import InputError, suggestion
from proxlang.finite import with_finite_data
from proxlang.graph import ops
from proxlang.graph.axes import (
    PART,
    Array,
    Axes,
    Sizes,
    aligned,
    fixed_size,
    from_parts,
    listed,
    shown,
    without,
)
from proxlang.graph.energy import Declaration, Energy
from proxlang.graph.evaluate import MAX_ENTRIES, Evaluator
from proxlang.graph.node import Node, walk
from proxlang.graph.slab import Slab, Team
from proxlang.io.lineage import Lineage
from proxlang.meaning.inputs import Inputs
from proxlang.meaning.results import lineage
from proxlang.mpi.agreement import require_same_inputs
from proxlang.mpi.convolution import across_slabs
from proxlang.mpi.evaluate import SlabEvaluator
from proxlang.mpi.halo import choose_slab
from proxlang.operators.checks import check_operators
from proxlang.operators.matrix import as_matrix, implied_sizes, with_matrix_products
from proxlang.operators.separable import with_separated_kernels
from proxlang.pipeline import choose_strategy

PLACEHOLDER_GRID, PLACEHOLDER_CHANNELS = 24, 3
_ARRAY = np.empty(0)


@dataclass(frozen=True)
class Binding:
    energy: Energy  # with sparse matrices and operators in place, and the holes in its data filled
    unseparated: Energy  # the same, before any kernel was split into one for each axis
    evaluate: Evaluator
    dropped: frozenset[str]  # axes that a grey picture lacked, and results lack too
    origins: Mapping[str, io.Origin]
    guessed: frozenset[str]  # inputs that were filled with placeholders
    _declared: Energy
    _given: Mapping[str, Any]  # as `evaluate` has them, but with one number still one number

    def with_values(self, values: Mapping[str, Any]) -> Binding:
        """With these numbers, or arrays that are scaled and on their declared axes, in place. Nothing is read again."""
        given = {
            **self._given,
            **{name: np.asarray(value, None if np.ndim(value) else float) for name, value in values.items()},
        }
        return replace(_Binder(self._declared, given, Team()).bind(), dropped=self.dropped, origins=self.origins)

    def on_slabs(self, team: Team) -> Binding:
        """The same inputs, of which each member of the team keeps only its slab."""
        axis, axes = _split_axis(self._declared, team), {d.name: d.axes for d in self._declared.inputs}
        split = {
            name: value for name, value in self._given.items() if axis in axes[name] and _is_full(value, axes[name])
        }

        def cut(slab: Slab) -> dict[str, Array]:
            return {name: np.array(slab.rows(value, axes[name], slab.held)) for name, value in split.items()}

        binding = _Binder(
            self._declared, self._given, team, _Pending({n: v.shape for n, v in split.items()}, cut)
        ).bind()
        return replace(binding, dropped=self.dropped, origins=self.origins)

    def lineage(self, result: str) -> Lineage:
        return lineage(self._declared, self.evaluate, self.origins, result)

    def as_bound(self, name: str, array: Array) -> Array:
        """An array on the input's declared axes, laid out as the input was given. For one number, it is the sum."""
        array = from_parts(array, next(d.axes for d in self._declared.inputs if d.name == name))
        return self.origins[name].as_stored(array) if name in self.origins else array


@dataclass(frozen=True)
class _Pending:
    """The inputs on the axis that is split. They are read once the slab is known."""

    shapes: Mapping[str, tuple[int, ...]] = field(default_factory=dict)
    read: Callable[[Slab], Mapping[str, Array]] = lambda _: {}


def _is_full(value: Any, axes: Axes) -> bool:
    """Whether it is an array with all these axes, and not one number, real or complex."""
    return isinstance(value, np.ndarray) and value.ndim == len(axes)


def _split_axis(energy: Energy, team: Team) -> str:
    if team.ranks > 1 and not energy.grid:
        raise InputError("a model without a grid cannot run on MPI")
    return energy.grid[0] if team.ranks > 1 else ""


class _Binder:
    def __init__(
        self,
        energy: Energy,
        given: Mapping[str, Any],
        team: Team,
        pending: _Pending | None = None,
        sketch: bool = False,
    ) -> None:
        self.energy, self.given, self.team, self.sketch = energy, given, team, sketch
        self.pending, self.split_axis = pending or _Pending(), _split_axis(energy, team)
        self.evaluator = SlabEvaluator if self.split_axis else Evaluator
        self.sizes, self.whole, self.witness = Sizes(), dict[str, int](), dict[str, str]()
        self.values: dict[str, Any] = {}
        self.guessed: set[str] = set()

    def _note(self, axis: str, length: int, witness: str) -> None:
        known = fixed_size(axis) or self.whole.setdefault(axis, length)
        if axis != self.split_axis and not fixed_size(axis):
            self.sizes[axis] = known
        other = self.witness.setdefault(axis, "the grid" if fixed_size(axis) else witness)
        if known != length:
            raise InputError(f"the axis {shown(axis)} has {known} entries in {other}, but {length} in {witness}")

    def _take(self, declaration: Declaration) -> None:
        name, axes = declaration.name, declaration.axes
        value: Any = self.given.get(name)
        if name in self.pending.shapes or isinstance(value, np.ndarray):
            lengths = dict(zip(axes, self.pending.shapes.get(name) or np.shape(value), strict=False))
            lengths.pop(PART, None)
            shape = f"{name}{listed(lengths)} ({' x '.join(map(str, lengths.values()))})"
            for axis, length in lengths.items():
                self._note(axis, length, shape)
        else:
            self._settle()  # the arrays came first, and say how many axes are rows
            for axis, length in implied_sizes(axes, value.shape, self.whole).items():
                self._note(axis, length, name)
            value = as_matrix(name, value, declaration.kind == "complex")
        if name not in self.pending.shapes:
            self.values[name] = value

    def _cut_slab(self) -> None:
        """Until now the split axis has had no size, so nothing on it was computed."""
        if self.split_axis not in self.whole:
            return
        slab = self.sizes.slab = choose_slab(self.energy, self.whole[self.split_axis], self.team)
        self.sizes[slab.axis] = slab.held.stop - slab.held.start
        self.values |= self.pending.read(slab)
        self._settle()

    def _is_ready(self, node: Node) -> bool:
        if isinstance(node.op, ops.Const):
            return True
        axes = {a for n in walk([node]) for a in ((n.op.axis,) if isinstance(n.op, ops.Size) else n.axes)}
        ranks = {n.op.name: len(n.axes) for n in walk([node]) if isinstance(n.op, ops.Input)}
        filled = all(
            name in self.values and getattr(self.values[name], "ndim", rank) == rank for name, rank in ranks.items()
        )
        return filled and all(a in self.sizes or fixed_size(a) or "+" in a for a in axes)

    def _settle(self) -> None:
        """Sizes and defaults may depend on each other in any order, so this goes round until nothing is new."""
        evaluate, count = self.evaluator(self.sizes, self.values), -1
        while count != (count := len(self.whole) + len(self.values)):
            for d in self.energy.inputs:
                if all(axis in self.sizes or fixed_size(axis) for axis in d.axes):
                    value, is_given = self.values.get(d.name), d.name in self.given or d.name in self.pending.shapes
                    if value is None and not is_given and d._default and self._is_ready(d._default):
                        self.values[d.name] = evaluate(ops.broadcast(d._default, d.axes))
                    elif isinstance(value, np.ndarray) and not _is_full(value, d.axes):
                        number = aligned(value, d.axes[: value.ndim], d.axes)
                        self.values[d.name] = np.broadcast_to(number, self.sizes.shape(d.axes))
            for axis, node in self.energy.axis_sizes:
                if self._is_ready(node):
                    length = evaluate.number(node)
                    if not (1 <= length <= MAX_ENTRIES and length.is_integer()):
                        wanted = f"the size of {axis} must be a whole number from 1 to {MAX_ENTRIES:,}"
                        raise InputError(str(node.error(f"{wanted}, not {length:g}")))
                    self._note(axis, int(length), f"'axis {shown(axis)} = {node}'")

    def _size_idle_axes(self) -> None:
        """An axis that only inputs left at their defaults have, as the frames of a dark field, gets one entry."""
        idle = {axis for d in self.energy.inputs for axis in d.axes if not fixed_size(axis)} - self.whole.keys()
        if not idle:
            return
        needed = {a for item in self.energy.declared if not getattr(item, "default", None) for a in item.axes}
        needed |= {*self.energy.grid, *dict(self.energy.axis_sizes)}
        for axis in idle - needed - {axis for node in walk(self.energy.roots) for axis in node.axes}:
            self._note(axis, 1, "the defaults")

    def _guess(self) -> None:
        computed = dict(self.energy.axis_sizes)
        for d in self.energy.inputs:
            for axis in (axis for axis in d.axes if axis not in computed and not fixed_size(axis)):
                is_channel = axis not in self.energy.grid and set(d.axes) & set(self.energy.grid)
                guess = 1 if axis == "c" else PLACEHOLDER_CHANNELS if is_channel else PLACEHOLDER_GRID
                self.sizes[axis] = self.whole.setdefault(axis, guess)
            if d.name not in self.values and d.default is None:
                self.values[d.name] = np.array(1.0)
                self.guessed.add(d.name)

    def bind(self) -> Binding:
        given = [d for d in self.energy.inputs if d.name in self.given or d.name in self.pending.shapes]
        for declaration in sorted(given, key=lambda d: not isinstance(self.given.get(d.name, _ARRAY), np.ndarray)):
            self._take(declaration)
        self._size_idle_axes()
        self._settle()
        self._cut_slab()
        if self.sketch:
            self._guess()
            self._settle()
        self._check_sizes()
        energy = with_matrix_products(self.energy, self.values, self.sizes)
        evaluate = self.evaluator(self.sizes, self.values)
        energy = whole = with_finite_data(energy, evaluate, choose_strategy(energy).forbids)
        if not self.guessed:
            check_operators(energy, evaluate)
            energy = with_separated_kernels(energy, evaluate)
        if self.split_axis:
            energy = energy.rewritten(across_slabs(self.split_axis))
        return Binding(energy, whole, evaluate, frozenset(), {}, frozenset(self.guessed), self.energy, self.given)

    def _check_sizes(self) -> None:
        for item in self.energy.declared:
            for axis in item.axes:
                if axis not in self.sizes and not fixed_size(axis):
                    raise InputError(
                        f"nothing gives a size to the axis {axis}; pass {item.name} or another input on it as an array"
                    )
            shape = self.sizes.shape(item.axes)
            if isinstance(self.values.get(item.name, _ARRAY), np.ndarray) and math.prod(shape) > MAX_ENTRIES:
                raise InputError(f"{item.name} would have {math.prod(shape):,} entries; the most is {MAX_ENTRIES:,}")
        for axis, node in self.energy.axis_sizes:
            if not self._is_ready(node):
                raise InputError(str(node.error(f"the size of {axis} depends on an axis that has none")))


def _check_names(energy: Energy, given: Mapping[str, Any], sketch: bool) -> None:
    names = [d.name for d in energy.inputs if not d.derived]
    for name in given:
        if not any(name == d.name for d in energy.inputs):
            hint = suggestion(name, names) or f"; its inputs are {', '.join(names) or 'none'}"
            raise InputError(f"the model has no input '{name}'{hint}")
    missing = [d for d in energy.inputs if d.name not in given and d.default is None]
    if missing and not sketch:
        axes = {d.name: without(d.axes, [PART]) for d in missing}
        wanted = (d.name + listed(axes[d.name]) * bool(axes[d.name]) + f" ({d.help})" * bool(d.help) for d in missing)
        raise InputError(f"no value was given for {', '.join(wanted)}")


def bind(energy: Energy, given: Mapping[str, Any], sketch: bool = False, team: Team | None = None) -> Binding:
    """With `sketch`, whatever is missing is filled with ones on small axes. With a `team`, each keeps only its slab."""
    team = team or Team()
    _check_names(energy, given, sketch)
    inputs = Inputs(energy, given, _split_axis(energy, team))
    if team.ranks > 1:
        require_same_inputs(team, inputs.unread)
    shapes = inputs.split_shapes()
    whole = inputs.read(name for name in inputs.unread if name not in shapes)
    pending = _Pending(shapes, lambda slab: inputs.read(shapes, slab.held, team))
    try:
        binding = _Binder(energy, whole, team, pending, sketch).bind()
    except InputError as error:
        raise inputs.explained(error) from error.__cause__
    return replace(binding, dropped=inputs.dropped, origins=inputs.origins)
