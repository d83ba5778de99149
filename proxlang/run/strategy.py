"""What a strategy offers: the way in which a kind of model is solved."""

from abc import ABC, abstractmethod
from typing import ClassVar, TypeVar

from proxlang.graph.energy import Energy
from proxlang.graph.evaluate import Evaluator
from proxlang.kernel.form import Step
from proxlang.run.checkpoint import Checkpoint
from proxlang.run.monitor import Monitor
from proxlang.run.options import Options
from proxlang.run.result import Outcome


class Strategy(ABC):
    name: ClassVar[str] = ""  # as written after `relax ... by`; empty if it needs no such line
    priority: ClassVar[int] = 0  # among those that claim a model, the highest wins
    resumes: ClassVar[bool] = False  # whether `solve` uses `checkpoint`
    spreads: ClassVar[bool] = False  # whether it can run on the slabs of several processes
    forbids: ClassVar[bool] = False  # whether an infinite cost in the data forbids a value; if not, it is refused
    checkpoint = Checkpoint()

    def __init__(self, energy: Energy, evaluate: Evaluator, options: Options) -> None:
        """Raises for a model or data that it cannot take. It is called by `bind`, so it does no heavy work."""
        self.energy, self.evaluate, self.options = energy, evaluate, options

    @classmethod
    def claims(cls, energy: Energy) -> bool:
        return any(relaxation.strategy == cls.name for relaxation in energy.relaxations)

    @classmethod
    def title(cls) -> str:
        return f"the strategy '{cls.name or cls.__module__.split('.')[2]}'"

    @abstractmethod
    def explain(self) -> str: ...

    @abstractmethod
    def kernels(self) -> list[Step]:
        """The steps of its iteration and of its stopping test."""

    @abstractmethod
    def solve(self, monitor: Monitor) -> Outcome: ...


STRATEGIES: list[type[Strategy]] = []
S = TypeVar("S", bound=type[Strategy])


def strategy(kind: S) -> S:
    STRATEGIES.append(kind)
    return kind
