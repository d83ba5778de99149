"""The one loop that runs every engine:

    repeat:
        iterate up to the next stopping test, in batches short enough for a stop to take effect
        measure, report, and offer a checkpoint
        end if the error is at most `tol`, if there is a proof that it never will be, or if the budget is spent
        go over to float64 if float32 has run out; otherwise let the engine adapt

A checkpoint holds the state at a test, before the engine has adapted, or between two batches. A resumed run repeats
that test or finishes that stretch, so it goes on as if nothing had happened.
"""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections.abc import Callable
from dataclasses import dataclass
from typing import ClassVar, TypeAlias

from proxlang.run.monitor import Monitor
from proxlang.run.precision import may_widen

FAILURES = ("infeasible", "unbounded", "diverged")
BATCH_SECONDS = 0.1  # native code returns this often: a stop then feels prompt, and the calls cost under a percent

Keep: TypeAlias = Callable[[bool], None]  # offers a checkpoint; told whether the run is about to end


@dataclass(frozen=True)
class Standing:
    """What a stopping test finds. `energy` and `lower_bound` go to the user, so they are those of the written model."""

    energy: float
    lower_bound: float | None
    error: float  # by the rule in gap.py; it is compared with `tol`
    failure: str | None = None  # "infeasible" or "unbounded" if that is proved, "diverged" after an overflow
    needs_digits: bool = False  # whether float32's rounding may be what is left of the error


class Engine(ABC):
    """An iteration, or an outer loop whose one iteration is a round of inner solves."""

    dtype: str = "float64"
    batch: int = 2  # iterations in the next native call; the loop fits it to the clock
    pauses: ClassVar[bool] = False  # whether its state can be saved between batches, and not only at tests

    @abstractmethod
    def plan(self, most: int) -> int:
        """The iterations up to the next stopping test, at most `most`. After resuming, what was left of them, or 0."""

    @abstractmethod
    def advance(self, count: int, last: bool) -> int | None:
        """Runs `count` iterations, or returns how many it ran instead. With `last`, the iterate is looked at next.

        An outer loop returns 0, since its inner loops have counted.
        """

    @abstractmethod
    def measure(self) -> Standing: ...

    def adapt(self, standing: Standing) -> None:  # noqa: B027
        """After a test that the run goes on from: steps, restarts, penalties."""

    def widen(self) -> bool:
        """Goes on in float64, if it can."""
        return False


def iterate(engine: Engine, count: int, monitor: Monitor, keep: Keep | None = None) -> bool:
    """Returns whether all `count` were run. If the run must stop, one last iteration leaves a point to look at."""
    while count > 0:
        is_cut = bool(monitor.stop)
        if keep:
            keep(is_cut)
        asked, started = 1 if is_cut else min(count, engine.batch), monitor.seconds
        done = engine.advance(asked, is_cut or asked == count)
        monitor.iterations += asked if done is None else done
        count -= done or asked
        elapsed = float(monitor.team.max(monitor.seconds - started))
        engine.batch = max(1, int(BATCH_SECONDS * (done or asked) / (elapsed + 1e-9)))
        monitor.beat()
        if is_cut:
            return False
    return True


def run(engine: Engine, monitor: Monitor, tol: float, *, keep: Keep | None = None) -> str:
    """Returns the status."""
    while True:
        count = engine.plan(max(1, monitor.iterations_left))
        is_whole = iterate(engine, count, monitor, keep if engine.pauses else None)
        standing = engine.measure()
        monitor.report(standing.energy, standing.lower_bound, standing.error)
        stop = monitor.stop
        status = standing.failure or ("converged" if standing.error <= tol else stop)
        is_short_of_digits = status == "diverged" or (status is None and standing.needs_digits)
        if keep and status not in FAILURES and (is_whole or not engine.pauses):
            keep(bool(status))
        if is_short_of_digits and not stop and may_widen(monitor.options, engine.dtype) and engine.widen():
            continue
        if status:
            return status
        engine.adapt(standing)
