"""Proves how large the unknowns can be at any point whose energy is below a ceiling.

Rounding leaves a small force on an unknown without a range. It lowers the dual value by at most its largest entry times
the *extent*, the most that `sum |u|` can be at a point that would beat the bound. At such a point each term lies at
most a known budget above its minimum, which bounds `|K_i u|_1`. From there:

1. A term that reads an entry pointwise or through an orthonormal transform bounds it. So does one that sums it with
   positive weights, as a blur or a projection does, if the entry has a lower end.
2. Differences bound an entry up to a few modes: a constant or a ramp along an axis (Poincare's inequality), or a
   constant on each set of points that they connect. Along other axes, each position is a mode.
3. The smallest eigenvalue of `K^T W K` on those modes bounds their coefficients. A mode that no term sees is left
   out, since every point has a twin without it.

The result may be too large by many orders of magnitude; it multiplies a force of the size of rounding.
"""

from __future__ import annotations

import functools
import math
from collections import defaultdict
from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from proxlang.engines.saddle.differences import (
    Difference,
    Row,
    as_difference,
    coefficient,
    is_pointwise,
    read_row,
)
from proxlang.engines.saddle.measure import Gauge
from proxlang.engines.saddle.modes import Modes, are_few, components, gram, polynomials
from proxlang.engines.saddle.normal import NormalEquations
from proxlang.engines.saddle.pivots import choose_pivots, resting_dual
from proxlang.engines.saddle.survey import Survey
from proxlang.graph import ops
from proxlang.graph.axes import Array, aligned
from proxlang.graph.node import Unknown
from proxlang.operators.base import Staged
from proxlang.split.affine import offset
from proxlang.split.saddle import Term
from proxlang.split.taps import Entry

FAINT = 1e-6  # of a term's largest weight; rows with less would only spoil its bound
WIDEST_HELD = 1e6  # in spreads of the unknown; a wider range says less than the terms do
WEIGHT_RANGE = 1e-3  # of the terms' bounds, so that an equality does not drown the others in step 3
SAFETY = 1.01  # for the rounding of these small systems, whose condition is limited
NEAREST_MASS = 1e3  # in spreads from the level; a lower end beyond that says less than the modes do


@dataclass(frozen=True)
class _Limits:
    """Of `K u` over a term's used rows."""

    row: float  # the 1-norm of one entry from each group
    total: float  # the 1-norm
    length: float  # the 2-norm


