"""The boundary length of a partition in the pairwise form of Chambolle, Cremers and Pock (2012).

At a point it is the largest `sum of <p_l, grad u_l>` with `|p_i - p_j| <= 1` for all pairs of labels. By duality that
is the least total length of vectors `w_ij` that flow between the labels and leave `grad u_l` at each label l.
"""

from __future__ import annotations

import itertools
from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import ClassVar

import numpy as np

from proxlang.atoms.base import GROUP
from proxlang.graph import ops
from proxlang.graph.axes import Array, Sizes, aligned, shown, without
from proxlang.graph.call import Call, function
from proxlang.graph.energy import Domain, Energy, Variable
from proxlang.graph.evaluate import Evaluator
from proxlang.graph.node import Node, Op, Unknown, rewriter, walk
from proxlang.operators.differences import Grad
from proxlang.reduce.base import Bound, Reduction

MOST_LABELS = 10  # the kernels grow with the number of pairs
MOST_STEPS, STEPS_PER_TEST = 4000, 20
SHRINKAGE = 0.25  # the step of Douglas-Rachford, for demands of size 1; any value converges
_FLOW_BOX = Domain(low=ops.const(-1), high=ops.ONE)


def least_flow(demands: Array) -> Array:
    """For each (labels, directions) matrix, the length of a flow that meets it; Douglas-Rachford makes it the least."""
    count = demands.shape[1]
    first, second = np.triu_indices(count, 1)
    incidence = np.eye(count)[:, first] - np.eye(count)[:, second]
    scale = np.abs(demands).max(axis=(1, 2))
    # A hard partition has few patterns, and needs them exactly; a soft one has thousands.
    accuracy = (1e-12 if np.all(demands == np.rint(demands)) else 1e-5) / scale
    demands = (demands - demands.mean(axis=1, keepdims=True)) / scale[:, None, None]
    lengths, active = np.zeros(len(demands)), np.arange(len(demands))
    state = np.zeros((len(demands), len(first), demands.shape[2]))
    for step in range(1, MOST_STEPS + 1):
        # On vectors that add up to zero, the incidence matrix times its transpose is `count` times the identity.
        potentials = (demands - incidence @ state) / count
        correction = incidence.T @ potentials
        flow = state + correction
        reflected = flow + correction
        length = np.linalg.norm(reflected, axis=2, keepdims=True)
        state = reflected * (1 - SHRINKAGE / np.maximum(length, SHRINKAGE)) - correction
        if step % STEPS_PER_TEST == 0:
            lengths[active] = above = np.linalg.norm(flow, axis=2).sum(axis=1)
            below = (potentials * demands).sum(axis=(1, 2)) / np.linalg.norm(correction, axis=2).max(axis=1)
            going = above - below > accuracy[active]
            active, state, demands = active[going], state[going], demands[going]
            if not active.size:
                break
    result: Array = lengths * scale
    return result


@dataclass(frozen=True)
class Perimeter(Op):
    """Its argument is the gradient of the unknown."""

    local: ClassVar[bool] = True
    labels: str
    direction: str

    def evaluate(self, node: Node, args: Sequence[Array], sizes: Sizes) -> Array:
        gradient = aligned(args[0], node.args[0].axes, (*node.axes, self.labels, self.direction))
        result, on_boundary = np.zeros(gradient.shape[:-2]), gradient.any(axis=(-2, -1))
        if on_boundary.any() and gradient.shape[-2] > 1:
            patterns, index = np.unique(gradient[on_boundary], axis=0, return_inverse=True)
            result[on_boundary] = least_flow(patterns)[index.ravel()]
        return result

    def format(self, args: Sequence[str]) -> str:
        return f"perimeter of {args[0]}"


@function("perimeter(u, axes...)", GROUP)
def _perimeter(call: Call) -> Node:
    """At each grid point, the length of boundary between the regions of a `onehot` or `simplex` unknown. It is the
    pairwise relaxation of Chambolle, Cremers and Pock, which is tighter than `0.5 * sum(norm(grad(u), dir), l)`."""
    operand = call.value()
    labels = call.scope.variables[operand.op.name].domain.axis if isinstance(operand.op, Unknown) else ""
    if not labels or labels in call.scope.grid:
        raise call.error("perimeter() takes the name of an unknown in onehot(l) or simplex(l), with l off the grid")
    gradient = Grad(call.grid_axes(operand))(operand)
    return Node(Perimeter(labels, gradient.axes[-1]), [gradient], without(operand.axes, [labels]))


class Flows(Reduction):
    """Each perimeter as a sum of norms in new unknowns. The flows to the first label follow from the others."""

    bound = Bound.EXACT

    @classmethod
    def accepts(cls, energy: Energy) -> bool:
        return any(isinstance(node.op, Perimeter) and node.unknowns for node in walk(energy.roots))

    def __init__(self, energy: Energy, evaluate: Evaluator) -> None:
        super().__init__(energy, evaluate)
        self._flows: list[Variable] = []
        rewritten = replace(energy, outputs=()).rewritten(rewriter(self._written_out))
        self.energy = replace(rewritten, variables=(*energy.variables, *self._flows))

    def describe(self) -> str:
        return "Perimeter: the least total length of flows w between pairs of labels"

    def _written_out(self, node: Node) -> Node | None:
        if not isinstance(node.op, Perimeter) or not node.unknowns:
            return None
        labels, direction, count = node.op.labels, node.op.direction, self.evaluate.sizes[node.op.labels]
        if count > MOST_LABELS:
            raise node.error(
                f"{node} takes at most {MOST_LABELS} labels, since its cost grows with their square, and there are "
                f"{count}; write 0.5 * sum(norm(grad(u), dir), {shown(labels)})"
            )
        left = {k: ops.pick(node.args[0], labels, k) for k in range(1, count)}
        between = []
        for i, j in itertools.combinations(left, 2):
            # A least flow has no cycles, so it stays in this box; the box keeps the dual bound finite.
            self._flows.append(Variable(f"#w{len(self._flows) + 1}", (*node.axes, direction), _FLOW_BOX))
            between.append(self._flows[-1].node)
            left[i], left[j] = ops.sub(left[i], between[-1]), ops.add(left[j], between[-1])
        lengths = [ops.Norm((direction,))(flow) for flow in (*left.values(), *between)]
        return ops.broadcast(ops.add(*lengths), node.axes)
