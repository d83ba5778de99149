"""Some unknowns are held at given values: they become inputs of the same names."""

from __future__ import annotations

from dataclasses import replace

from proxlang.graph.energy import Declaration, Energy
from proxlang.graph.evaluate import Evaluator
from proxlang.graph.node import Node, Unknown, rewriter
from proxlang.reduce.base import Bound, Reduction, Values, named
from proxlang.run.result import Outcome


class Hold(Reduction):
    """Constraints on the held unknowns alone are left out, so a point may be feasible here and not in `source`."""

    bound = Bound.LOST

    def __init__(self, energy: Energy, evaluate: Evaluator, held: Values) -> None:
        super().__init__(energy, evaluate)

        def as_input(node: Node) -> Node | None:
            if isinstance(node.op, Unknown) and node.op.name in held:
                return named(node.op.name, node.axes).written_at(node.span)
            return None

        inputs = (Declaration(v.name, v.axes, None, None, "") for v in energy.variables if v.name in held)
        self.held, self.evaluate = held, evaluate.having(held)
        self.energy = replace(
            energy,
            inputs=(*energy.inputs, *inputs),
            variables=tuple(v for v in energy.variables if v.name not in held),
            constraints=tuple(c for c in energy.constraints if c.excess.unknowns - held.keys()),
            relaxations=(),
            outputs=(),
        ).rewritten(rewriter(as_input))

    def describe(self) -> str:
        free = ", ".join(variable.name for variable in self.energy.variables)
        return f"Block {free}, with {', '.join(self.held) or 'nothing'} held"

    def forward(self, start: Values) -> Values:
        return {name: value for name, value in start.items() if name not in self.held}

    def back(self, outcome: Outcome) -> Outcome:
        return replace(outcome, values={**self.held, **{v.name: outcome.values[v.name] for v in self.energy.variables}})
