"""The sizes of the levels, and the inputs of the linearised model on each. Level 0 is the finest."""

from __future__ import annotations

import math
from collections.abc import Mapping

import numpy as np

from proxlang.errors import InputError
from proxlang.graph import ops
from proxlang.graph.axes import Array, Sizes
from proxlang.graph.evaluate import Evaluator
from proxlang.graph.node import Node
from proxlang.outer.warping.linearised import Linearised, name_of, sampled, spacing
from proxlang.outer.warping.resample import centres

SHRINK = 0.65  # from one level to the next
COARSEST = 8  # no axis shrinks below this; the pyramid ends when the longest axis of motion would


class Pyramid:
    def __init__(self, model: Linearised, evaluate: Evaluator, levels: int | None) -> None:
        self._model, self.given = model, evaluate
        self.finest = {node: evaluate(node) for node in model.data}
        for operand in (sample.written.args[0] for sample in model.samples):
            if not np.isfinite(self.finest[operand]).all():
                raise InputError(str(operand.error(f"{operand} is sampled, so it must be finite everywhere")))
        full = {axis: evaluate.sizes[axis] for axis in model.coarsened}
        longest = max((full[axis] for axis in model.moved if axis in full), default=1)
        depth = math.log(max(longest / COARSEST, 1)) / -math.log(SHRINK)
        count = 1 if model.obstacle else min(1 + int(depth), levels or math.inf)
        self.sizes = [
            Sizes(evaluate.sizes | {axis: max(round(n * SHRINK**k), min(n, COARSEST)) for axis, n in full.items()})
            for k in range(int(count))
        ]

    def describe(self) -> str:
        first, last = (" x ".join(map(str, self.sizes[k].shape(self._model.coarsened))) for k in (-1, 0))
        return f"{len(self.sizes)} levels, from {first} to {last}" if len(self.sizes) > 1 else "one level"

    def evaluator(self, level: int, data: Mapping[Node, Array]) -> Evaluator:
        """`data` holds the model's data on this level. What the warps compute has placeholders."""
        model, sizes, full = self._model, Sizes(self.sizes[level]), self.given.sizes
        values = dict(self.given.values)
        for node, stand_in in model.data.items():
            is_coordinate = isinstance(node.op, ops.Coordinate)
            exact = centres(full[node.axes[0]], sizes[node.axes[0]]) if is_coordinate else None
            values[name_of(stand_in)] = data[node] if exact is None else exact
        for sample in model.samples:
            values[name_of(sample.operand)] = data[sample.written.args[0]]
            for axis in (position.axis for position in sample.positions):
                sizes[sampled(axis)] = sizes[axis]
        for axis in (*model.coarsened, *(p.axis for sample in model.samples for p in sample.positions)):
            values[name_of(spacing(axis))] = np.array(full[axis] / sizes[axis])
        for sample in model.samples:
            for node in sample.live:
                level_value = np.float32(node in (sample.value, sample.intercept))  # a flat, white picture
                values[name_of(node)] = np.broadcast_to(level_value, sizes.shape(node.axes))
        return Evaluator(sizes, values)
