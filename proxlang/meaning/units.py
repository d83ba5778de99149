"""Which inputs and unknowns are in the same units, as the model's own arithmetic shows.

Things that are added, subtracted or compared entry by entry share their units. Linear operators and weights pass units
on; anything else, such as a square or a norm, ends them. So in `(conv(u, k) - f)^2` the unknown is like `f`, while a
flow, a label, or a depth that `f` only guides is not.
"""

from __future__ import annotations

from collections import defaultdict
from collections.abc import Iterable, Sequence
from dataclasses import dataclass, replace

from proxlang.atoms.logarithms import KlOp
from proxlang.graph import ops
from proxlang.graph.energy import Energy
from proxlang.graph.node import Node, Unknown
from proxlang.operators.differences import Diff, Grad, Laplacian
from proxlang.operators.palette import Palette
from proxlang.operators.sampling import Sample
from proxlang.operators.stencil import Stencil


@dataclass(frozen=True)
class Unit:
    names: frozenset[str] = frozenset()  # the inputs and unknowns whose units a value has; none for a pure number
    offset: float = 0.0  # how far it moves if they all move by one: 1 for a grey level, 0 for a difference


PURE = Unit()


class Units:
    def __init__(self, energy: Energy) -> None:
        self._grid = set(energy.grid)
        self._inputs = {d.name for d in energy.inputs if d.kind not in ("param", "mask") and not d.derived}
        self.images = {d.name for d in energy.inputs if d.kind == "image"}
        self._shares = {v.name for v in energy.variables if v.domain.kind in ("binary", "onehot", "simplex")}
        self._groups = defaultdict[str, frozenset[str]](frozenset)
        self._differences: set[str] = set()
        self._in_coordinates: set[str] = set()
        self._weighted: set[str] = set()  # unknowns that data on the grid multiplies, as in a linearised flow
        self._known: dict[Node, Unit] = {}
        self._is_linking = True
        for root in (energy.objective, *(constraint.excess for constraint in energy.constraints)):
            self.of(root)
        for variable in energy.variables:
            self._link(map(self.of, (variable.node, variable.domain.low, variable.domain.high)))
        self._is_linking, self._known = False, {}  # outputs change nothing, and see which unknowns are differences

    def alike(self, names: Iterable[str]) -> frozenset[str]:
        """These, and all that share their units."""
        return frozenset(names).union(*(self._groups[name] for name in names))

    def is_displacement(self, node: Node) -> bool:
        names = self.of(node).names
        guessed = self._weighted if not self.alike(names) & self.images else set()
        return bool(names) and names <= self._in_coordinates | guessed

    def of(self, node: Node) -> Unit:
        if node not in self._known:
            self._known[node] = self._find(node, [self.of(arg) for arg in node.args])
        return self._known[node]

    def _link(self, units: Iterable[Unit]) -> None:
        if self._is_linking:
            group = self.alike({name for unit in units for name in unit.names})
            self._groups.update(dict.fromkeys(group, group))

    def _find(self, node: Node, args: list[Unit]) -> Unit:
        op = node.op
        if isinstance(op, ops.Input | Unknown | ops.Relaxed):
            has_unit = op.name in self._inputs if isinstance(op, ops.Input) else op.name not in self._shares
            return Unit(frozenset([op.name]), float(op.name not in self._differences)) if has_unit else PURE
        if isinstance(op, ops.Add):
            return self._sum(node, args)
        if isinstance(op, ops.Mul):
            return self._product(node, args)
        if isinstance(op, ops.Neg):
            return replace(args[0], offset=-args[0].offset)
        if isinstance(op, ops.Div):
            return self._quotient(node, args)
        if isinstance(op, ops.Where | ops.Stack) or op in (ops.MAX, ops.MIN):
            choices = args[1:] if isinstance(op, ops.Where) else args
            if not isinstance(op, ops.Stack):
                self._link(choices)
            return Unit(_names(choices), max((unit.offset for unit in choices), key=abs))
        if isinstance(op, KlOp):
            self._link(args)
        if isinstance(op, Sample) and self._grid.issuperset(op.axes) and self._is_linking:
            self._in_coordinates.update(*(position.unknowns for position in node.args[1:]))
        if isinstance(op, Diff | Grad | Laplacian | Stencil):
            return Unit(args[0].names)
        passes = op.linear or isinstance(op, Sample | Palette | ops.Largest | ops.Checked)
        return args[0] if passes and args else PURE

    def _sum(self, node: Node, args: list[Unit]) -> Unit:
        if not node.axes:  # the terms of an energy have weights that take up any units
            return PURE
        self._link(args)
        for function in (ops.LOG, ops.SQRT):
            terms = (term.args[0] if isinstance(term.op, ops.Neg) else term for term in node.args)
            self._link(self.of(term.args[0]) for term in terms if term.op == function)
        levels = [unit for unit in args if unit.offset]
        if self._is_linking and len(levels) == 1 and any(unit.names and not unit.offset for unit in args):
            self._differences |= levels[0].names - self._inputs
        return Unit(_names(args), sum(unit.offset for unit in args))

    def _product(self, node: Node, args: list[Unit]) -> Unit:
        for (factor, unit), other in zip(zip(node.args, args, strict=True), node.args[::-1], strict=True):
            if (number := ops.literal(other)) is not None:
                return replace(unit, offset=unit.offset * number)
            if other.op == ops.LOG and other.unknowns and not factor.unknowns:  # Poisson's z - f * log(z)
                self._link([unit, self.of(other.args[0])])
        unknown = [unit for unit in args if unit.names - self._inputs]
        data = [unit for unit, factor in zip(args, node.args, strict=True) if unit.names and not factor.unknowns]
        if self._is_linking and unknown and data and all(self._grid.issubset(factor.axes) for factor in node.args):
            self._weighted |= unknown[0].names
        if len(unknown) > 1:
            return PURE
        carriers = [unit for unit in args if unit.names & self.images] or unknown or data
        return Unit(_names(carriers), max((unit.offset for unit in carriers), key=abs, default=0.0))

    def _quotient(self, node: Node, args: list[Unit]) -> Unit:
        top, bottom = args
        if number := ops.literal(node.args[1]):
            return replace(top, offset=top.offset / number)
        if node.args[1].unknowns and not node.args[0].unknowns:  # speckle's f / u + log(u)
            self._link(args)
        return PURE if node.args[1].unknowns or bottom.names & self.images else top


def _names(units: Sequence[Unit]) -> frozenset[str]:
    return frozenset().union(*(unit.names for unit in units))
