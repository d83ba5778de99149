"""A model as this strategy sees it."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import dataclass

from proxlang.engines.saddle.convex import ConvexSolver
from proxlang.graph import ops
from proxlang.graph.axes import Array
from proxlang.graph.energy import Energy
from proxlang.graph.evaluate import Evaluator
from proxlang.graph.node import Node
from proxlang.outer.entropy.concave import Concave
from proxlang.outer.entropy.limits import Limits
from proxlang.outer.entropy.rounding import entropy_of
from proxlang.outer.entropy.surrogate import Lines
from proxlang.run.monitor import Monitor
from proxlang.run.options import Options

RAISED = Node(ops.Input("#raised"), [], ())  # what the schedule has added to the weight of entropy


@dataclass(frozen=True)
class Reading:
    """`evaluate` also holds the inputs that `relaxed` adds."""

    energy: Energy
    relaxed: Energy
    evaluate: Evaluator
    concave: tuple[Concave, ...]
    lines: Lines
    limits: Sequence[Limits]
    growth: float
    seed: int

    @property
    def names(self) -> list[str]:
        return [variable.name for variable in self.energy.variables]

    @property
    def discrete(self) -> list[str]:
        return [limits.variable.name for limits in self.limits]

    def entropy(self, values: Mapping[str, Array]) -> float:
        return sum(entropy_of(values[own.variable.name], own) for own in self.limits)

    def solver(self, options: Options, monitor: Monitor, inputs: Mapping[str, Array] | None = None) -> ConvexSolver:
        return ConvexSolver(self.relaxed, self.evaluate.having(inputs or {}), options, monitor)
