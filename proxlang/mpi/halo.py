"""How far a model reaches along the axis that is split, and so how many rows a rank must copy."""

from __future__ import annotations

from proxlang.errors import InputError
from proxlang.graph import ops
from proxlang.graph.energy import Energy
from proxlang.graph.node import Node
from proxlang.graph.slab import Slab, Team
from proxlang.operators.base import Staged
from proxlang.operators.convolution import Conv
from proxlang.operators.differences import Shift
from proxlang.operators.sampling import Sample
from proxlang.operators.stencil import Stencil

MOST_ITERATIONS = 8  # between two exchanges; each takes a halo's worth of rows more
HALO_SHARE = 16  # a deep halo is at most this part of a slab


class _TooFar(Exception):
    pass


def own_reach(node: Node, axis: str, in_kernel: bool = False) -> int | None:
    """The rows that the node's own operation spans; None if that is for its expansion to say."""
    op = node.op
    if op.local or not node.args or all(axis not in part.axes for part in (node, *node.args)):
        return 0
    if isinstance(op, Stencil):
        steps = [0, *(dict(point.offsets).get(axis, 0) for point in op.points)]
        return max(steps) - min(steps)
    if isinstance(op, Shift) and not in_kernel and op.border != "periodic":
        return abs(dict(op.offsets).get(axis, 0))
    if isinstance(op, Conv) and axis not in node.args[1].axes:
        return 0  # along the axis, it fetches its own rows
    if isinstance(op, Sample) and not (in_kernel and node.args[0].unknowns):
        if axis not in op.axes or node.args[1 + op.axes.index(axis)] == ops.coordinate(axis):
            return 0
        raise _TooFar
    if isinstance(op, ops.Reduce) and (axis not in op.axes or type(op) in (ops.Sum, ops.Largest, ops.Norm, ops.Pick)):
        return 0
    if isinstance(op, Staged) and axis not in op.looped(node):
        return 0
    if op.expand(node) is None:
        raise _TooFar
    return None


def _reach(energy: Energy, axis: str) -> int:
    """Kernels apply a whole chain of operators on an unknown at once; data is exchanged after each operator."""
    known: dict[tuple[Node, bool], int] = {}

    def visit(node: Node, blame: Node, in_kernel: bool) -> int:
        in_kernel, blame = in_kernel and bool(node.unknowns), node if node.span else blame
        if (node, in_kernel) not in known:
            try:
                own = own_reach(node, axis, in_kernel)
            except _TooFar:
                message = f"{blame} cannot run on MPI: along {axis}, the axis that is split, it is no stencil or sum"
                raise blame.error(message) from None
            if own is None:
                known[node, in_kernel] = visit(node.op.expand(node) or node, blame, in_kernel)
            else:
                chained = [visit(arg, blame, in_kernel) * (in_kernel and bool(arg.unknowns)) for arg in node.args]
                known[node, in_kernel] = own + max(chained, default=0)
        return known[node, in_kernel]

    for root in energy.roots:
        visit(root, root, True)
    defaults = [declared._default for declared in energy.inputs if declared._default]
    for root in (*energy.results.values(), *defaults, *(size for _, size in energy.axis_sizes)):
        visit(root, root, False)
    return max(known.values())


def choose_slab(energy: Energy, length: int, team: Team) -> Slab:
    axis, thinnest = energy.grid[0], length // team.ranks
    reach = _reach(energy, axis)
    if thinnest < max(reach, 1):
        raise InputError(
            f"the axis {axis} has {length} entries and the model reaches across {max(reach, 1)} of them, "
            f"so it can be split among at most {max(1, length // max(reach, 1))} rank(s), not {team.ranks}"
        )
    iterations = min(max(1, thinnest // (HALO_SHARE * max(reach, 1))), MOST_ITERATIONS)
    # In one kernel, the certificate may hand a force on from each unknown to the next, through a stencil each time.
    handovers = min(sum(axis in variable.axes for variable in energy.variables), thinnest // max(reach, 1))
    return Slab(team, axis, length, reach * max(iterations, handovers))
