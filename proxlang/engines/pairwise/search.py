"""The outer loop: raise the bound, fuse each rounding into the best labelling, and improve that by moves."""

import math

from proxlang.engines.pairwise.base import Method
from proxlang.engines.pairwise.moves import Moves
from proxlang.engines.pairwise.network import Network
from proxlang.graph.axes import Array
from proxlang.run.checkpoint import Checkpoint, State
from proxlang.run.monitor import Monitor
from proxlang.run.options import Options
from proxlang.run.result import relative_gap

BEFORE_MOVES = 0.7  # the share of a time limit after which the moves get their turn


class Search:
    def __init__(
        self, network: Network, start: Array, options: Options, monitor: Monitor, checkpoint: Checkpoint
    ) -> None:
        self._network, self._options, self._monitor, self._checkpoint = network, options, monitor, checkpoint
        self.labelling = network.revived(start)
        self.energy = network.energy(self.labelling)
        self.bound: float | None = None
        self.relaxed_energy: float | None = None
        self._error: float | None = None  # of the relaxation at its last reading
        self._settled = False  # whether no move helps
        with monitor.compiling():
            self._moves = Moves(network)

    @property
    def _gap(self) -> float:
        gap = relative_gap(self.energy, self.bound)
        return math.inf if gap is None else max(gap, 0.0)

    @property
    def _cut_short(self) -> str | None:
        """The limit on iterations is for the relaxation; the moves that follow heed only the others."""
        return None if self._monitor.stop == "max_iter" else self._monitor.stop

    def _keep(self, method: Method | None, now: bool) -> None:
        state = {"labelling": self.labelling, "bound": self.bound, "error": self._error, "value": self.relaxed_energy}
        self._checkpoint.keep(lambda: state | ({method.name: method.state()} if method else {}), now)

    def resume(self, saved: State | None, method: Method | None) -> None:
        """The labelling has come in as the start. A method takes its own state only, but any bound stays true."""
        if saved is not None:
            self.bound = saved["bound"]
            if method and method.name in saved:
                method.restore(saved[method.name])
                self._error, self.relaxed_energy = saved["error"], saved["value"]

    def _offer(self, rounding: Array) -> None:
        """Roundings err in different places, so their fusion is far better than the best of them."""
        other, before = self._network.revived(rounding), self.energy
        if (energy := self._network.energy(other)) < self.energy:
            self.labelling, other, self.energy = other, self.labelling, energy
        if not self._cut_short and self._moves.fuse(self.labelling, other, self.energy):
            self.energy = self._network.energy(self.labelling)
        self._settled &= self.energy == before

    def _polish(self) -> None:
        """Moves, until none helps or the labelling is proved good enough."""
        for moves in (self._moves.nudges, self._moves.expansions):
            if self._settled or self._cut_short or self._gap <= self._options.tol:
                return
            for gain in self._moves.improve(self.labelling, moves):
                self.energy -= gain
                self._monitor.beat()
                if self._cut_short or self._gap <= self._options.tol:
                    break
            else:
                self._settled = moves is self._moves.expansions
            self.energy = self._network.energy(self.labelling)

    def _advance(self, method: Method, deadline: float) -> float:
        """Iterates up to the next reading, and returns its error."""
        monitor = self._monitor
        target = monitor.iterations + max(
            1, min(max(method.spacing, monitor.iterations // 12), monitor.iterations_left)
        )
        while True:
            monitor.iterations += method.iterate(target - monitor.iterations)
            monitor.beat()
            if monitor.iterations >= target or monitor.stop or monitor.seconds >= deadline:
                break
        reading = method.read(self.energy)
        self.bound = reading.bound if self.bound is None else max(self.bound, reading.bound)
        self.relaxed_energy = reading.relaxed_energy
        self._offer(reading.labelling)
        monitor.report(self.energy, self.bound, min(reading.error, self._gap))
        return reading.error

    def relax(self, method: Method) -> str:
        """Returns the status."""
        monitor, tol, limit = self._monitor, self._options.tol, self._options.time_limit
        moves_due = math.inf if limit is None else BEFORE_MOVES * limit
        if self._error is None:
            self._error = self._advance(method, moves_due)
        while True:
            solved = min(self._error, self._gap) <= tol
            self._keep(method, now=solved or bool(monitor.stop))
            if solved or monitor.stop or monitor.seconds >= moves_due:
                before, moves_due = self.energy, math.inf
                self._polish()
                if self.energy < before:
                    monitor.report(self.energy, self.bound, min(self._error, self._gap))
                    self._keep(method, now=bool(self._cut_short))
            if self._gap <= tol:
                return "converged"
            if solved or monitor.stop:
                return (self._cut_short or "converged") if solved else str(monitor.stop)
            self._error = self._advance(method, moves_due)

    def expand(self) -> str:
        """Expansion moves alone. An iteration offers every label once; its error is the share of energy it saved."""
        monitor, before, count = self._monitor, self.energy, len(self._moves.expansions)
        for done, gain in enumerate(self._moves.improve(self.labelling, self._moves.expansions)):
            monitor.iterations += done % count == 0
            self.energy -= gain
            monitor.beat()
            if (done + 1) % count == 0 or self._cut_short:
                monitor.report(self.energy, self.bound, (before - self.energy) / (abs(self.energy) or 1.0))
                self._keep(None, now=bool(monitor.stop))
                if monitor.stop and (before > self.energy or self._cut_short):
                    return str(monitor.stop)
                before = self.energy
        monitor.report(self.energy, self.bound, 0.0)
        self._keep(None, now=True)
        return "converged"
