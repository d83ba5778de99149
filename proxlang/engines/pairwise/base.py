"""What a method that solves a relaxation offers."""

from abc import ABC, abstractmethod
from dataclasses import dataclass
from typing import ClassVar

from proxlang.graph.axes import Array
from proxlang.run.checkpoint import State


@dataclass(frozen=True)
class Reading:
    bound: float  # on the energy as written
    labelling: Array
    error: float  # how far the relaxation is from solved, to be compared with `tol`
    relaxed_energy: float | None = None


class Method(ABC):
    name: ClassVar[str]
    spacing: int  # the fewest iterations between two readings

    @abstractmethod
    def iterate(self, most: int) -> int:
        """Runs for a moment, at least one iteration and at most `most`. Returns how many."""

    @abstractmethod
    def read(self, energy: float) -> Reading:
        """`energy` is that of the best labelling so far. The method may adapt itself to what it finds."""

    @abstractmethod
    def warm_state(self) -> dict[str, Array]: ...

    @abstractmethod
    def state(self) -> State:
        """All that `restore` needs to go on as if nothing had happened."""

    @abstractmethod
    def restore(self, saved: State) -> None: ...

    @abstractmethod
    def close(self) -> None: ...

    def probabilities(self) -> Array | None:
        """The relaxed solution by point and joint label, if the method has one."""
        return None
