"""What outer loops share whose one iteration is a round of inner solves, each by a pipeline of its own."""

from __future__ import annotations

import math
from collections.abc import Mapping, Sequence
from typing import ClassVar

from proxlang.graph.axes import Array
from proxlang.run.checkpoint import Checkpoint, named_state, restore_named
from proxlang.run.gap import Yardstick
from proxlang.run.loop import Engine, run
from proxlang.run.monitor import Monitor
from proxlang.run.result import Outcome

# The iterations of an inner solve. At first its problem is about to change anyway. One that was cut short proves
# nothing by standing still, so it then gets far more.
FIRST_PATIENCE, GROWTH, GROWTH_AT_REST = 100.0, 1.25, 8


class Rounds(Engine):
    """A subclass advances by one round, and measures. A checkpoint holds the state after a whole round."""

    FORMAT: ClassVar[Mapping[str, str]] = {
        name: name for name in ("values", "duals", "multipliers", "energies", "patience", "error")
    }

    def __init__(self, values: dict[str, Array], tol: float, monitor: Monitor) -> None:
        self.values, self.tol, self.monitor = values, tol, monitor
        self.duals: dict[str, dict[str, Array]] = {}  # of each inner problem
        self.multipliers: dict[str, Array] = {}
        self.energies: list[float] = []  # after each round
        self.patience, self.error, self.is_whole = FIRST_PATIENCE, math.inf, True
        self.failure: str | None = None

    def resume(self, checkpoint: Checkpoint) -> bool:
        """Returns whether there was anything to go on from."""
        restore_named(self, self.FORMAT, saved := checkpoint.take() or {})
        return bool(saved)

    def run(self, checkpoint: Checkpoint) -> str:
        def keep(now: bool) -> None:
            if self.is_whole:
                checkpoint.keep(lambda: named_state(self, self.FORMAT), now)

        return run(self, self.monitor, self.tol, keep=keep)

    def plan(self, most: int) -> int:
        """A resumed run may have ended already."""
        return 0 if self.error <= self.tol or (self.monitor.history and self.monitor.stop) else 1

    def judge(self, gain: float, height: float, solves: Sequence[Outcome]) -> bool:
        """Sets the error from what a round has gained, or could. Returns whether that can be trusted.

        An inner problem takes what it cannot change for a part of its floor. The energy lies at least its `height`
        above that of the whole, and at least as far as the rounds have brought it down.
        """
        energy, rounding = self.energies[-1], max(solve.yardstick.rounding for solve in solves)
        floor = energy - max(height, self.energies[0] - energy)
        self.error = Yardstick(floor, rounding=rounding).error(gain, energy, self.tol)
        if all(solve.status == "converged" for solve in solves):
            return True
        is_at_rest = self.error <= self.tol
        self.patience *= GROWTH_AT_REST if is_at_rest else GROWTH
        self.error = math.inf if is_at_rest else self.error
        return not is_at_rest
