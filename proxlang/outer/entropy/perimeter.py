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
from proxlang.graph.node import Node, Op, Unknown, rewriter
from proxlang.operators.differences import Grad

MOST_LABELS = 10  # the kernels grow with the number of pairs
MOST_STEPS = 4000
_FLOW_BOX = Domain(low=ops.const(-1), high=ops.ONE)


def least_flow(demands: Array) -> Array:
    """For each (labels, directions) matrix, the length of a flow that meets it; ADMM drives that to the least."""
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
        push = incidence.T @ potentials
        flow = state + push
        reflected = flow + push
        state = reflected * (1 - 0.25 / np.maximum(np.linalg.norm(reflected, axis=2, keepdims=True), 0.25)) - push
        if step % 20 == 0:
            lengths[active] = above = np.linalg.norm(flow, axis=2).sum(axis=1)
            below = (potentials * demands).sum(axis=(1, 2)) / np.linalg.norm(push, axis=2).max(axis=1)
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


def with_flows(energy: Energy, sizes: Sizes) -> Energy:
    """Each perimeter as a sum of norms in new unknowns. The flows to the first label follow from the others."""
    flows: list[Variable] = []

    def written_out(node: Node) -> Node | None:
        if not isinstance(node.op, Perimeter) or not node.unknowns:
            return None
        labels, direction, count = node.op.labels, node.op.direction, sizes[node.op.labels]
        if count > MOST_LABELS:
            raise node.error(
                f"{node} takes at most {MOST_LABELS} labels, since its cost grows with their square, and there are "
                f"{count}; write 0.5 * sum(norm(grad(u), dir), {shown(labels)})"
            )
        left = {k: ops.pick(node.args[0], labels, k) for k in range(1, count)}
        between = []
        for i, j in itertools.combinations(left, 2):
            # A least flow has no cycles, so it stays in this box; the box keeps the dual bound finite.
            flows.append(Variable(f"#w{len(flows) + 1}", (*node.axes, direction), _FLOW_BOX))
            between.append(flows[-1].node)
            left[i], left[j] = ops.sub(left[i], between[-1]), ops.add(left[j], between[-1])
        lengths = [ops.Norm((direction,))(flow) for flow in (*left.values(), *between)]
        return ops.broadcast(ops.add(*lengths), node.axes)

    rewritten = replace(energy, outputs=()).rewritten(rewriter(written_out))
    return replace(rewritten, variables=(*rewritten.variables, *flows)) if rewritten.roots != energy.roots else energy
