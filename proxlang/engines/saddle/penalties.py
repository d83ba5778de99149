"""ADMM's penalties, which set themselves.

ADMM's error is bounded by `|y - y*|^2 / sigma + sigma |K x - K x*|^2`, which is least where sigma is the ratio of the
distances. The distances still to go are unknown, so at the end of each epoch those just travelled stand in:

    sigma_i  <-  sqrt(sigma_i * |change of y_i| / |change of K_i x|)

Epochs grow geometrically, so the changes are few and ADMM's convergence carries over. A square needs no measurement:
the ratio is its curvature. It gets only a small share of that, and less in a long run: its dual keeps up all the same,
and each bit less lengthens the steps that an inexact symbol allows.
"""

from __future__ import annotations

import math

import numpy as np

from proxlang.engines.saddle.balance import LARGEST_CHANGE, Movement, Scales
from proxlang.engines.saddle.metric import Metric, is_square
from proxlang.engines.saddle.plan import Plan
from proxlang.engines.saddle.session import Session
from proxlang.engines.saddle.splitting import Structure
from proxlang.graph.axes import Array
from proxlang.kernel.expr import Expr, Field, add_up
from proxlang.kernel.form import Step, Store, Total
from proxlang.split.flow import Forward

# These were tuned on deblurring, TV-L1, inpainting, TGV, Poisson deconvolution and tomography together.
SHORTEST_EPOCH, EPOCH_GROWTH = 4, 1.4
BIAS = 1.3  # on the measured ratio, which runs low while the unknowns are still far off
GAIN = 0.5  # the share of the measured change, in logarithms, that an epoch makes; more oscillates
# Of its curvature, for a square that is not in H. Its dual then forgets in some twenty iterations.
SQUARE_SHARE, SQUARE_SPAN = 0.05, 100
ROUGHNESS = 0.25  # the first guess of how far K x moves, over how far it would if x moved by white noise
RESTING_LOSS = 3.0  # a dual at rest, as that of a bound which is never met, loses this factor at each epoch,
LEAST_AT_REST = 1e-3  # down to this share of its first penalty, from where it can still come back


def travel(
    plan: Plan, terms: tuple[int, ...], split_off: tuple[str, ...]
) -> tuple[list[Step], list[tuple[int, Field]], dict[int, Field]]:
    """Sums the squared changes of `K_i x` and of `h` since it last ran. They are numbered as the penalties are."""
    out, stores, totals, moves, held = plan.steps("admm_travel"), [], [], [], {}

    def change(block_suffix: str, name: str, field_at: int) -> Expr:
        block = plan.primals[name].twin(block_suffix)
        return block.fields[field_at].at() - block.twin("anchor").fields[field_at].at()

    def add(index: int, label: str, space: tuple[str, ...], values: list[Expr]) -> Field:
        field = Field(f"{label}{index}_{len(totals)}", (), plan.dtype)
        totals.append((space, Total(field, "sum", add_up(value * value for value in values))))
        return field

    free = {name: block.twin("free") for name, block in plan.primals.items()}
    forward = Forward(out, lambda name, at: free[name].field(at).at() - free[name].twin("anchor").field(at).at())
    for k in terms:
        for piece in plan.saddle.duals[k].pieces:
            values = [forward(piece.node, at) for at in plan.layout.components(piece.node.axes)]
            moves.append((k, add(k, "moved", plan.layout.space(piece.node.axes), values)))
    for k, (name, block) in enumerate(plan.primals.items(), len(plan.duals)):
        if name in split_off:
            space, parts = block.fields[0].axes, range(len(block.fields))
            moves.append((k, add(k, "moved", space, [change("free", name, j) for j in parts])))
            held[k] = add(k, "held_moved", space, [change("held", name, j) for j in parts])
        for twin in (block.twin(suffix) for suffix in ("free", "held")[: 1 + (name in split_off)]):
            stores += map(Store, twin.twin("anchor").fields, (field.at() for field in twin.fields))
    out.emit("sum", totals=totals)
    out.emit("anchor", stores)
    return out.steps, moves, held


