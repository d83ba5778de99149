"""Decides when a run is worth a repair of its duals or a search for a ray, both of which cost many iterations."""

from __future__ import annotations

import functools
import math
from collections.abc import Callable
from dataclasses import replace

from proxlang.engines.saddle.extent import Extents
from proxlang.engines.saddle.measure import Gauge, Measure
from proxlang.engines.saddle.normal import NormalEquations
from proxlang.engines.saddle.pivots import choose_pivots, resting_dual
from proxlang.engines.saddle.rays import CANCELLED, falls_without_end
from proxlang.engines.saddle.repair import Repair
from proxlang.engines.saddle.session import Session
from proxlang.engines.saddle.survey import Survey
from proxlang.engines.saddle.verdict import Verdict
from proxlang.graph import ops
from proxlang.memory import fits
from proxlang.run.checkpoint import State, named_state, restore_named

# Tuned on deblurring, tomography, demosaicing and linear programs. The residuals overstate the repaired gap.
FIRST_AIM = 10  # times `tol`: the estimated error at which the first repair is tried
LEAST_ADVANCE, MOST_ADVANCE = 0.7, 0.05  # by which that aim falls after a repair that did not suffice
UNPROVED_ADVANCE = 0.3  # and after one that gave no bound at all
PATIENCE = 4  # times the iterations at which the residuals met `tol`; then the run ends on them
LEAST_PRODUCTS = 400  # that a repair or a ray may take; beyond that, as many as there have been iterations
RAY_SPACING = 2  # by which the iterations grow between two searches
WORKING_VECTORS = 20  # of the size of the unknowns, in float64

NO_EXTENT = "{} has no range, and the terms are not shown to keep it from growing without end; give it a range"
NOT_SPREAD = "{} has no range, and its size is not bounded from the terms under MPI; give it a range"
NO_MEMORY = "the duals would have to be repaired, for which there is too little memory; give each unknown a tight range"
NOT_CLOSED = "the run ended on its residuals, since no repair of its duals closed the gap; a tight range would help"
TOO_EARLY = "the run stopped before its duals were near enough to feasible ones to prove a bound"
_NAMES = {name: name for name in ("aim", "repairs", "solved_at", "searched_at", "is_feasible", "reason")}