class Extents:
    """`terms` are those that lie at most `budget` above their minima; G does so if `curved`."""

    def __init__(
        self, system: NormalEquations, survey: Survey, terms: list[Term], budget: float, curved: bool, rounding: float
    ) -> None:
        self._system, self._evaluate, self._rounding = system, system.session.evaluate, rounding
        self._limits = {term: limits for term in terms if (limits := self._limits_of(term, budget))}
        self._survey, self._scales = survey, dict(zip(system.plan.primals, survey.primal_scales, strict=True))
        self._held = self._held_sizes(budget if curved else math.inf)
        self._known = {e: float(self._held[part].sum()) for e, part in system.parts.items()}
        self._known = {entry: size for entry, size in self._known.items() if size < math.inf}
        self._rows = [row for term in self._limits for row in self._read(term)]
        for term in self._limits:
            self._through_isometry(term)
        for term in self._limits:
            self._through_mass(term)
        while self._pointwise():
            pass

    def __call__(self, name: str) -> float:
        entries = [entry for entry in self._system.parts if name in entry.node.unknowns]
        known = self._known if all(entry in self._known for entry in entries) else self._known | self._through_modes
        return SAFETY * sum(known.get(entry, math.inf) for entry in entries)

    def _used(self, term: Term) -> Array:
        weight = np.asarray(self._evaluate(term.weight))
        return np.asarray(weight > FAINT * weight.max())

    def _limits_of(self, term: Term, budget: float) -> _Limits | None:
        """An atom's reach is concave, so the sum over the groups is largest where they share the budget evenly."""
        evaluate, used, shape = self._evaluate, self._used(term), self._evaluate.sizes.shape
        if not used.any() or any(name.startswith("#") for name in term.unknowns):
            return None
        groups, rise = math.prod(shape(term.axes)), budget / float(evaluate(term.weight)[used].min())
        known = [evaluate(node) for node in term.parameters]
        mean, largest = term.atom.reach(rise / groups, known), term.atom.reach(rise, known)
        count, shift, squared_shift = 0, 0.0, 0.0
        for node in (piece.node for piece in term.pieces):
            entries, offsets = math.prod(shape(node.axes)), np.abs(evaluate(offset(node)), dtype=float)
            count, shift = count + entries, shift + entries * float(offsets.mean())
            squared_shift += entries * float(np.square(offsets).mean())
        length = math.sqrt(count * mean * largest) + math.sqrt(squared_shift)
        return _Limits(groups * mean + shift, count * mean + shift, length) if length < math.inf else None

    def _held_sizes(self, budget: float) -> Array:
        """What each entry's range or own square allows."""
        system, scales = self._system, self._scales
        if not any(
            ops.INF not in (p.high, ops.neg(p.low)) or self._evaluate.most(p.quadratic)
            for p in system.plan.saddle.primals
        ):
            return np.broadcast_to(np.inf, system.size)
        low, high, curvature = system.of_primals("low"), system.of_primals("high"), system.of_primals("quadratic")
        is_held = high - low <= WIDEST_HELD * system.by_unknown(scales.__getitem__)
        with np.errstate(divide="ignore"):
            by_square = np.abs(system.of_primals("centre")) + np.sqrt(2 * budget / curvature)
        return np.asarray(np.minimum(by_square, np.where(is_held, np.maximum(-low, high), np.inf)))

    def _read(self, term: Term) -> list[Row]:
        system, layout, rows = self._system, self._system.plan.layout, []
        least, limits = FAINT * self._evaluate.most(term.weight), self._limits[term]
        for piece in term.pieces:
            bound = limits.total if layout.loops(piece.group) else limits.row
            for at in layout.components(piece.node.axes):
                used = system.component(term.weight, at, layout.loops(piece.node.axes)) > least
                rows.append(read_row(system, piece.node, at, used, bound))
        return [row for row in rows if row]

    def _through_isometry(self, term: Term) -> None:
        """`|u|_1 <= sqrt(n) |u|_2 = sqrt(n) |K u|_2`."""
        system, node = self._system, term.pieces[0].node
        taps, components = system.plan.saddle.taps, system.plan.layout.components

        def read_once(reader: Any) -> dict[Entry, float]:
            own = [taps(reader, at) for at in components(reader.axes)]
            plain = [t[0] for t in own if len(t) == 1 and not t[0].margins and not t[0].source.offsets]
            axes = system.plan.layout.loops(reader.axes)
            found = {
                t.source: float(np.abs(coefficient(system, t, axes)).min())
                for t in plain
                if system.axes(t.source) == axes
            }
            return found if len(found) == len(own) and min(found.values()) > 0 else {}

        outer = read_once(node) if self._used(term).all() else {}
        stages = {source.node for source in outer}
        if len(stages) == 1 and isinstance((stage := stages.pop()).op, Staged) and stage.op.isometry:
            inner = read_once(stage.args[0]) if len(outer) == len(components(stage.axes)) else {}
            for entry in (entry for entry in inner if isinstance(entry.node.op, Unknown)):
                size = (
                    math.sqrt(math.prod(system.shape(entry)))
                    * self._limits[term].length
                    / (min(outer.values()) * inner[entry])
                )
                self._known[entry] = min(size, self._known.get(entry, math.inf))

    def _through_mass(self, term: Term) -> None:
        """If `u >= low` and the sums g of K's columns are positive, `min(g) |u - low|_1 <= sum of K (u - low)`."""
        system, (name, *others) = self._system, term.unknowns
        entries = [entry for entry in system.parts if name in entry.node.unknowns]
        low = system.plan.saddle.primal(name).low
        is_near = self._evaluate.least(low) >= self._survey.levels[name] - NEAREST_MASS * self._scales[name]
        if others or all(entry in self._known for entry in entries) or not is_near:
            return
        if not (system.plan.saddle.taps.stages(piece.node for piece in term.pieces) and self._used(term).all()):
            return
        for rows in system.rows:
            for block in rows.images:
                if rows.term is term or system.has_images:
                    system.session.put(block, float(rows.term is term))
        system.has_images = True
        sums = [system.part(own, entry) for own in [system.backward()] for entry in entries]
        least, most = min(float(own.min()) for own in sums), max(float(own.max()) for own in sums)
        if least > FAINT * most:
            at_low = self._evaluate.most(ops.folded(ops.ABS, low)) * sum(own.size for own in sums)
            self._known |= dict.fromkeys(entries, SAFETY * (self._limits[term].total + most * at_low) / least + at_low)

    def _open_rows(self) -> list[Row]:
        """With the entries whose extents are known taken to the other side."""
        rows = []
        for row in self._rows:
            moved = (self._known[entry] * gain for entry, gain in row.gains.items() if entry in self._known)
            if rest := {entry: own for entry, own in row.coefficients.items() if entry not in self._known}:
                rows.append(replace(row, coefficients=rest, bound=row.bound + sum(moved)))
        return rows

    def _pointwise(self) -> bool:
        for row in self._open_rows():
            (entry, own), *others = row.coefficients.items()
            if not others and is_pointwise(row) and (least := float(np.abs(own[()]).min())) > 0:
                self._known[entry] = row.bound / least
                return True
        return False

    def _differences(self, rows: list[Row]) -> dict[Entry, dict[Difference, float]]:
        """The 1-norms of the entries' own differences. Rows that mix entries are solved for them."""
        mixtures: dict[Difference, list[tuple[dict[Entry, float], float]]] = defaultdict(list)
        for row in rows:
            if found := as_difference(row):
                mixtures[found[0]].append((found[1], row.bound))
        norms: dict[Entry, dict[Difference, float]] = defaultdict(dict)
        for difference, everything in mixtures.items():
            for chosen in (everything, *([one] for one in everything)):
                entries = list(dict.fromkeys(entry for factors, _ in chosen for entry in factors))
                matrix = np.array([[factors.get(entry, 0.0) for entry in entries] for factors, _ in chosen])
                if np.linalg.matrix_rank(matrix, tol=FAINT * np.abs(matrix).max()) == len(entries):
                    sizes = SAFETY * np.abs(np.linalg.pinv(matrix)) @ [bound for _, bound in chosen]
                    for entry, size in zip(entries, sizes, strict=True):
                        norms[entry][difference] = min(size, norms[entry].get(difference, math.inf))
        return norms

    @functools.cached_property
    def _through_modes(self) -> dict[Entry, float]:
        system, saddle, rows = self._system, self._system.plan.saddle, self._open_rows()
        norms, modes = self._differences(rows), dict[Entry, Modes]()
        # Where an entry has no range, no square and no linear term, a mode that K does not see changes nothing.
        is_idle = np.isinf(self._held) & np.isinf(system.of_primals("low")) & np.isinf(system.of_primals("high"))
        is_idle &= system.of_primals("quadratic") == 0
        is_idle &= system.vector(lambda e: not any(e.node.unknowns <= node.unknowns for node, _ in saddle.linear)) > 0
        for entry, part in system.parts.items():
            if entry not in self._known and any(entry.node.unknowns <= term.unknowns for term in self._limits):
                found = polynomials(system.axes(entry), system.shape(entry), norms[entry])
                if found.count > 2 ** len(system.axes(entry)):
                    is_seen = ~is_idle[part] | (self._any_product(None)[part] > 0)
                    own = [row for row in rows if entry in row.coefficients]
                    found = min(components(own, is_seen.reshape(system.shape(entry))), found, key=lambda m: m.count)
                if are_few(system, {entry: found}):
                    modes[entry] = found
        if not modes or not are_few(system, modes):
            return {}
        combination = self._combination(modes, is_idle)
        return {entry: own.rest + combination for entry, own in modes.items()}

    def _any_product(self, mode: Array | None) -> Array:
        """With every row that has a weight. Without a mode, the sums of absolute values."""
        system = self._system
        system.weigh([self._on_term(rows.term, self._evaluate(rows.term.weight) > 0) for rows in system.rows])
        return system.product(np.ones(system.size) if mode is None else mode, absolute=mode is None)

    def _on_term(self, term: Term, values: Array) -> Array:
        shape = self._evaluate.sizes.shape(term.axes)
        return np.broadcast_to(aligned(values, term.weight.axes, term.axes), shape) if values.ndim else values

    def _combination(self, modes: dict[Entry, Modes], is_idle: Array) -> float:
        """The most 1-norm of the modes' part: with `u = N c + e`, `N^T A N c = N^T A u - N^T A e`."""
        system, covered = self._system, modes.keys() | self._known.keys()
        lost = {name for entry in system.parts if entry not in covered for name in entry.node.unknowns}
        bounds = {term: limits.length for term, limits in self._limits.items() if not term.unknowns & lost}
        is_held = np.isfinite(self._held) & (system.vector(modes.__contains__) > 0)
        sizes = [*bounds.values(), float(np.linalg.norm(self._held[is_held]))]
        least = WEIGHT_RANGE * max(sizes) or 1.0
        # With these weights each term adds at most one to |K u|^2.
        weights = [
            self._on_term(r.term, self._used(r.term) / max(bounds[r.term], least) ** 2) if r.term in bounds else 0.0
            for r in system.rows
        ]
        system.weigh(weights)

        def is_unseen(mode: Array) -> bool:
            is_null = bool(is_idle[mode != 0].all()) and not self._any_product(mode).any()
            system.weigh(weights)
            return is_null

        diagonal = is_held / max(sizes[-1], least) ** 2 if is_held.any() else np.zeros(())
        if not (found := gram(system, modes, diagonal, self._rounding, is_unseen)):
            return math.inf
        rest = sum(self._known.values()) + sum(own.rest for own in modes.values())
        length = math.sqrt(len(sizes) / found.smallest) + np.linalg.norm(found.images) * rest / found.smallest
        return float(SAFETY * length * np.linalg.norm(found.sizes))


def proved_extents(
    system: NormalEquations, survey: Survey, gauge: Gauge, floor: float | None, ceiling: float
) -> Callable[[str], float]:
    """`floor` is the bound from duals at rest."""
    saddle, terms = system.plan.saddle, [rows.term for rows in system.rows]
    traits = [term.atom.describe() for term in terms]
    is_plain = not saddle.linear and all(own.nonnegative or own.least_at_zero or own.is_set for own in traits)
    if is_plain:
        floor = gauge.constant
    else:  # only terms whose duals are zero in that bound have their own minima in it
        pivots = [saddle.duals[pivot.term] for pivot in choose_pivots(system.plan, survey.bounded) if saddle.linear]
        at_zero = (term for term in saddle.duals if not resting_dual(saddle, term) and term not in pivots)
        terms = [*at_zero, *(term for term in saddle.absorbed if term.atom.describe().is_set)]
    if floor is None or system.team.ranks > 1 or not math.isfinite(ceiling):
        return lambda name: math.inf
    budget = max(ceiling - floor, 0.0) + gauge.rounding * abs(ceiling) + gauge.constant_margin
    return Extents(system, survey, terms, budget, is_plain, gauge.rounding)
