"""Moves the iterate's duals, on a copy, to a nearby point that gives a bound where the range gives none or a poor one.

It alternates between the two conditions that such duals meet:

    y <- y + RELAXATION * (P(y) - y)             P projects onto the domains of the conjugates
    y <- y + W K v,   K^T W K v = s - target     so that the force s = -K^T y - c becomes the target

The target is zero for an entry with no end of its range near. Next to an end it is a small force towards that end,
which rounding cannot turn round; at the end, any larger one will do. Nothing here is trusted: the certificate measures
what has come of it.
"""

from __future__ import annotations

import math
from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from proxlang.atoms.each import Each
from proxlang.atoms.elementary import Square
from proxlang.atoms.maximum import Maximum
from proxlang.atoms.norms import Norm
from proxlang.atoms.sets import Epigraph, Sign
from proxlang.engines.saddle.balance import may_cancel
from proxlang.engines.saddle.certificate import absorbed_dual
from proxlang.engines.saddle.iteration import coefficients
from proxlang.engines.saddle.normal import NormalEquations, Rows, groups_of, stores_of, vector_of
from proxlang.engines.saddle.plan import Plan
from proxlang.engines.saddle.survey import Survey, root_mean_square, sample, target_of
from proxlang.graph import ops
from proxlang.graph.axes import Array, aligned
from proxlang.kernel.expr import ONE, Field, fold, scalar, where
from proxlang.kernel.form import Step, Store, Total
from proxlang.run.precision import SINGLE_STEP
from proxlang.split.affine import offset
from proxlang.split.layout import Block

# Tuned on deblurring, tomography and demosaicing with total variation, at 24 to 512 pixels a side.
RELAXATION = 1.9  # of the projection; it converges below 2, and the faster the nearer
ROUNDS, ROUND_DECAY = 12, 0.3  # each round solves its equations only this far, since the next projection disturbs them
PASSES = 12  # of the last solve, each with the entries that have come to need it
# A dual moves by its own size where the argument does. Those that cannot leave a ball are asked for less: the others
# then take over, which saves half the rounds.
CONFINED_SHARE = 0.25
LEAST_ARGUMENT = 0.03  # of the unknowns' spread: the argument of a constraint is near zero, and its dual not quite free
SHARE = 0.1  # of the gap that is allowed, for each of: the margins, what is left of the force, and the last shrinking
FARTHEST_END = 1e4  # in spreads of the unknown; the margin towards an end beyond that would drown in rounding
LARGEST_MARGIN, UNKNOWN_EXTENT = 1e-3, 1e-9  # of the sizes of the forces on an entry
ANNIHILATED = 1e-6  # what a projection cuts to this share of its size is no part of a ray

STEP, PROJECTION, INSIDE = (scalar(k, name) for k, name in enumerate(("step", "projection", "inside")))


def _move(plan: Plan) -> tuple[list[Step], list[Field]]:
    """Adds STEP times the images, then projects. The fields get the share by which duals lay outside in between."""
    out, stores, totals = plan.steps("repair", "float64"), [], {}
    for rows, group in groups_of(plan):
        atom, weight, known = rows.term.atom, group.weight(out), group.parameters(out)
        y = group.read(rows.duals).map(lambda a, b: where(STEP > 0, a + b, a), group.read(rows.images))
        y = group.stored(out, y) if group.is_looped else y
        wider = y.scaled(1 + INSIDE)
        inside = (
            atom.dual_prox(wider, ONE, weight, known)
            if isinstance(atom, Norm)
            else atom.into_domain(wider, weight, known)
        )
        inside = group.stored(out, inside) if group.is_looped else inside
        outside = wider.map(lambda a, b: a - b, inside)
        stores += stores_of(group, rows.duals, y.plus(outside.scaled(-PROJECTION)))
        share = where(outside.dot(outside) > 0, outside.dot(outside) / outside.dot(wider), 0.0)
        totals.setdefault(group.space, []).append(where(share >= 0, share, 1.0))
    fields = {space: Field(f"outside{k}", (), "float64") for k, space in enumerate(totals)}
    out.emit("move", stores, [(space, Total(fields[space], "max", fold("max", own))) for space, own in totals.items()])
    return out.steps, list(fields.values())


def _absorb(plan: Plan) -> list[Step]:
    """Gives the absorbed terms the duals that take up most of the forces in the vector."""
    out, stores = plan.steps("absorb", "float64"), list[Store]()
    for rows, group in groups_of(plan):
        if rows.term in plan.saddle.absorbed:
            sources = (source for own in coefficients(out, group) for source in own)
            forces = {s: vector_of(plan.primals[min(s.node.unknowns)]).field(dict(s.component)).at() for s in sources}
            y = rows.term.atom.into_domain(absorbed_dual(out, group, forces), group.weight(out), group.parameters(out))
            stores += stores_of(group, rows.duals, y)
    out.emit("duals", stores)
    return out.steps


