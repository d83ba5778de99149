"""Finds the scales of the steps from how far each unknown and each dual has moved.

This is the primal weight of PDLP (Applegate et al. 2021), kept for each block apart, and checked against the
side on which the duality gap lies. At each restart, in logarithms and with a gain below one on each correction:

    scale of a block        <-  its root mean square distance from the last restart, relative to its side's largest
    dual over primal scale  <-  the ratio of those largest distances, and the imbalance of the gap
"""

from __future__ import annotations

import math

import numpy as np

from proxlang.engines.saddle.plan import Plan
from proxlang.engines.saddle.session import Session
from proxlang.engines.saddle.stepsizes import first_probes, power_iteration, step_sizes
from proxlang.engines.saddle.survey import Survey
from proxlang.graph.axes import Array
from proxlang.kernel.expr import Field, add_up, coord, size
from proxlang.kernel.form import Kernel, Step, Store, Total
from proxlang.run.noise import add_noise

WATCHED_POINTS = 1 << 19  # of a larger field, only every few rows are remembered
LEAST_STEP_GAIN = 1.5  # a smaller gain does not pay for a power iteration at each restart
POWER_STEPS, POWER_MARGIN = 30, 1.15  # the power method approaches the squared norm from below
LARGEST_CHANGE = math.log(100)  # of a scale, at one restart
UNCOUPLED_GROWTH = math.log(30)  # without duals no step is too long, so each restart lengthens them
RESTING_LOSS = math.log(4)  # a block that has not moved falls this far behind the slowest that has
CLEAR_IMBALANCE = math.log(4)  # a gap this lopsided overrules the distances
# The share of a measured imbalance that one restart corrects. Distances and gaps both answer a change of the steps'
# ratio about threefold, so where both are used, larger gains would oscillate.
BLOCK_GAIN, SOLE_GAIN, DISTANCE_GAIN, GAP_GAIN = 0.4, 0.5, 0.2, 0.16


def _thinned_axis(field: Field, whole: bool, split_axis: str) -> str | None:
    return None if whole or len(field.axes) < 2 or field.axes[-2] == split_axis else field.axes[-2]


def movement(plan: Plan, whole: bool, split_axis: str) -> tuple[list[Step], list[list[Field]]]:
    """Sets each `anchor` twin to the state, and sums the squared distances between them for each group of blocks."""
    out, stores, totals, distances = plan.steps("restart"), [], [], list[list[Field]]()
    for blocks in plan.state:
        distances.append([])
        for block in blocks:
            squares = []
            for at, field in block.parts:
                anchor, value = block.twin("anchor").field(at), field.at()
                if axis := _thinned_axis(field, whole, split_axis):
                    anchor = Field(anchor.name, (*field.axes[:-2], f"{axis}_thin", field.axes[-1]), field.dtype)
                    value = field.at({axis: coord(f"{axis}_thin") * size(f"{axis}_stride")})
                stores.append(Store(anchor, value))
                squares.append((value - anchor.at()) * (value - anchor.at()))
            distances[-1].append(Field(f"{block.name}_moved", (), plan.dtype))
            totals.append((stores[-1].field.axes, Total(distances[-1][-1], "sum", add_up(squares))))
    out.emit("move", stores, totals)
    return out.steps, distances


class Scales:
    """The scale of each unknown, then of each dual."""

    def __init__(self, session: Session, survey: Survey, earlier: Array | None = None) -> None:
        self._session, self.survey = session, survey
        self._first = np.log([*survey.primal_scales, *survey.dual_scales])
        self._primals = len(survey.primal_scales)
        self._is_warm = earlier is not None and earlier.shape == self._first.shape
        self.logarithms: Array = self._first if earlier is None or not self._is_warm else earlier
        self.step_gain, self._searches, self._has_steps = 1.0, False, False

    @property
    def slope(self) -> float:
        """The size of a typical gradient."""
        drift = (self.logarithms - self._first)[self._primals :]
        return self.survey.slope_scale * math.exp(drift.min() if drift.size else 0)

    def keep_steps(self) -> None:
        """From now on the diagonal steps follow the scales. A method that needs none saves their kernels."""
        if self._has_steps:
            return
        session, present = self._session, self.logarithms
        self._has_steps, self._searches = True, session.build(may_cancel)
        for seed, block in enumerate(session.plan.primals.values() if self._searches else ()):
            noise = np.zeros(session.evaluate.sizes.shape(block.axes), np.float32)
            add_noise(noise, block.axes, session.evaluate.sizes, 1.0, seed)
            session.put(block.twin("noise"), noise)
        if self._searches:
            self.set(self._first)
            # The search costs thirty iterations, and with one block on each side the scales do not change its answer.
            self.step_gain = self.step_gain if self.step_gain > LEAST_STEP_GAIN else 1.0
            self._searches = self.step_gain > 1 and len(self._first) > 2
            if not self._is_warm:
                return
        self.set(present)

    def _upload(self) -> None:
        plan, workspace = self._session.plan, self._session.workspace
        for field, value in zip(
            [*plan.primal_scales.values(), *plan.dual_scales], np.exp(self.logarithms), strict=True
        ):
            workspace.upload(field, value)
        sizes = self._session.build(step_sizes)
        workspace.upload(sizes.slope_scale, self.slope)
        self._session.run(sizes.refresh)

    def set(self, logarithms: Array) -> None:
        self.logarithms = logarithms
        if self._has_steps:
            self._upload()
        if self._searches:
            self.step_gain = self._step_gain()

    def _step_gain(self) -> float:
        """By how much all steps may be lengthened: absolute row sums overstate a matrix of mixed signs by far."""
        session = self._session
        steps, length = session.build(power_iteration)
        session.run(session.build(first_probes))
        session.workspace.upload(length, 1.0)
        session.run(steps, np.zeros((POWER_STEPS, 1)))
        squared_norm = math.sqrt(session.workspace.read([length])[0])
        return 1 / math.sqrt(min(1.0, POWER_MARGIN * squared_norm)) if squared_norm > 0 else 1.0


