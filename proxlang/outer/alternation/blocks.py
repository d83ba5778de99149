"""Divides the unknowns into blocks by their `relax` lines, and gives each block its own energy and start."""

from __future__ import annotations

from collections.abc import Collection, Iterator, Mapping
from dataclasses import dataclass, replace
from typing import TypeAlias

import numpy as np

from proxlang.errors import InputError, suggestion
from proxlang.graph import ops
from proxlang.graph.axes import Array, aligned, listed, without
from proxlang.graph.energy import Declaration, Energy, Relaxation, Variable
from proxlang.graph.evaluate import Evaluator
from proxlang.graph.node import Node, Unknown, rewriter
from proxlang.run.result import Outcome
from proxlang.run.written import violation

Values: TypeAlias = Mapping[str, Array]


@dataclass(frozen=True, eq=False)
class Block:
    names: tuple[str, ...]
    energy: Energy  # the other unknowns are inputs here
    line: Relaxation | None


def options_of(line: Relaxation, known: Collection[str]) -> dict[str, Node]:
    found = {}
    for key, value in line.options:
        if key not in known:
            hint = suggestion(key, known) or f"; it takes {', '.join(known)}"
            raise line.span.error(f"{line.strategy} has no option '{key}'{hint}")
        if isinstance(value, str):
            raise line.span.error(f"{key} must be a number or an expression on the inputs, but '{value}' is neither")
        found[key] = value
    return found


def held(energy: Energy, names: Collection[str]) -> Energy:
    """The energy in the unknowns `names` alone. The others become inputs of the same names."""

    def hold(node: Node) -> Node | None:
        if isinstance(node.op, Unknown) and node.op.name not in names:
            return Node(ops.Input(node.op.name), [], node.axes, node.span)
        return None

    others = (Declaration(v.name, v.axes, None, None, "") for v in energy.variables if v.name not in names)
    return replace(
        energy,
        inputs=(*energy.inputs, *others),
        variables=tuple(v for v in energy.variables if v.name in names),
        constraints=tuple(c for c in energy.constraints if not c.excess.unknowns.isdisjoint(names)),
        relaxations=(),
        outputs=(),
    ).rewritten(rewriter(hold))


def _hull(variable: Variable, energy: Energy) -> Variable:
    domain = variable.domain
    if not domain.discrete:
        return variable
    if domain.kind == "labels":
        raise variable.node.error(f"{variable.name} takes labels, which this strategy cannot round; use an interval")
    if any(variable.name in constraint.excess.unknowns for constraint in energy.constraints):
        raise variable.node.error(
            f"rounding {variable.name} could break its constraints; declare it in [0, 1] or in a simplex"
        )
    return replace(variable, domain=replace(domain, kind="simplex" if domain.axis else "interval"))


def _ends(variable: Variable, evaluate: Evaluator) -> list[Array]:
    return [aligned(evaluate(end), end.axes, variable.axes) for end in (variable.domain.low, variable.domain.high)]


def inside(variable: Variable, value: Array, evaluate: Evaluator) -> Array:
    """A point of the unknown's domain, or of its hull, near `value`."""
    low, high = _ends(variable, evaluate)
    if (np.isfinite(low).any() and (value < low).any()) or (np.isfinite(high).any() and (value > high).any()):
        value = np.clip(value, low, high)
    if variable.domain.axis:
        value = np.broadcast_to(value, evaluate.sizes.shape(variable.axes))
        along = variable.axes.index(variable.domain.axis)
        shortfall = 1 - value.sum(along, keepdims=True)
        value = (value + np.maximum(shortfall, 0) / value.shape[along]) / np.maximum(1 - shortfall, 1)
    return value


class Blocks:
    """One block for each `relax` line. Unknowns in no line join that of `warping`, or else form one more."""

    def __init__(self, energy: Energy, evaluate: Evaluator) -> None:
        self._written, self._evaluate = energy, evaluate
        self.hull = replace(energy, variables=tuple(_hull(v, energy) for v in energy.variables), outputs=())
        self._starts: dict[str, Node] = {}
        lines: dict[str, Relaxation] = {}
        for line in energy.relaxations:
            if line.strategy not in ("alternation", "warping"):
                raise line.span.error(f"{line.strategy} cannot be combined with alternation or warping")
            for name in line.unknowns:
                if lines.setdefault(name, line) is not line:
                    raise line.span.error(f"{name} stands in two 'relax' lines")
                if line.strategy == "alternation" and (start := options_of(line, ["start"]).get("start")):
                    self._starts[name] = self._checked_start(start, energy.variable(name), line)
        rest = next((line for line in energy.relaxations if line.strategy == "warping"), None)
        members: dict[Relaxation | None, list[str]] = {
            line: [] for line in (rest or energy.relaxations[0], *energy.relaxations, None)
        }
        for variable in energy.variables:
            members[lines.get(variable.name, rest)].append(variable.name)
        blocks = [Block(tuple(names), held(self.hull, names), line) for line, names in members.items() if names]
        # A block with a start goes last, so that the others get to see that start.
        self._blocks = sorted(blocks, key=lambda block: block.names[0] in self._starts)

    def __iter__(self) -> Iterator[Block]:
        return iter(self._blocks)

    def _checked_start(self, start: Node, variable: Variable, line: Relaxation) -> Node:
        if extra := without(start.axes, variable.axes):
            raise line.span.error(f"the start has the axes {listed(extra)}, which {variable.name} lacks")
        if not np.isfinite(self._evaluate(start)).all():
            raise InputError(str(line.span.error(f"the start of {variable.name} is not finite everywhere")))
        return ops.broadcast(start, variable.axes)

    def start(self, given: Values | None) -> dict[str, Array]:
        """As given, or as the line says. Otherwise seeded noise: equal values often hold each other in a saddle."""
        values, random = {}, np.random.default_rng(0)
        for block in self:
            for variable in block.energy.variables:
                name, shape = variable.name, self._evaluate.sizes.shape(variable.axes)
                if given and name in given:
                    value = given[name]
                elif name in self._starts:
                    value = self._evaluate(self._starts[name])
                elif block.line and block.line.strategy == "warping":
                    value = np.zeros(())
                else:
                    low, high = _ends(variable, self._evaluate)
                    width = np.where(np.isfinite(high - low), high - low, 1.0)
                    first = np.where(np.isfinite(low), low, np.minimum(high - 1, 0))
                    value = first + width * random.uniform(0.25, 0.75, shape)
                values[name] = np.broadcast_to(inside(variable, value, self._evaluate), shape)
        return values

    def outcome(self, status: str, relaxed: Values) -> Outcome:
        """Rounds the discrete unknowns, and gives the energy as written."""
        values = {}
        for variable in self._written.variables:
            value = values[variable.name] = np.array(inside(variable, relaxed[variable.name], self._evaluate))
            if variable.domain.discrete:
                values[ops.Relaxed(variable.name).key] = value
                values[variable.name] = _rounded(variable, value)
        at_values = self._evaluate.having(values)
        return Outcome(
            status, values, at_values.number(self._written.objective), None, violation(self._written, at_values)
        )


def _rounded(variable: Variable, value: Array) -> Array:
    if not variable.domain.axis:
        return np.asarray(value > 0.5, value.dtype)
    along, onehot = variable.axes.index(variable.domain.axis), np.zeros_like(value)
    np.put_along_axis(onehot, value.argmax(along, keepdims=True), 1, along)
    return onehot
