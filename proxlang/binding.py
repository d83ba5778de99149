"""Fits the user's values to a model's inputs: sizes, defaults, and numbers that are not finite."""

from __future__ import annotations

import math
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np

from proxlang import io
from proxlang.errors import InputError, suggestion
from proxlang.finite import without_nan
from proxlang.graph import ops
from proxlang.graph.axes import Sizes, fixed_size, listed, shown
from proxlang.graph.energy import Declaration, Energy
from proxlang.graph.evaluate import MAX_ENTRIES, Evaluator
from proxlang.graph.node import Node, walk
from proxlang.graph.slab import Team
from proxlang.mpi.evaluate import SlabEvaluator
from proxlang.mpi.halo import choose_slab
from proxlang.operators.matrix import PythonOperator, with_matrices
from proxlang.operators.separable import with_separated_kernels

PLACEHOLDER_GRID, PLACEHOLDER_CHANNELS = 24, 3


@dataclass(frozen=True)
class Binding:
    energy: Energy  # with sparse matrices and operators in place
    evaluate: Evaluator  # a NaN that a mask removes is 0 here
    as_given: Evaluator
    dropped: frozenset[str]  # axes that a grey picture lacked, and results lack too
    origins: Mapping[str, io.Origin]
    guessed: frozenset[str]  # inputs that were filled with placeholders