class Penalties:
    """`values` has one for each dual term, then for each G. A square in H has its curvature there."""

    def __init__(self, session: Session, scales: Scales, structure: Structure, metric: Metric) -> None:
        self._session, self._structure, saddle = session, structure, session.plan.saddle
        self._terms = tuple(k for k, term in enumerate(saddle.duals) if not is_square(term))
        self._squares = [k for k, term in enumerate(saddle.duals) if is_square(term) and k not in structure.solved]
        self._movement = Movement(session, whole=False)
        self._travel, self._moves, self._held = session.build(travel, self._terms, structure.split_off)
        self.steps = [*self._movement.steps, *self._travel]
        everything = np.arange(len(saddle.duals) + len(saddle.primals))
        self.is_free = np.isin(everything, [*self._terms, *self._squares, *self._held])  # not in H

        sizes, count = np.exp(scales.logarithms), len(saddle.primals)
        primal = dict(zip(session.plan.primals, sizes, strict=False))
        reach = [
            math.sqrt(sum(primal[name] ** 2 * part[name] for name in part)) or min(primal.values())
            for part in metric.means
        ]
        self._first = np.array([*sizes[count:], *[scales.slope] * count]) / (ROUGHNESS * np.array(reach))
        self.values = self._first.copy()
        self.read_curvatures()

    def take(self, earlier: Array) -> None:
        """Those of another run, as far as they were penalties there too."""
        self.values = np.where(earlier > 0, earlier, self._first)
        self.read_curvatures()

    def read_curvatures(self) -> None:
        saddle, evaluate = self._session.plan.saddle, self._session.evaluate
        for k, term in enumerate(saddle.duals):
            if is_square(term):
                weights = evaluate(term.weight)
                mean = float(weights.sum()) / max(1, np.count_nonzero(weights))
                self.values[k] = 2 * mean if mean or k in self._structure.solved else LEAST_AT_REST * self._first[k]
        for k, primal in enumerate(saddle.primals, len(saddle.duals)):
            if primal.variable.name not in self._structure.split_off:
                self.values[k] = evaluate.number(primal.quadratic)

    def at(self, age: int) -> Array:
        """The penalties of the epoch that begins after so many iterations."""
        values = self.values.copy()
        values[self._squares] *= SQUARE_SHARE * SQUARE_SPAN / max(age, SQUARE_SPAN)
        return values

    def _distances(self) -> tuple[Array, Array]:
        """Of each dual and of what it multiplies, since the last call."""
        session, plan = self._session, self._session.plan
        entries = [sum(math.prod(session.evaluate.sizes.shape(b.axes)) for b in blocks) for blocks in plan.duals]
        duals, images = np.zeros((2, len(self.values)))
        duals[: len(entries)] = self._movement.mean_squares()[len(plan.primals) :] * entries
        session.run(self._travel)
        np.add.at(images, [k for k, _ in self._moves], session.workspace.read([field for _, field in self._moves]))
        duals[list(self._held)] = session.workspace.read(list(self._held.values()))
        return np.sqrt(duals), np.sqrt(images)

    def end_epoch(self, age: int) -> int:
        """Returns the age at which the next ends. The first, of one iteration, only marks where the run stands."""
        duals, images = self._distances()
        for k in (*self._terms, *self._held) if age > 1 else ():
            if duals[k] == 0:
                self.values[k] = max(self.values[k] / RESTING_LOSS, min(self.values[k], LEAST_AT_REST * self._first[k]))
            elif math.isfinite(duals[k] + images[k]):
                change = math.log(BIAS * duals[k] / (images[k] * self.values[k])) if images[k] else LARGEST_CHANGE
                self.values[k] *= math.exp(GAIN * np.clip(change, -LARGEST_CHANGE, LARGEST_CHANGE))
        return max(age + SHORTEST_EPOCH, round(EPOCH_GROWTH * age))
