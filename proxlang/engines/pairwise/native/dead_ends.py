# mypy: allow-untyped-decorators
"""Dead-end elimination (Desmet et al., 1992).

The penalties are metrics, so changing a point from label l to its cheapest label k costs each edge at most V(k, l).
If the data term saves more than that, no optimum has l there.
"""

from typing import Any

import numpy as np
from numba import float64

from proxlang.backends.cpu.lanes import in_one_pass
from proxlang.engines.pairwise.native.signatures import LABELLING, NETWORK, entry


@entry(NETWORK, LABELLING, float64)
@in_one_pass
def dead_ends(network: Any, cheapest: Any, margin: float) -> None:
    table, steps, layers, slope, cap = network
    size, rows, columns = table.shape
    risk = np.empty((2, max(rows, columns)))
    for p in range(size):
        for k in range(risk.shape[1]):
            risk[0, k] = risk[1, k] = 0.0
        for e in range(len(steps)):
            layer = layers[e]
            best = cheapest[layer, p]
            for owner in (p, p - steps[e]):
                if owner >= 0:
                    rate, most = slope[owner, e], cap[owner, e]
                    for k in range(columns if layer else rows):
                        risk[layer, k] += min(rate * abs(np.int32(k) - best), most)
        for i in range(rows):
            for j in range(columns):
                cost = table[p, i, j]
                table[p, i, j] = np.inf if cost > margin * (risk[0, i] + risk[1, j]) else cost