@dataclass
class _Targets:
    """For each entry of the unknowns."""

    force: Array
    tolerance: Array
    side: Array  # 1 if a smaller force will do as well, -1 if a larger one, 0 if neither
    open: Array  # whether its force matters at all

    def free(self, error: Array) -> Array:
        return np.asarray(self.open & (self.side * error >= -self.tolerance))

    def is_met(self, error: Array) -> bool:
        return not (np.abs(error) > self.tolerance).any()


class Repair:
    def __init__(self, system: NormalEquations, survey: Survey) -> None:
        self._system, self._survey, self._session = system, survey, system.session
        self._scales = dict(zip(system.plan.primals, survey.primal_scales, strict=True))
        self._budget = 0  # the count of products at which it gives up

    def _move(self, step: bool = False, projection: float = 0.0, inside: float = 0.0) -> float:
        steps, fields = self._session.build(_move)
        self._session.run(steps, np.array([[step, projection, inside]], float))
        return max([0.0, *self._session.workspace.read(fields)])

    def _by_unknown(self, value: Callable[[str], float]) -> Array:
        return self._system.vector(lambda entry: value(min(entry.node.unknowns)))

    def _copy_duals(self, point: Array) -> None:
        system, session, duals = self._system, self._session, self._system.plan.duals
        for k, rows in enumerate(system.rows):
            for piece, block in enumerate(rows.duals):
                session.put(block, session.get(duals[k][piece], planar=True) if k < len(duals) else 0.0)
        self._move(projection=1.0)
        if system.plan.saddle.absorbed:
            system.put(
                -system.backward(of_duals=True) - system.of_primals("quadratic") * (point - system.of_primals("centre"))
            )
            session.run(session.build(_absorb))

    def _lengths(self, rows: Rows, blocks: tuple[Block, ...]) -> Array:
        """Of each group."""
        total = np.zeros(())
        for piece, block in zip(rows.term.pieces, blocks, strict=True):
            values = aligned(self._session.get(block, planar=True), piece.node.axes, rows.term.axes + piece.group)
            total = total + np.square(values).sum(axis=tuple(range(len(rows.term.axes), values.ndim)))
        return np.asarray(np.sqrt(total))

    def _typical(self, rows: Rows, values: Array) -> float:
        return root_mean_square(sample(values, rows.term.axes, self._session.evaluate.sizes))

    def _weights(self, point: Array) -> list[Array]:
        """How readily each dual moves: as a square's does with its argument, so the others by their sizes."""
        system, session, evaluate = self._system, self._session, self._session.evaluate
        system.weigh([1.0] * len(system.rows))
        system.forward(self._by_unknown(self._scales.__getitem__), absolute=True)
        spreads, weights = [self._lengths(rows, rows.images) for rows in system.rows], []
        system.forward(point)
        for rows, spread in zip(system.rows, spreads, strict=True):
            term, traits = rows.term, rows.term.atom.describe()
            weight = np.asarray(
                evaluate(ops.broadcast(term.weight, term.axes)) if term.weight.axes else evaluate(term.weight)
            )
            if term.atom == Each(Square()):
                weights.append(2 * weight)
                continue
            for piece, block in zip(term.pieces, rows.images, strict=True):
                if (shift := ops.sub(offset(piece.node), target_of(term, system.plan.saddle))) != ops.ZERO:
                    session.put(
                        block, session.get(block, planar=True) + aligned(evaluate(shift), shift.axes, block.axes)
                    )
            duals, usual = self._lengths(rows, rows.duals), self._typical(rows, spread)
            argument = max(self._typical(rows, self._lengths(rows, rows.images)), LEAST_ARGUMENT * usual)
            size = self._typical(rows, duals)
            ratio = (size or self._survey.slope_scale) / (argument or 1.0) * (1 if traits.half_line else CONFINED_SHARE)
            weight = ratio * weight / (evaluate.most(term.weight) or 1.0)
            if isinstance(term.atom, Epigraph) or term.atom == Each(Sign(False)) or traits.trend == "rising":
                # Its domain ends at zero, where no shrinking helps. Steps in proportion to a dual seldom cross that.
                weight = weight * (duals / (size or 1.0)) ** (0 if isinstance(term.atom, Maximum) else 2)
            elif session.build(may_cancel):  # the rows of a matrix may have any sizes
                weight = weight * np.divide(usual, spread, out=np.zeros_like(spread), where=spread > 0) ** 2
            weights.append(weight)
        return weights

    def _targets(
        self, point: Array, allowed: float, extent: Callable[[str], float] | None, rounding: float
    ) -> _Targets:
        system, survey = self._system, self._survey
        low, high, sizes = system.of_primals("low"), system.of_primals("high"), system.backward(True, absolute=True)
        in_set = {name for term in system.plan.saddle.absorbed if term.atom.describe().is_set for name in term.unknowns}
        is_open = (system.of_primals("quadratic") == 0) & (low < high) & (self._by_unknown(in_set.__contains__) == 0)
        distance = np.maximum(np.minimum(point - low, high - point), 0.0)
        side = np.where(point - low <= high - point, 1.0, -1.0)
        travel = self._by_unknown(self._scales.__getitem__) + np.abs(
            point - self._by_unknown(survey.levels.__getitem__)
        )
        is_near, is_tight = distance <= FARTHEST_END * travel, self._by_unknown(survey.bounded.__contains__) > 0
        is_held = distance <= SINGLE_STEP * np.abs(point)
        if extent is None:  # a ray may have no force to spare
            return _Targets(np.zeros(system.size), rounding * sizes, side * np.isfinite(distance), is_open & ~is_tight)
        moment = system.dot(sizes, np.where(is_open & is_near, distance, 0.0))
        margin = sizes * min(LARGEST_MARGIN, SHARE * allowed / moment if moment else math.inf)
        tolerance, margin = margin / 2, np.where(is_near & ~is_tight, margin, 0.0)
        for entry, part in system.parts.items():
            if system.team.any(is_far := is_open[part] & ~is_near[part]):
                reach = extent(min(entry.node.unknowns)) * len(system.parts)
                largest = float(system.team.max(sizes[part].max()))
                limit = SHARE * allowed / reach if 0 < reach < math.inf else UNKNOWN_EXTENT * largest
                tolerance[part][is_far] = max(min(limit, SHARE * LARGEST_MARGIN * largest), rounding * largest / 16)
        return _Targets(-side * margin, tolerance, side * is_held, is_open)

    def _correct(self, targets: _Targets, precondition: Callable[[Array], Array], decay: float) -> bool:
        """One solve, which leaves its change in the images. Returns whether there was none to make."""
        system = self._system
        error = -system.backward(of_duals=True) - targets.force
        free = targets.free(error)
        error *= free
        if system.team.all(targets.is_met(error)):
            return True
        enough = decay**2 * system.dot(error, error)

        def is_solved(residual: Array) -> bool:
            return system.team.all(targets.is_met(2 * residual)) or system.dot(residual, residual) <= enough

        most = max(1, (self._budget - system.products) // (4 if decay else 1))
        system.forward(system.solve(error, free, precondition, is_solved, most, keeps_sums=True), keeps_sums=True)
        return False

    def _finish(self, targets: _Targets, precondition: Callable[[Array], Array]) -> float:
        for _ in range(PASSES):
            if self._correct(targets, precondition, 0.0):
                break
            self._move(step=True)
            if self._system.products >= self._budget or self._session.monitor.cut:
                break
        return self._move()

    def for_bound(
        self, allowed: float, tol: float, extent: Callable[[str], float], rounding: float, products: int, exact: bool
    ) -> float:
        """Aims at losing less than `allowed` of the dual value. Returns the share by which the duals lie outside.

        Unless `exact`, entries near an end get their target only if their force is short of it. That loses more, but
        it can be met where K has fewer rows than there are such entries.
        """
        system, point = self._system, self._system.iterate()
        self._copy_duals(point)
        targets = self._targets(point, allowed, extent, rounding)
        if not exact:
            targets.side = np.where(targets.force, -np.sign(targets.force), targets.side)
        system.weigh(self._weights(point))
        precondition, self._budget = system.jacobi(np.ones(system.size)), system.products + products
        inside = SHARE * tol if system.plan.saddle.linear else 0.0  # shrinking would upset a linear term
        for _ in range(ROUNDS):
            is_met = self._correct(targets, precondition, ROUND_DECAY)
            if self._move(step=not is_met) <= (0 if inside else SHARE * tol) or self._session.monitor.cut:
                break
            self._move(projection=RELAXATION, inside=inside)
        return self._finish(targets, precondition)

    def for_ray(self, rounding: float, products: int) -> None:
        """For a problem without an energy: aims at forces that cancel but for rounding."""
        system, session, point = self._system, self._session, self._system.iterate()
        self._copy_duals(point)
        weights, before = self._weights(point), [self._lengths(rows, rows.duals) for rows in system.rows]
        self._budget = system.products + products
        for _ in range(3):
            system.weigh(weights)
            self._finish(self._targets(point, 0.0, None, rounding), system.jacobi(np.ones(system.size)))
            self._move(projection=1.0)
            for k, rows in enumerate(system.rows):
                stays = self._lengths(rows, rows.duals) > ANNIHILATED * before[k]
                weights[k] = weights[k] * stays
                for block in rows.duals:
                    session.put(block, session.get(block, planar=True) * aligned(stays, rows.term.axes, block.axes))
