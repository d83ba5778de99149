"""What a strategy offers, and how one is chosen."""

from abc import ABC, abstractmethod
from typing import ClassVar, TypeVar

from proxlang.errors import suggestion
from proxlang.graph.energy import Energy
from proxlang.graph.evaluate import Evaluator
from proxlang.kernel.form import Step
from proxlang.solve.checkpoint import Checkpoint
from proxlang.solve.convex import ConvexSolver, solve_convex
from proxlang.solve.monitor import Monitor
from proxlang.solve.options import Options
from proxlang.solve.result import Outcome
from proxlang.solve.survey import check_data
from proxlang.split.splitter import split


class Strategy(ABC):
    name: ClassVar[str] = ""  # as written after `relax ... by`; empty if it needs no such line
    priority: ClassVar[int] = 0  # among those that claim a model, the highest wins
    resumes: ClassVar[bool] = False  # whether `solve` uses `checkpoint`
    spreads: ClassVar[bool] = False  # whether it can run on the slabs of several processes
    checkpoint = Checkpoint()

    def __init__(self, energy: Energy, evaluate: Evaluator, options: Options) -> None:
        """Raises for a model or data that it cannot take. It is called by `bind`, so it does no heavy work."""
        self.energy, self.evaluate, self.options = energy, evaluate, options

    @classmethod
    def claims(cls, energy: Energy) -> bool:
        return any(relaxation.strategy == cls.name for relaxation in energy.relaxations)

    @classmethod
    def title(cls) -> str:
        return f"the strategy '{cls.name or cls.__module__.removeprefix('proxlang.relax.').partition('.')[0]}'"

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


@strategy
class Convex(Strategy):
    """The model as it stands."""

    priority = -100
    resumes = spreads = True

    def __init__(self, energy: Energy, evaluate: Evaluator, options: Options) -> None:
        super().__init__(energy, evaluate, options)
        check_data(split(energy, evaluate.sizes, options.host_is_near), evaluate)

    @classmethod
    def claims(cls, energy: Energy) -> bool:
        return True

    def _solver(self) -> ConvexSolver:
        return ConvexSolver(self.energy, self.evaluate, self.options, Monitor(self.options))

    def explain(self) -> str:
        return self._solver().explain()

    def kernels(self) -> list[Step]:
        return self._solver().kernels()

    def solve(self, monitor: Monitor) -> Outcome:
        return solve_convex(self.energy, self.evaluate, self.options, monitor, self.checkpoint)


def choose_strategy(energy: Energy) -> type[Strategy]:
    names = [kind.name for kind in STRATEGIES if kind.name]
    for relaxation in energy.relaxations:
        if relaxation.strategy not in names:
            hint = suggestion(relaxation.strategy, names) or (f"; there are {', '.join(names)}" if names else "")
            raise relaxation.span.error(f"this release has no strategy '{relaxation.strategy}'{hint}")
    return max((kind for kind in STRATEGIES if kind.claims(energy)), key=lambda kind: kind.priority)