class Prover:
    """Belongs to one solve; `attach` gives it the session in use."""

    def __init__(self, verdict: Verdict) -> None:
        self._verdict = verdict
        self.aim, self.repairs = FIRST_AIM * verdict.tol, 0
        self.solved_at = self.searched_at = 0
        self.is_feasible = False  # whether the constraints alone have been met
        self.reason = ""  # why no repair will close the gap, once that is known

    def attach(self, session: Session, survey: Survey, gauge: Gauge, floor: float | None) -> None:
        """`floor` is the bound from duals at rest."""
        self._session, self._survey, self._gauge, self._floor = session, survey, gauge, floor
        self._extents: tuple[float, Callable[[str], float]] = -math.inf, lambda name: math.inf
        vars(self).pop("_system", None)

    def state(self) -> State:
        return named_state(self, _NAMES)

    def restore(self, saved: State) -> None:
        restore_named(self, _NAMES, saved)

    @functools.cached_property
    def _system(self) -> NormalEquations:
        return NormalEquations(self._session)

    def _fits(self) -> bool:
        plan, sizes = self._session.plan, self._session.evaluate.sizes
        unknowns, everything = (
            sum(math.prod(sizes.shape(block.axes)) for block in blocks)
            for blocks in (plan.primals.values(), self._session.blocks.values())
        )
        return sizes.slab.team.all(fits(8 * (WORKING_VECTORS * unknowns + 5 * everything) * sizes.slab.team.neighbours))

    def _extent(self, name: str, ceiling: float) -> float:
        saddle, pivots = self._session.plan.saddle, choose_pivots(self._session.plan, self._survey.bounded)
        terms = [*saddle.duals, *saddle.absorbed]
        traits = [term.atom.describe() for term in terms]
        is_plain = not saddle.linear and all(t.nonnegative or t.least_at_zero or t.is_set for t in traits)
        floor = self._gauge.constant if is_plain else self._floor
        if floor is None or self._system.team.ranks > 1 or not math.isfinite(ceiling):
            return math.inf
        if ceiling > self._extents[0]:
            if not is_plain:  # the floor is then made of the other terms' minima together
                resting = [term for term in saddle.duals if not resting_dual(saddle, term)]
                terms = [t for t in resting if not saddle.linear or not any(saddle.duals[p.term] is t for p in pivots)]
                terms += [term for term in saddle.absorbed if term.atom.describe().is_set]
            budget = 4 * max(ceiling - floor, 0.0) + self._gauge.rounding * abs(ceiling)
            with self._session.monitor.compiling():
                import scipy.sparse.csgraph  # noqa: F401
            self._extents = (
                floor + budget / 2,
                Extents(self._system, self._survey, terms, budget, is_plain, self._gauge.rounding),
            )
        return self._extents[1](name)

    def _obstacle(self, ceiling: float) -> str:
        """Why a repair cannot help."""
        plan = self._session.plan
        if not self._fits():
            return NO_MEMORY
        served = {pivot.unknown for pivot in choose_pivots(plan, self._survey.bounded)} | self._survey.bounded
        served |= {name for term in plan.saddle.absorbed for name in term.unknowns}
        for primal in plan.saddle.primals:
            name, is_bare = primal.variable.name, not primal.has_bounds and primal.quadratic == ops.ZERO
            if is_bare and name not in served and self._extent(name, ceiling) == math.inf:
                return (NOT_SPREAD if self._system.team.ranks > 1 else NO_EXTENT).format(name)
        return ""

    def _repaired(self, measure: Measure, done: int, tol: float) -> Measure:
        ceiling, allowed = max(measure.dual, measure.energy), tol * self._verdict.size(measure.energy)
        if obstacle := self._obstacle(ceiling):
            self.reason = obstacle
            return measure
        pivots = {pivot.unknown for pivot in choose_pivots(self._session.plan, self._survey.bounded)}
        outside = Repair(self._system, self._survey).for_bound(
            allowed,
            tol,
            lambda name: math.inf if name in pivots else self._extent(name, ceiling),
            self._gauge.rounding,
            max(LEAST_PRODUCTS, done),
            exact=self.repairs % 2 == 0,
        )
        shrink = 1 - outside * (1 + 1e-6) - self._gauge.rounding if outside < 0.5 else 1.0
        proof = self._gauge.proof(self._gauge.totals(shrink, is_repaired=True), shrink, self._extent)
        self._verdict.note(proof.bound)
        return replace(measure, **proof._asdict())

    def error(self, measure: Measure, done: int, error: float, is_last: bool) -> float:
        """The verdict's `error`, except that residuals end no run whose gap a repair may yet close."""
        verdict, tol = self._verdict, self._verdict.tol
        verdict.aim = self.aim if measure.is_charged and not self.reason else tol
        if (
            self.reason
            or not measure.is_charged
            or max(verdict.gap_error(measure), verdict.constraint_error(measure)) <= tol
        ):
            return error
        is_due = error <= self.aim and verdict.constraint_error(measure) <= tol
        if is_due or (is_last and error < 1):
            repaired = self._repaired(measure, done, tol if is_due else max(tol, error / FIRST_AIM))
            proved = max(verdict.gap_error(repaired), verdict.constraint_error(measure))
            if proved <= tol or self.reason:
                verdict.aim = tol
                return min(proved, error)
            if is_due:
                advance = (
                    UNPROVED_ADVANCE if repaired.bound is None else max(LEAST_ADVANCE * tol / proved, MOST_ADVANCE)
                )
                self.repairs += repaired.bound is None
                verdict.aim = self.aim = advance * error
        self.solved_at = self.solved_at or (done if error <= tol else 0)
        if self.solved_at and done >= PATIENCE * self.solved_at and error <= tol:
            self.reason = NOT_CLOSED
            return error
        return min(verdict.gap_error(measure), max(error, 2 * tol)) if error <= tol else error

    def is_search_due(self, done: int) -> bool:
        if done < RAY_SPACING * self.searched_at or not self._fits():
            return False
        self.searched_at = done
        return True

    def has_primal_ray(self, done: int) -> bool:
        """The direction to try is the way that the unknowns have come from their levels."""
        system = self._system
        levels = system.vector(lambda entry: self._survey.levels[min(entry.node.unknowns)])
        return falls_without_end(system, system.iterate() - levels, max(LEAST_PRODUCTS, done))

    def has_dual_ray(self, done: int) -> bool:
        """For a problem without an energy: duals whose forces cancel, and whose value is above zero (Farkas)."""
        Repair(self._system, self._survey).for_ray(self._gauge.rounding, max(LEAST_PRODUCTS, done))
        totals = self._gauge.totals(is_repaired=True)
        charge = totals["left_moment"] if totals["left_share"] <= CANCELLED else totals["left_cost"]
        return totals["dual"] > charge + self._gauge.margin(totals)
