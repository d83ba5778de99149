"""A pairwise model as it is understood before any heavy work, and the table of its data term."""

import math
from collections.abc import Callable, Mapping

import numpy as np

from proxlang.engines.pairwise.labels import Labels
from proxlang.engines.pairwise.terms import PairwiseTerms
from proxlang.errors import InputError
from proxlang.graph import ops
from proxlang.graph.axes import Array, aligned, fixed, listed, shown, without
from proxlang.graph.energy import Energy
from proxlang.graph.evaluate import Evaluator
from proxlang.graph.node import Node, rewriter
from proxlang.run.accuracy import cancelled, forbidding

BATCH = 8  # labels that are written to the table together


class PairwiseModel:
    """A labelling is an array of label numbers with a row for each unknown and a column for each point."""

    def __init__(self, energy: Energy, evaluate: Evaluator) -> None:
        _check_unknowns(energy)
        self.evaluate, self.points = evaluate, energy.variables[0].axes
        self._variables = energy.variables
        self.shape = evaluate.sizes.shape(self.points)
        self.size = math.prod(self.shape)
        self.labels = [Labels.of(variable, evaluate) for variable in energy.variables]
        self.counts = tuple(labels.count for labels in self.labels)
        self.terms = PairwiseTerms(energy.objective, self.points, evaluate.sizes)
        self._costs = list(self.terms.pointwise)
        for constraint in energy.constraints:
            excess = constraint.excess
            if not self.terms.is_pointwise(excess):
                message = "with labels(...), a constraint may read the unknowns at one point only"
                raise constraint.span.error(message) if constraint.span else excess.error(message)
            cost = forbidding(excess, constraint.equality, energy.variables)
            self._costs.append(ops.largest(cost, without(cost.axes, self.points)))

    def place(self, point: int) -> str:
        position = np.unravel_index(point, self.shape)
        return ", ".join(f"{shown(axis)} = {k}" for axis, k in zip(self.points, position, strict=True)) or "its point"

    def shaped(self, layer: int, values: Array) -> Array:
        """One value for each point, on the axes of an unknown as it was declared."""
        return np.array(aligned(values.reshape(self.shape), self.points, self._variables[layer].axes), order="C")

    def values(self, labelling: Array) -> dict[str, Array]:
        return {each.name: self.shaped(k, each.values[labelling[k]]) for k, each in enumerate(self.labels)}

    def nearest(self, start: Mapping[str, Array]) -> Array:
        """The labelling nearest to these values, or to zero for an unknown that has none."""
        given = [aligned(start[v.name], v.axes, self.points) if v.name in start else 0 for v in self._variables]
        rows = zip(self.labels, given, strict=True)
        return np.stack([labels.nearest(np.broadcast_to(row, self.shape).ravel()) for labels, row in rows])

    def tabulate(self, check: Callable[[], None]) -> tuple[Array, float]:
        """The data term by point and joint label, and what a bound owes to cancellation within it."""
        table, owed = np.empty((self.size, math.prod(self.counts))), np.zeros(self.shape)
        stored: dict[str, Array] = {}

        def store(node: Node) -> Node | None:
            """What no label changes is computed once."""
            if node.unknowns:
                return None
            stored[name := f"#data{len(stored)}"] = self.evaluate(node)
            return Node(ops.Input(name), [], node.axes)

        cost = ops.add(*self._costs)
        both = rewriter(store)(ops.Stack(fixed("#both", 2))(cost, cancelled(cost)))
        single = (1,) * len(self.points)  # all points have the same label, which NumPy broadcasts
        for first in range(0, table.shape[1], BATCH):
            planes = np.empty((min(BATCH, table.shape[1] - first), *self.shape))
            for k in range(len(planes)):
                numbers = np.unravel_index(first + k, self.counts)
                chosen = {each.name: each.values[n] for each, n in zip(self.labels, numbers, strict=True)}
                trial = self.evaluate.having(stored | {name: np.full(single, v) for name, v in chosen.items()})
                planes[k], error = aligned(trial(both), both.axes, (both.axes[-1], *self.points))
                np.maximum(owed, np.where(planes[k] < np.inf, error, 0), out=owed)
                if not planes[k].min() > -np.inf:
                    point = int(np.argmin(planes[k] > -np.inf))
                    labels = " and ".join(f"{name} = {value:g}" for name, value in chosen.items())
                    message = f"the data term is {planes[k].flat[point]} for {labels} at {self.place(point)}"
                    raise InputError(str(cost.error(f"{message}; it must be a number, or inf to forbid the label")))
            table[:, first : first + len(planes)] = planes.reshape(len(planes), -1).T
            check()
        return table, float(owed.sum())


def _check_unknowns(energy: Energy) -> None:
    first = next((v for v in energy.variables if v.domain.kind == "labels"), None)
    for number, variable in enumerate(energy.variables):
        if first is None or variable.domain.kind != "labels":
            fault = f"in a pairwise model every unknown is in labels(...), but {variable.name} is not"
        elif set(variable.axes) != set(first.axes):
            fault = (
                f"{variable.name}{listed(variable.axes)} must have the same axes as {first.name}{listed(first.axes)}"
            )
        elif number >= 2:
            fault = f"a pairwise model has one or two unknowns in labels(...), and {variable.name} is a third"
        else:
            continue
        raise variable.span.error(fault) if variable.span else variable.node.error(fault)
