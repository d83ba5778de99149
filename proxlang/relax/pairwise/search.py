"""The outer loop: raise the bound, keep the best labelling, and improve that by expansion moves."""

import math

from proxlang.graph.axes import Array
from proxlang.relax.pairwise.base import Method, Reading
from proxlang.relax.pairwise.expansion import Expansion
from proxlang.relax.pairwise.network import Network
from proxlang.solve.monitor import Monitor
from proxlang.solve.options import Options
from proxlang.solve.result import relative_gap

BEFORE_MOVES = 0.7  # the share of a time limit after which the moves get their turn


class Search:
    def __init__(self, network: Network, start: Array, options: Options, monitor: Monitor) -> None:
        self._network, self._options, self._monitor = network, options, monitor
        self.labelling = network.revived(start)
        self.energy = network.energy(self.labelling)
        self.last: Reading | None = None
        self.bound: float | None = None
        # The best rounding since the last moves. It is often a better place to start them than a lower local minimum.
        self._rounding: tuple[float, Array] | None = None
        with monitor.compiling():
            self._expansion = Expansion(network)

    @property
    def _gap(self) -> float:
        gap = relative_gap(self.energy, self.bound)
        return math.inf if gap is None else max(gap, 0.0)

    @property
    def _cut_short(self) -> str | None:
        """The limit on iterations is for the relaxation; the moves that follow heed only the others."""
        return None if self._monitor.stop == "max_iter" else self._monitor.stop

    def _offer(self, labelling: Array) -> None:
        labelling = self._network.revived(labelling)
        energy = self._network.energy(labelling)
        if self._rounding is None or energy < self._rounding[0]:
            self._rounding = energy, labelling
        if energy < self.energy:
            self.labelling, self.energy = labelling, energy

    def _polish(self, error: float) -> None:
        """Expansion moves, until none helps or the labelling is proved good enough."""
        if self._rounding is None or self._cut_short or self._gap <= self._options.tol:
            return
        (energy, labelling), self._rounding = self._rounding, None
        for gain in self._expansion.improve(labelling):
            energy -= gain
            if energy < self.energy:
                self.labelling, self.energy = labelling, energy
            self._monitor.beat()
            if self._cut_short or self._gap <= self._options.tol:
                break
        self.energy = self._network.energy(self.labelling)
        self._monitor.report(self.energy, self.bound, min(error, self._gap))

    def relax(self, method: Method) -> str:
        """Returns the status."""
        monitor, tol, limit = self._monitor, self._options.tol, self._options.time_limit
        moves_due = math.inf if limit is None else BEFORE_MOVES * limit
        while True:
            target = monitor.iterations + min(max(method.spacing, monitor.iterations // 12), monitor.iterations_left)
            while True:
                monitor.iterations += method.iterate(target - monitor.iterations)
                monitor.beat()
                if monitor.iterations >= target or monitor.stop or monitor.seconds >= moves_due:
                    break
            self.last = method.read(self.energy)
            self.bound = self.last.bound if self.bound is None else max(self.bound, self.last.bound)
            self._offer(self.last.labelling)
            monitor.report(self.energy, self.bound, min(self.last.error, self._gap))
            solved = self.last.error <= tol
            if solved or monitor.stop or monitor.seconds >= moves_due:
                self._polish(self.last.error)
                moves_due = math.inf
            if self._gap <= tol:
                return "converged"
            if solved or monitor.stop:
                return (self._cut_short or "converged") if solved else str(monitor.stop)

    def expand(self) -> str:
        """Expansion moves alone. An iteration offers every label once; its error is the share of energy it saved."""
        monitor, before, count = self._monitor, self.energy, len(self._expansion.moves)
        for done, gain in enumerate(self._expansion.improve(self.labelling)):
            monitor.iterations += done % count == 0
            self.energy -= gain
            monitor.beat()
            if (done + 1) % count == 0 or self._cut_short:
                monitor.report(self.energy, None, (before - self.energy) / (abs(self.energy) or 1.0))
                if monitor.stop and (before > self.energy or self._cut_short):
                    return str(monitor.stop)
                before = self.energy
        monitor.report(self.energy, None, 0.0)
        return "converged"
