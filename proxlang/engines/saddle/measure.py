"""Runs the certificate kernels and turns their totals into an energy, a bound and an error."""

from __future__ import annotations

import math
from collections import defaultdict
from dataclasses import dataclass

from proxlang.engines.saddle.certificate import MAXIMA, SHRINK, certificate
from proxlang.engines.saddle.session import Session
from proxlang.engines.saddle.survey import Survey

ROUNDING = 1e-12  # of the sum of all addends' sizes: far more than float64 sums lose
WORTH_REPAIRING = 0.5  # a larger shrinking of the duals leaves a bound that says nothing


@dataclass(frozen=True)
class Measure:
    energy: float
    dual: float  # the dual value with any excess ignored: an estimate, not a bound
    bound: float | None  # from this iterate alone
    violation: float
    infeasibility: float  # the violation relative to the size of what is constrained
    penalty: float  # by how much the violation may have lowered the energy
    slack: float  # by how much the excess may have raised the dual value
    residual: float  # the excess relative to the forces that should have cancelled
    magnitude: float
    lag: float  # the part of the gap that is due to duals which do not fit the unknowns

    @property
    def primal_share(self) -> float | None:
        """The rest of the gap over `lag`. Longer primal steps lower it, longer dual steps raise it."""
        rest = self.energy - (self.dual - self.slack if self.bound is None else self.bound) - self.lag
        return max(rest / self.lag, 1e-12) if 0 < self.lag < math.inf and math.isfinite(rest) else None


class Gauge:
    def __init__(self, session: Session, survey: Survey) -> None:
        self._session = session
        self._certificate = session.build(certificate, survey.strict, survey.bounded)
        self._constant = session.evaluate.number(session.plan.saddle.constant)
        self.first_sizes: dict[str, float] = {}  # of what is constrained
        session.program(self._certificate.steps)
        self.can_shrink = any(SHRINK in step.reads for step in self._certificate.steps)

    def _totals(self, shrink: float) -> dict[str, float]:
        session, fields = self._session, self._certificate.totals
        if self.can_shrink:
            session.workspace.upload(SHRINK, shrink)
        session.run(self._certificate.steps)
        totals: dict[str, float] = defaultdict(float)
        for quantity, value in zip(fields.values(), session.workspace.read(list(fields)), strict=True):
            totals[quantity] = (
                max(value, totals[quantity]) if quantity.split()[0] in MAXIMA else totals[quantity] + value
            )
        return totals

    def _bound(self, totals: dict[str, float]) -> float | None:
        bound = totals["dual"] + self._constant - ROUNDING * (totals["dual_magnitude"] + abs(self._constant))
        return bound if totals["excess"] == 0 and math.isfinite(bound) else None

    def at_zero(self) -> float | None:
        """The bound from duals of zero, which is exact whenever the optimum has no forces in it."""
        return self._bound(self._totals(0.0)) if self.can_shrink else None

    def measure(self) -> Measure:
        totals = self._totals(1.0)
        bound, shrink, latest = self._bound(totals), 1.0, totals
        for _ in range(3):  # fixed forces and one-sided domains can make the first estimate fall short
            shrink *= 1 - latest["overshoot"] * (1 + 1e-6) - 1e-14
            if bound is not None or not self.can_shrink or not latest["excess"] or not shrink > WORTH_REPAIRING:
                break
            latest = self._totals(shrink)
            bound = self._bound(latest)
        labels = [quantity.split()[1] for quantity in totals if quantity.startswith("violation")]
        infeasibility = 0.0
        for label in (label for label in labels if not label.startswith("-")):  # the primal step meets the others
            size = max(totals[f"size {label}"], 1e-3 * self.first_sizes.setdefault(label, totals[f"size {label}"]))
            infeasibility = max(infeasibility, totals[f"violation {label}"] / size if size else 0.0)
        return Measure(
            energy=totals["energy"] + self._constant,
            dual=totals["dual"] + self._constant,
            bound=bound,
            violation=max((totals[f"violation {label}"] for label in labels), default=0.0),
            infeasibility=infeasibility,
            penalty=totals["penalty"],
            lag=totals["lag"],
            slack=totals["slack"],
            residual=math.sqrt(totals["residual"] / totals["force"]) if totals["force"] else 0.0,
            magnitude=totals["dual_magnitude"] + abs(totals["energy"]),
        )