def may_cancel(plan: Plan) -> bool:
    taps = plan.saddle.taps
    for stage in taps.stages(piece.node for term in plan.saddle.duals for piece in term.pieces):
        operand = (tap for at in plan.layout.components(stage.axes) for tap in taps(stage.args[0], at))
        factors = (factor.node for tap in operand for factor in tap.factors)
        if getattr(stage.op, "cancels", False) or any(
            set(f.axes) & set(stage.axes) and set(f.axes) - set(stage.axes) for f in factors
        ):
            return True
    return False


class Movement:
    def __init__(self, session: Session, whole: bool) -> None:
        """`whole` keeps complete anchors, for a method that iterates on them."""
        self._session = session
        self.steps, self._distances = session.build(movement, whole, session.split_axis)
        sizes, fields = session.sizes, [f for blocks in session.plan.state for block in blocks for f in block.fields]
        for field in fields:
            if axis := _thinned_axis(field, whole, session.split_axis):
                stride = min(sizes[axis], 1 + math.prod(map(session.whole_size, field.axes)) // WATCHED_POINTS)
                sizes[f"{axis}_stride"] = max(stride, sizes.get(f"{axis}_stride", 1))
                sizes[f"{axis}_thin"] = -(-sizes[axis] // sizes[f"{axis}_stride"])
        anchors = {
            store.field.name: store.field for step in self.steps if isinstance(step, Kernel) for store in step.stores
        }
        self._counts = [
            sum(
                math.prod(map(session.whole_size, anchors[f.name].axes))
                for block in blocks
                for f in block.twin("anchor").fields
            )
            for blocks in session.plan.state
        ]
        session.run(self.steps)

    def mean_squares(self) -> Array:
        """Of the distances of each unknown and each dual from its anchor, which then moves to the present state."""
        self._session.run(self.steps)
        values = iter(self._session.workspace.read([field for group in self._distances for field in group]))
        return np.asarray(np.array([sum(next(values) for _ in group) for group in self._distances]) / self._counts)


class Balance(Movement):
    def __init__(self, session: Session, scales: Scales, whole: bool) -> None:
        super().__init__(session, whole)
        self._scales = scales

    def restart(self, imbalance: float | None) -> None:
        """Makes the present state the anchor, and moves the scales towards the distances travelled since the last.

        `imbalance` is the logarithm of how much more of the gap than is ideal lies with the duals, if that is known.
        """
        session, scales, squares = self._session, self._scales, self.mean_squares()
        moved, is_dual = (squares > 0) & np.isfinite(squares), np.arange(len(squares)) >= len(session.plan.primals)
        if not is_dual.any():
            scales.set(scales.logarithms + UNCOUPLED_GROWTH)
        elif moved.any():
            change = 0.5 * np.log(np.where(moved, squares, 1.0)) - scales.logarithms
            change[~moved] = change[moved].min() - RESTING_LOSS
            leaders = np.where(is_dual, change[is_dual].max(), change[~is_dual].max())
            ratio = change[is_dual].max() - change[~is_dual].max()
            if imbalance is None:
                ratio *= SOLE_GAIN
            else:
                # Steps too short to change a float32 look like a primal at rest; a lopsided gap overrules that.
                ratio = ratio if ratio * imbalance > 0 or abs(imbalance) < CLEAR_IMBALANCE else 0.0
                ratio = DISTANCE_GAIN * ratio + GAP_GAIN * np.clip(imbalance, -2 * LARGEST_CHANGE, 2 * LARGEST_CHANGE)
            within = BLOCK_GAIN * np.maximum(change - leaders, -LARGEST_CHANGE)
            scales.set(scales.logarithms + within + (is_dual - 0.5) * np.clip(ratio, -LARGEST_CHANGE, LARGEST_CHANGE))
