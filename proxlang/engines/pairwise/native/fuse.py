# mypy: allow-untyped-decorators
"""One move: the best set of points to switch to a proposed labelling, by a cut.

With one label proposed everywhere this is the expansion move of Boykov, Veksler and Zabih (2001), and the cut is exact.
Other proposals can give an edge that no cut represents. It is then overcharged, so a move never raises the energy.
"""

from typing import Any

from numba import float64, int32, int64, types

from proxlang.backends.cpu.lanes import in_one_pass
from proxlang.engines.pairwise.native.maxflow import SOURCE, TREE, maximum_flow
from proxlang.engines.pairwise.native.signatures import LABELLING, NETWORK, entry, helper

GRAPH = types.Tuple((float64[:, ::1], float64[::1], int64[::1], int32[:, ::1], int64[:, ::1], int64[::1]))


@helper
def _data(table: Any, labelling: Any, p: Any) -> Any:
    return table[p, labelling[0, p], labelling[1, p] if len(labelling) == 2 else 0]


@entry(NETWORK, GRAPH, LABELLING, LABELLING, float64)
@in_one_pass
def fuse(network: Any, graph: Any, labelling: Any, proposal: Any, worthwhile: float) -> float:
    """Returns the gain, less what was overcharged."""
    table, steps, layers, slope, cap = network
    residual, excess, arcs, nodes, ends, arc_of = graph
    size = len(table)
    pad = (len(excess) - size) // 2
    for p in range(size):
        excess[pad + p] = _data(table, labelling, p) - _data(table, proposal, p)
        for a in range(len(arcs)):
            residual[pad + p, a] = 0.0
    for p in range(size):
        for e in range(len(steps)):
            layer, rate, most, q = layers[e], slope[p, e], cap[p, e], p + steps[e]
            if most == 0:
                continue
            here, there = labelling[layer, p], labelling[layer, q]
            new_here, new_there = proposal[layer, p], proposal[layer, q]
            if here == new_here and there == new_there:
                continue
            only_p, only_q = min(rate * abs(new_here - there), most), min(rate * abs(here - new_there), most)
            if here != there or new_here != new_there:
                # Split what is saved by switching both so that, if possible, neither arc is negative.
                now, both = min(rate * abs(here - there), most), min(rate * abs(new_here - new_there), most)
                saved = min(max(0.5 * (now - both), now - only_p), only_q - both)
                excess[pad + p] += saved
                excess[pad + q] += now - both - saved
                only_p, only_q = max(only_p - now + saved, 0.0), only_q - both - saved
            residual[pad + p, arc_of[e]] += only_p
            residual[pad + q, arc_of[e] ^ 1] += only_q
    maximum_flow(residual, excess, arcs, nodes, ends)
    gain = 0.0
    for p in range(size):
        gain += max(excess[pad + p], 0.0)
    if gain <= worthwhile:
        return 0.0
    for p in range(size):
        if nodes[pad + p, TREE] == SOURCE:
            for layer in range(len(labelling)):
                labelling[layer, p] = proposal[layer, p]
    return gain
