# mypy: allow-untyped-decorators
"""A labelling from messages: each point in turn takes its best label, given the neighbours that have one already."""

from typing import Any

import numpy as np
from numba import float64, int32, int64, types

from proxlang.backends.cpu.lanes import in_one_pass
from proxlang.engines.pairwise.native.signatures import LABELLING, NETWORK, entry
from proxlang.engines.pairwise.native.vectors import address

WORD = types.int32


@entry(NETWORK, WORD[:, ::1], int64[:, ::1], float64, int32[::1], LABELLING, int64, int64)
@in_one_pass
def decode(network: Any, messages: Any, slots: Any, unit: Any, rank: Any, labelling: Any, begin: int, end: int) -> None:
    """`slots[side, e]` is where the message for the near or the far end of an edge lies."""
    table, steps, layers, slope, cap = network
    _, rows, columns = table.shape
    from_edges = np.empty((2, max(rows, columns)))
    for p in range(begin, end):
        for k in range(from_edges.shape[1]):
            from_edges[0, k] = from_edges[1, k] = 0.0
        for e in range(len(steps)):
            layer = layers[e]
            count = columns if layer else rows
            for side in range(2):
                owner, other = (p - steps[e], p - steps[e]) if side else (p, p + steps[e])
                if owner < 0 or cap[owner, e] == 0:
                    continue
                if rank[other] < rank[p]:
                    label, rate, most = labelling[layer, other], slope[owner, e], cap[owner, e]
                    for k in range(count):
                        from_edges[layer, k] += min(rate * abs(np.float64(np.int32(k - label))), most)
                else:
                    message = address(messages, owner * messages.shape[1] + slots[side, e])
                    for k in range(count):
                        from_edges[layer, k] += unit * message[k]
        best, row, column = np.inf, 0, 0
        for j in range(columns):
            for i in range(rows):
                cost = table[p, i, j] + from_edges[0, i] + from_edges[1, j]
                if cost < best:
                    best, row, column = cost, i, j
        labelling[-1, p] = column
        labelling[0, p] = row