class _Binder:
    def __init__(self, energy: Energy, given: Mapping[str, Any], sketch: bool, team: Team) -> None:
        self.energy, self.sketch, self.team = energy, sketch, team
        if team.ranks > 1 and not energy.grid:
            raise InputError("a model without a grid cannot run on MPI")
        self.split_axis = energy.grid[0] if team.ranks > 1 else ""
        self.evaluator = SlabEvaluator if self.split_axis else Evaluator
        self.sizes, self.whole, self.witness = Sizes(), dict[str, int](), dict[str, str]()
        self.values: dict[str, Any] = {}
        self.guessed: set[str] = set()
        self._check_names(given)
        self.loaded = {d.name: self._load(d, given[d.name]) for d in energy.inputs if d.name in given}

    def _load(self, declared: Declaration, value: Any) -> io.Loaded:
        kind, axes = None if declared.kind == "param" else declared.kind, tuple(map(shown, declared.axes))
        return io.load_input(declared.name, value, axes, kind, self.energy.grid, self.split_axis in axes)

    def _check_names(self, given: Mapping[str, Any]) -> None:
        names = [declaration.name for declaration in self.energy.inputs]
        for name in given:
            if name not in names:
                hint = suggestion(name, names) or f"; its inputs are {', '.join(names) or 'none'}"
                raise InputError(f"the model has no input '{name}'{hint}")
        missing = [d for d in self.energy.inputs if d.name not in given and d.default is None]
        if missing and not self.sketch:
            wanted = (d.name + (listed(d.axes) if d.axes else "") + (f" ({d.help})" if d.help else "") for d in missing)
            raise InputError(f"no value was given for {', '.join(wanted)}")

    def _note(self, axis: str, length: int, witness: str) -> None:
        known = fixed_size(axis) or self.whole.setdefault(axis, length)
        if axis != self.split_axis and not fixed_size(axis):
            self.sizes[axis] = known
        other = self.witness.setdefault(axis, "the grid" if fixed_size(axis) else witness)
        if known != length:
            raise InputError(f"the axis {shown(axis)} has {known} entries in {other}, but {length} in {witness}")

    def _take(self, declaration: Declaration, value: Any) -> None:
        name, axes = declaration.name, declaration.axes
        if isinstance(value, np.ndarray):
            shape = f"{name}{listed(axes)} ({' x '.join(map(str, value.shape))})"
            for axis, length in zip(axes, value.shape, strict=False):
                self._note(axis, length, shape)
        else:
            self._note(axes[0], value.shape[0], name)
            if len(axes) == 2:
                self._note(axes[1], value.shape[1], name)
            if hasattr(value, "matvec"):
                value = PythonOperator(name, value.shape, value.matvec, value.rmatvec)
                value.check_adjoint()
        if self.loaded[name].to_floats is None:
            self.values[name] = value

    def _cut_slab(self) -> None:
        """Until now the split axis has had no size, so nothing on it was computed."""
        if self.split_axis not in self.whole:
            return
        slab = self.sizes.slab = choose_slab(self.energy, self.whole[self.split_axis], self.sizes, self.team)
        self.sizes[slab.axis] = slab.held.stop - slab.held.start
        for d in self.energy.inputs:
            if (loaded := self.loaded.get(d.name)) and loaded.to_floats:
                try:
                    part = np.array(slab.rows(loaded.array, d.axes, slab.held), order="C")
                    self.values[d.name] = loaded.to_floats(part, self.team.max)
                except ValueError as error:
                    raise InputError(f"input {d.name}: {error}") from None
        self._settle()

    def _is_ready(self, node: Node) -> bool:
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
                    if d.name not in self.values | self.loaded and d._default and self._is_ready(d._default):
                        self.values[d.name] = evaluate(ops.broadcast(d._default, d.axes))
                    elif (
                        d.axes
                        and np.ndim(self.values.get(d.name, ())) == 0
                        and isinstance(self.values[d.name], np.ndarray)
                    ):
                        self.values[d.name] = np.broadcast_to(self.values[d.name], self.sizes.shape(d.axes))
            for axis, node in self.energy.axis_sizes:
                if self._is_ready(node):
                    length = evaluate.number(node)
                    if not (1 <= length <= MAX_ENTRIES and length.is_integer()):
                        wanted = f"the size of {axis} must be a whole number from 1 to {MAX_ENTRIES:,}"
                        raise InputError(str(node.error(f"{wanted}, not {length:g}")))
                    self._note(axis, int(length), f"'axis {shown(axis)} = {node}'")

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
        for declaration in self.energy.inputs:
            if declaration.name in self.loaded:
                self._take(declaration, self.loaded[declaration.name].array)
        self._settle()
        self._cut_slab()
        if self.sketch:
            self._guess()
            self._settle()
        matrices = {
            name: isinstance(v, PythonOperator) for name, v in self.values.items() if not isinstance(v, np.ndarray)
        }
        self._check_sizes(matrices)
        energy = with_matrices(self.energy, matrices)
        as_given = self.evaluator(self.sizes, self.values)
        dropped = frozenset(axis for loaded in self.loaded.values() for axis in loaded.dropped)
        origins = {name: loaded.origin for name, loaded in self.loaded.items()}
        evaluate = without_nan(energy, as_given)
        energy = energy if self.guessed else with_separated_kernels(energy, evaluate)
        return Binding(energy, evaluate, as_given, dropped, origins, frozenset(self.guessed))

    def _check_sizes(self, matrices: Mapping[str, bool]) -> None:
        for item in self.energy.declared:
            for axis in item.axes:
                if axis not in self.sizes and not fixed_size(axis):
                    raise InputError(
                        f"nothing gives a size to the axis {axis}; pass {item.name} or another input on it as an array"
                    )
            shape = self.sizes.shape(item.axes)
            if item.name in matrices and math.prod(shape[1:]) != self.values[item.name].shape[1]:
                columns = self.values[item.name].shape[1]
                raise InputError(
                    f"{item.name} has {columns} columns, but {listed(item.axes[1:])} has {math.prod(shape[1:])} entries"
                )
            if item.name not in matrices and math.prod(shape) > MAX_ENTRIES:
                raise InputError(f"{item.name} would have {math.prod(shape):,} entries; the most is {MAX_ENTRIES:,}")
        for axis, node in self.energy.axis_sizes:
            if not self._is_ready(node):
                raise InputError(str(node.error(f"the size of {axis} depends on an axis that has none")))


def bind(energy: Energy, given: Mapping[str, Any], sketch: bool = False, team: Team | None = None) -> Binding:
    """With `sketch`, whatever is missing is filled with ones on small axes. With a `team`, each keeps only its slab."""
    return _Binder(energy, given, sketch, team or Team()).bind()
