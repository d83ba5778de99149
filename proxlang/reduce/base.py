"""What a reduction offers, and how several are chained."""

from __future__ import annotations

import enum
from abc import ABC, abstractmethod
from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import TypeAlias, TypeVar

from proxlang.graph import ops
from proxlang.graph.axes import Array, Axes
from proxlang.graph.energy import Energy
from proxlang.graph.evaluate import Evaluator
from proxlang.graph.node import Node
from proxlang.run.result import Outcome
from proxlang.run.written import scored

Values: TypeAlias = Mapping[str, Array]


def named(name: str, axes: Axes = ()) -> Node:
    """An input that a reduction adds. `str` gives the name back."""
    return Node(ops.Input(name), [], axes)


class Bound(enum.Enum):
    """What a lower bound on the reduced energy says about the energy that it came from."""

    EXACT = "the optimum stays the same"
    RELAXED = "the optimum can only fall, so a lower bound still holds"
    LOST = "a lower bound does not carry over"


class Reduction(ABC):
    """Making one applies it: a subclass sets `energy`, and `evaluate` if the new energy has new inputs or axes."""

    bound: Bound

    def __init__(self, energy: Energy, evaluate: Evaluator) -> None:
        self.source, self.evaluate_source = energy, evaluate
        self.energy, self.evaluate = energy, evaluate

    @classmethod
    def accepts(cls, energy: Energy) -> bool:
        """Whether there is anything for it to do."""
        return True

    @abstractmethod
    def describe(self) -> str:
        """What it has done, for `explain`; empty if nothing."""

    def forward(self, start: Values) -> Values:
        """A start in the new unknowns. Any may be missing; names that begin with "#" are a solver's, and pass."""
        return start

    def back(self, outcome: Outcome) -> Outcome:
        """The outcome with values and multipliers for `source`. The chain sees to the energy and the bound."""
        return outcome

    def explain(self) -> str:
        return f"{self.describe()}; {self.bound.value}"


L = TypeVar("L", bound=Reduction)


@dataclass(frozen=True)
class Chain:
    """Reductions in the order in which they were applied. `energy` and `evaluate` are what the last one left."""

    energy: Energy
    evaluate: Evaluator
    links: tuple[Reduction, ...] = ()

    def then(self, link: Reduction) -> Chain:
        return Chain(link.energy, link.evaluate, (*self.links, link))

    def through(self, *kinds: type[Reduction]) -> Chain:
        """With each of these applied in turn, if it accepts what the ones before have left."""
        chain = self
        for kind in kinds:
            if kind.accepts(chain.energy):
                chain = chain.then(kind(chain.energy, chain.evaluate))
        return chain

    def find(self, kind: type[L]) -> L | None:
        return next((link for link in self.links if isinstance(link, kind)), None)

    @property
    def keeps_bound(self) -> bool:
        return all(link.bound is not Bound.LOST for link in self.links)

    def forward(self, start: Values) -> Values:
        for link in self.links:
            start = link.forward(start)
        return start

    def back(self, outcome: Outcome) -> Outcome:
        if not self.links:
            return outcome
        for link in reversed(self.links):
            outcome = link.back(outcome)
        written = scored(self.links[0].source, self.links[0].evaluate_source, outcome.status, outcome.values)
        outcome = replace(outcome, energy=written.energy, violation=written.violation)
        return outcome if self.keeps_bound else replace(outcome, lower_bound=None, relaxed_bound=None)

    def explain(self) -> list[str]:
        return [link.explain() for link in self.links if link.describe()]


REDUCTIONS: list[type[Reduction]] = []
R = TypeVar("R", bound=type[Reduction])


def reduction(kind: R) -> R:
    """Enters a reduction that comes before the choice of a strategy, so that every strategy gets it.

    It must be exact, and keep the energy's value at every point: the figures of a run pass through it unchanged.
    """
    if kind.bound is not Bound.EXACT:
        raise TypeError(f"{kind.__name__} is not exact, so it needs a strategy that applies it")
    REDUCTIONS.append(kind)
    return kind
