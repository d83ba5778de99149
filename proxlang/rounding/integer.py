"""Discrete points that meet any linear constraints, from a small integer program round a rounding.

The least decided entries are free and the others stay, as in RENS (Berthold 2014). HiGHS solves the program, and its
points are only proposals: the caller scores them on the model as written.
"""

from __future__ import annotations

import math
from collections.abc import Collection, Iterator, Mapping, Sequence
from typing import Any

import numpy as np

from proxlang.graph import ops
from proxlang.graph.axes import Array
from proxlang.graph.energy import Constraint, Energy
from proxlang.graph.evaluate import Evaluator
from proxlang.graph.node import Node
from proxlang.graph.terms import addends
from proxlang.run.monitor import Monitor

MOST_FREE = 1024  # entries of each unknown; the matrix takes one evaluation of the constraints for each
MOST_WORK = 1 << 30  # entries evaluated for the matrix, which is some seconds
MOST_NODES = 500  # of branch and bound; a limit in seconds would make runs differ
TIE_BREAK = 1e-3  # the weight of the distance beside linear costs of size 1


def _matrix(nodes: Sequence[Node], at: Evaluator, free: Mapping[str, Array], monitor: Monitor) -> tuple[Any, Array]:
    """Of affine nodes by the free entries, and their values with those at zero. It is cut short if the run must end."""
    from scipy import sparse

    point = {name: np.array(at.values[name], np.float64, order="C") for name in free}

    def values() -> Array:
        return np.concatenate([np.ravel(at.having(point)(node)) for node in nodes])

    for name, entries in free.items():
        point[name].flat[entries] = 0
    base, columns = values(), [sparse.csr_array((0, 0))]
    for name, entry in ((name, entry) for name, entries in free.items() for entry in entries if not monitor.cut):
        point[name].flat[entry] = 1
        columns.append(sparse.csr_array([values() - base]))
        point[name].flat[entry] = 0
    return sparse.vstack(columns[1:] or columns).T.tocsr(), base


def feasible_points(
    energy: Energy, at: Evaluator, soft: Mapping[str, Array], discrete: Collection[str], monitor: Monitor
) -> Iterator[dict[str, Array]]:
    """The one nearest to `soft`, and the best by the energy's linear terms. `at` holds the rounding."""
    from scipy import optimize, sparse

    variables = [v for v in energy.variables if v.name in discrete or soft[v.name].size <= MOST_FREE]
    free = {v.name: np.argsort(np.abs(soft[v.name] - 0.5), axis=None, kind="stable")[:MOST_FREE] for v in variables}
    rows = [c for c in energy.constraints if c.excess.affine and c.excess.unknowns <= free.keys()]
    for v in (v for v in variables if v.domain.axis):
        rows.append(Constraint(None, ops.sub(ops.total(v.node, [v.domain.axis]), ops.ONE), True))
    if not rows or sum(map(len, free.values())) * sum(soft[name].size for name in free) > MOST_WORK:
        return
    parts = addends(energy.objective, whole=lambda node: node.affine)
    linear = ops.add(*(part.total for part in parts if part.node.unknowns and part.node.affine))
    matrix, base = _matrix([linear, *(row.excess for row in rows)], at, free, monitor)
    if monitor.cut:
        return

    def of_free(arrays: Mapping[str, Array]) -> Array:
        return np.concatenate([np.ravel(arrays[name])[entries] for name, entries in free.items()])

    is_whole = np.repeat([name in discrete for name in free], list(map(len, free.values())))
    ends = ({v.name: at(ops.broadcast(getattr(v.domain, end), v.axes)) for v in variables} for end in ("low", "high"))
    bounds, distance = optimize.Bounds(*map(of_free, ends)), is_whole * (1 - 2 * of_free(soft))
    units = abs(matrix).max(axis=1).toarray().ravel()
    matrix, base = (sparse.diags_array(1 / np.where(units, units, 1)) @ side for side in (matrix, base))
    is_equality = np.repeat(
        [row.equality for row in rows], [math.prod(at.sizes.shape(row.excess.axes)) for row in rows]
    )
    constraints = optimize.LinearConstraint(matrix[1:], np.where(is_equality, -base[1:], -np.inf), -base[1:])
    for cost in (distance, matrix[:1].toarray().ravel() + TIE_BREAK * distance)[: 1 + bool(units[0])]:
        options = {"node_limit": MOST_NODES, "time_limit": monitor.options.time_limit or math.inf}
        found = optimize.milp(cost, integrality=is_whole, bounds=bounds, constraints=constraints, options=options).x
        if found is None or monitor.cut:
            return
        ones = {name: np.array(at.values[name], bool, order="C") for name in discrete}
        for name, part in zip(free, np.split(found, np.cumsum(list(map(len, free.values())))), strict=False):
            if name in discrete:
                ones[name].flat[free[name]] = part > 0.5
        yield ones
