# mypy: allow-untyped-decorators
"""One expansion move (Boykov, Veksler and Zabih, 2001): the best set of points to switch to one label, by a cut."""

from typing import Any

from numba import float64, int32, int64

from proxlang.relax.pairwise.native.maxflow import SOURCE, TREE, maximum_flow
from proxlang.relax.pairwise.native.signatures import LABELLING, NETWORK, entry

GRAPH = (float64[:, ::1], float64[::1], int64[::1], int32[:, ::1], int64[:, ::1])


@entry(*NETWORK, *GRAPH, int64[::1], LABELLING, int64, int64, float64)
def expand(
    table: Any,
    steps: Any,
    layers: Any,
    slope: Any,
    cap: Any,
    residual: Any,
    excess: Any,
    arcs: Any,
    nodes: Any,
    ends: Any,
    arc_of: Any,
    labelling: Any,
    first: Any,
    second: Any,
    worthwhile: Any,
) -> Any:
    """Offers the labels `first` and `second` to the two unknowns, where -1 leaves one alone. Returns the gain."""
    size = len(table)
    pad = (len(excess) - size) // 2
    for p in range(size):
        i, j = labelling[0, p], labelling[1, p] if len(labelling) == 2 else 0
        excess[pad + p] = table[p, i, j] - table[p, i if first < 0 else first, j if second < 0 else second]
        for a in range(len(arcs)):
            residual[pad + p, a] = 0.0
    for p in range(size):
        for e in range(len(steps)):
            layer, rate, most, q = layers[e], slope[p, e], cap[p, e], p + steps[e]
            new = second if layer else first
            if most > 0 and new >= 0:
                here, there = labelling[layer, p], labelling[layer, q]
                only_p, only_q = min(rate * abs(new - there), most), min(rate * abs(here - new), most)
                if here != there:
                    # Switching both saves the present penalty. Split it so that neither arc is negative.
                    now = min(rate * abs(here - there), most)
                    saved = min(max(0.5 * now, now - only_p), only_q)
                    excess[pad + p] += saved
                    excess[pad + q] += now - saved
                    only_p, only_q = max(only_p - now + saved, 0.0), only_q - saved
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
            if first >= 0:
                labelling[0, p] = first
            if second >= 0:
                labelling[1, p] = second
    return gain
