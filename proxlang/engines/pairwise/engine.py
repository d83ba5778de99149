"""What all methods do between their iterations: round, fuse that into the best labelling, and improve it by moves."""

import math
from abc import abstractmethod
from collections.abc import Sequence
from typing import ClassVar

from proxlang.engines.pairwise.moves import Incumbent
from proxlang.engines.pairwise.network import Network
from proxlang.graph.axes import Array
from proxlang.run.checkpoint import Checkpoint, State
from proxlang.run.loop import Engine, Standing, run
from proxlang.run.monitor import Monitor
from proxlang.run.options import Options

BEFORE_MOVES = 0.7  # the share of a time limit after which the moves get their turn
TESTS_PER_DOUBLING = 12  # of the iterations, about: a test costs several of them, and a late one wastes a twelfth


class PairwiseEngine(Engine):
    name: ClassVar[str]
    relaxed_energy: float | None = None

    def __init__(self, network: Network, start: Array, simple: bool, saved: State, monitor: Monitor) -> None:
        """If `simple`, absolute differences are relaxed to those of the mean labels."""
        self.network, self.simple, self.monitor, self.options = network, simple, monitor, monitor.options
        self.bound: float | None = saved.get("bound")  # on the energy as written
        self.is_resumed = self.name in saved  # at a test, whose rounding has been offered already
        with monitor.compiling():
            self.best = Incumbent(network, start)
        self.open(saved.get(self.name))

    @classmethod
    def bytes_per_point(cls, counts: Sequence[int], layers: Sequence[int], options: Options) -> int:
        return 0

    def error(self, gap: float, height: float) -> float:
        return self.network.floor.error(gap, height, self.options.tol, self.best.height)

    def standing(self, error: float, needs_digits: bool = False) -> Standing:
        return Standing(self.network.floor.value + self.best.height, self.bound, error, needs_digits=needs_digits)

    def state(self) -> State:
        """The first release also kept "error" and "value". A resumed run measures them again."""
        return {"labelling": self.best.labelling, "bound": self.bound}

    def open(self, saved: State | None) -> None:
        """Compiles and fills its arrays. `saved` is what this same method has kept, if anything."""

    def close(self) -> None:
        """Frees its threads and memory."""

    @abstractmethod
    def solve(self, checkpoint: Checkpoint) -> str:
        """Returns the status."""

    def warm_state(self) -> dict[str, Array]:
        return {}

    def probabilities(self) -> Array | None:
        """The relaxed solution by point and joint label, if the method has one."""
        return None


class Expansion(PairwiseEngine):
    """No relaxation. An iteration offers every label once; its error is the share of the energy that it saved."""

    name = "expansion"

    def plan(self, most: int) -> int:
        return 1

    def advance(self, count: int, last: bool) -> None:
        before = self.best.height
        for _ in self.best.expansions:
            is_settled = next(self._moves)
            self.monitor.beat()
            if is_settled or self.monitor.cut:
                break
        self.best.recount()
        self._error = 0.0 if is_settled else self.error(before - self.best.height, self.best.height) or math.inf

    def measure(self) -> Standing:
        return self.standing(self._error)

    def solve(self, checkpoint: Checkpoint) -> str:
        self._moves = self.best.improve(self.best.expansions)
        return run(self, self.monitor, 0.0, keep=lambda now: checkpoint.keep(self.state, now))


class BoundAscent(PairwiseEngine):
    """A method that raises a bound. It is done when the gap of the labelling or that of the relaxation is closed."""

    spacing: ClassVar[int]  # the fewest iterations between two tests
    dual = 0.0  # the best bound on the height
    _moves_due = math.inf  # the seconds after which the moves get their turn
    _settled_at = math.inf  # the height at which no move helped

    @abstractmethod
    def _iterate(self, count: int) -> None: ...

    @abstractmethod
    def _rounded(self) -> Array: ...

    @abstractmethod
    def _certify(self) -> tuple[float, bool]:
        """Raises the bound. Returns the error of the relaxation, and whether float32 may be its cause."""

    def _raise(self, dual: float, rounding: float = 0.0) -> None:
        self.dual, bound = max(self.dual, dual), self.network.floor.bound(dual * (1 - self.network.misfit) - rounding)
        self.bound = bound if self.bound is None else max(self.bound, bound)

    @property
    def _gap(self) -> float:
        return self.error(self.best.height - self.dual, self.best.height)

    def plan(self, most: int) -> int:
        return 0 if self.is_resumed else min(max(self.spacing, self.monitor.iterations // TESTS_PER_DOUBLING), most)

    def advance(self, count: int, last: bool) -> None:
        self._iterate(count)
        if self.monitor.seconds >= self._moves_due and not self.monitor.cut:
            self._moves_due = math.inf
            self.measure()
            self._polish()

    def measure(self) -> Standing:
        if not self.is_resumed:
            self.best.offer(self._rounded(), fusing=not self.monitor.cut)
        self.is_resumed, (self._error, needs_digits) = False, self._certify()
        return self.standing(min(self._error, self._gap), needs_digits)

    def _polish(self) -> None:
        """Moves, until none helps or the labelling is proved good enough."""
        best, monitor, tol = self.best, self.monitor, self.options.tol
        for moves in (best.nudges, best.expansions):
            made, is_settled = best.improve(moves), best.height == self._settled_at
            while not (is_settled or monitor.cut or self._gap <= tol):
                is_settled = next(made)
                monitor.beat()
            best.recount()
        self._settled_at = best.height if is_settled else math.inf

    def solve(self, checkpoint: Checkpoint) -> str:
        monitor, tol, limit = self.monitor, self.options.tol, self.options.time_limit
        self._moves_due = math.inf if limit is None else BEFORE_MOVES * limit
        status, before = run(self, monitor, tol, keep=lambda now: checkpoint.keep(self.state, now)), self.best.height
        self._polish()
        if self.best.height < before:
            monitor.report(self.network.floor.value + self.best.height, self.bound, min(self._error, self._gap))
            checkpoint.keep(self.state, now=bool(monitor.cut))
        if self._gap <= tol:
            return "converged"
        return monitor.cut or status if status == "converged" else status
