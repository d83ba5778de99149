# mypy: allow-untyped-decorators
"""One pass of sequential tree-reweighted message passing (Kolmogorov, 2006).

An edge keeps one message, for the end that the pass reaches next. A node hands equal shares of its belief to the edges
ahead of it. What stays behind in nodes and edges is never below the minima that are taken out, so their sum is a bound.

That holds whatever the messages were before the pass, so a forward pass may first carry each message further in the
direction in which it last moved. This momentum cuts the number of iterations several times.
"""

from typing import Any

import numpy as np
from numba import boolean, float64, types

from proxlang.backends.cpu.lanes import in_one_pass, load, maximum, minimum, splat, store, to_float32
from proxlang.backends.cpu.prefetching import prefetch
from proxlang.engines.pairwise.native.signatures import entry, helper, passing
from proxlang.engines.pairwise.native.vectors import (
    WIDTH,
    across_edge,
    across_table,
    address,
    exchange,
    fetch,
    least,
    number,
    part,
    subtract,
    truncated,
)

# The structure is compiled in, which doubles the speed.
WORD = types.int32
MARK = types.uint16
LENGTHS = (8, 8)  # of a message of the first unknown and of the second, which may be 0
EDGES = (2, 2)
ROWS = 8  # of the table at a point

COUNT, LONGEST, COLUMNS = sum(EDGES), max(LENGTHS), LENGTHS[1] or LENGTHS[0]
STRIDE = EDGES[0] * LENGTHS[0] + EDGES[1] * LENGTHS[1]
# Of two nodes at a point, the first hands on this much and leaves the rest in the data term, for the second. It goes
# first in both directions: turning the pair round on the way back, as a strict order would, converges far more slowly.
FIRST_SHARE = 2 / 3
FULL_MARK = 2**MARK.bitwidth - 1
LINE = 512 // WORD.bitwidth  # words in a line of the cache


@helper
def _slot(layer: Any, k: Any) -> Any:
    return layer * EDGES[0] * LENGTHS[0] + k * LENGTHS[layer]


@helper
def _expect(array: Any, point: Any, length: Any, line: Any) -> None:
    """Each point is read upwards even when the pass goes down, which misleads the processor."""
    for k in range(0, length, line):
        prefetch(array, point * length + k)


@helper
def _extrapolate(layer: Any, p: Any, weights: Any, messages: Any, marks: Any, momentum: Any) -> None:
    """`marks` remembers each message as a share of its cap. Few bits are enough for that."""
    for k in range(EDGES[layer]):
        cap = weights[2 * (p * COUNT + layer * EDGES[0] + k) + 1]
        scale = np.float32(FULL_MARK) / np.float32(max(cap, 1))
        per_mark = np.float32(momentum) / scale
        for i in range(0, LENGTHS[layer], WIDTH):
            at = p * STRIDE + _slot(layer, k) + i
            message = load(messages, at, WIDTH)
            step = truncated(exchange(marks, at, to_float32(message) * scale) * per_mark, messages)
            store(messages, at, minimum(maximum(message + step, 0), cap))


@helper
def _receive(layer: Any, p: Any, messages: Any, steps: Any, scratch: Any) -> None:
    for i in range(0, LENGTHS[layer], WIDTH):
        total = splat(scratch[4 * LONGEST], WIDTH)
        for k in range(EDGES[layer]):
            at, step = p * STRIDE + _slot(layer, k) + i, steps[layer * EDGES[0] + k]
            total = total + load(messages, at, WIDTH)
            if p >= step:
                total = total + load(messages, at - step * STRIDE, WIDTH)
        store(scratch, layer * LONGEST + i, total)


@helper
def _send(layer: Any, p: Any, forward: Any, pointers: Any) -> Any:
    """Returns what this node adds to the bound."""
    costs, weights, messages, steps, rank, scratch, ahead = pointers
    length, received, share = LENGTHS[layer], address(scratch, layer * LONGEST), address(scratch, 2 * LONGEST)
    outgoing, incoming = 0, 0
    for k in range(EDGES[layer]):
        e = layer * EDGES[0] + k
        for side in range(2):
            owner = p - side * steps[e]
            if owner >= 0 and weights[2 * (owner * COUNT + e) + 1] > 0:
                if (rank[owner if side else p + steps[e]] > rank[p]) == forward:
                    ahead[2 * outgoing], ahead[2 * outgoing + 1] = owner * STRIDE + _slot(layer, k), owner * COUNT + e
                    outgoing += 1
                else:
                    incoming += 1
    own = costs
    if LENGTHS[1]:
        passed = address(scratch, 3 * LONGEST)
        across_table(passed, address(scratch, (1 - layer) * LONGEST), own, ROWS, COLUMNS, layer)
        own = passed
    low = load(own, 0, WIDTH) + load(received, 0, WIDTH)
    for i in range(WIDTH, length, WIDTH):
        low = minimum(low, load(own, i, WIDTH) + load(received, i, WIDTH))
    low = least(low)
    leads = layer == 0 and LENGTHS[1] > 0
    fraction = (FIRST_SHARE if leads else 1.0) / max(outgoing, incoming, 1)
    for i in range(0, length, WIDTH):
        total = load(received, i, WIDTH)
        given = part(load(own, i, WIDTH) + total - low, fraction)
        store(share, i, given)
        if leads:
            store(received, i, total - given * outgoing)
    if leads:
        low = low - low  # it stays in the data term, where the second node finds it
    for n in range(outgoing):
        message, at = address(messages, ahead[2 * n]), 2 * ahead[2 * n + 1]
        taken = subtract(message, share, message, length)
        across_edge(message, message, taken, length, weights[at], weights[at + 1])
        low = low + taken
    return number(low)


@entry(*passing(WORD), boolean, MARK[:, ::1], float64)
@in_one_pass
def trws(arrays: Any, begin: int, end: int, forward: bool, marks: Any, momentum: float) -> float:
    table, scale, ceiling, weights, messages, steps, rank = arrays
    scratch, ahead = np.zeros(4 * LONGEST + 1, WORD), np.zeros(4 * COUNT + 1, np.int64)
    costs, count = np.full(ROWS * COLUMNS, ceiling, WORD), table.shape[2 if LENGTHS[1] else 1]
    network = address(costs, 0), address(weights, 0), address(messages, 0), address(steps, 0), address(rank, 0)
    pointers, bound = (*network, address(scratch, 0), address(ahead, 0)), 0.0
    reach = 0
    for e in range(COUNT):
        reach = max(reach, steps[e])
    for visited in range(end - begin):
        p = begin + visited if forward else end - 1 - visited
        soon = p + (2 if forward else -2)
        _expect(address(table, 0), soon, ROWS * count, 8)
        fetch(pointers[0], address(table, p * ROWS * count), ROWS, count, COLUMNS, scale, ceiling)
        if forward:
            _extrapolate(0, p, pointers[1], pointers[2], address(marks, 0), momentum)
            _extrapolate(1, p, pointers[1], pointers[2], address(marks, 0), momentum)
        _expect(pointers[2], soon if forward else soon - reach, STRIDE, LINE)
        _receive(0, p, pointers[2], pointers[3], pointers[5])
        _receive(1, p, pointers[2], pointers[3], pointers[5])
        bound += _send(0, p, forward, pointers)
        if LENGTHS[1]:
            bound += _send(1, p, forward, pointers)
    # These add 0, and keep alive what the loop knows by address only.
    return float(bound + scratch[-1] + ahead[-1] + min(costs[0], 0))
