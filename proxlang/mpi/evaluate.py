"""Evaluates nodes on a slab. Every array that it takes or returns has valid copies of its neighbours' rows."""

from typing import Any

import numpy as np

from proxlang.graph import ops
from proxlang.graph.evaluate import Evaluator
from proxlang.graph.node import Node
from proxlang.mpi.convolution import across_slabs
from proxlang.mpi.halo import own_reach
from proxlang.operators.differences import Shift
from proxlang.operators.sampling import Sample
from proxlang.operators.stencil import Stencil


class SlabEvaluator(Evaluator):
    def __call__(self, root: Node) -> Any:
        return super().__call__(across_slabs(self.sizes.slab.axis)(root))

    def _operate(self, node: Node, args: list[Any]) -> Any:
        slab, op = self.sizes.slab, node.op
        if isinstance(op, ops.Reduce) and slab.axis in op.axes:
            return self._reduce(node, op, slab.owned(args[0], node.args[0].axes))
        if isinstance(op, Sample) and slab.axis in op.axes:
            position = 1 + op.axes.index(slab.axis)
            args[position] = args[position] - slab.offset(slab.axis)
        value = super()._operate(node, args)
        if isinstance(op, Stencil | Shift) and own_reach(node, slab.axis):
            slab.mend([(value, node.axes)])
        return value

    def _reduce(self, node: Node, op: ops.Reduce, own: Any) -> Any:
        slab, team = self.sizes.slab, self.team
        if isinstance(op, ops.Pick):
            start, stop = slab.rows_of(team.rank)
            row = op.position(slab.length)
            picked = own.take(row - start, op.dimensions(node)[0], mode="clip")
            return team.sum(np.where(start <= row < stop, picked, 0.0))
        part = op.evaluate(node, [own], self.sizes)
        if isinstance(op, ops.Norm):
            return np.sqrt(team.sum(np.square(part)))
        return team.sum(part) if isinstance(op, ops.Sum) else team.max(part)
