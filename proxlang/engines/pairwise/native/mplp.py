# mypy: allow-untyped-decorators
"""One pass of max-product linear programming (Globerson and Jaakkola, 2007).

An edge keeps a message for each end, and renews both at once. They never add up to more than its penalty, so the sum of
the nodes' least beliefs is a bound. With two unknowns, the data term is one more edge at each point.
"""

from typing import Any

import numpy as np
from numba import int64, types

from proxlang.backends.cpu.lanes import in_one_pass, load, minimum, store
from proxlang.engines.pairwise.native.signatures import entry, helper, passing
from proxlang.engines.pairwise.native.vectors import WIDTH, across_edge, across_table, address, fetch, part, subtract

WORD = types.int32


@helper
def _withdraw(rest: Any, belief: Any, message: Any, length: Any, limit: Any) -> None:
    """The belief without this message, from 0 to `limit`. Any vector would keep the bound true; this one is best."""
    low, k = subtract(rest, belief, message, length), 0
    while k < length:
        store(rest, k, minimum(load(rest, k, WIDTH) - low, limit))
        k += WIDTH


@helper
def _renew(message: Any, belief: Any, rest: Any, passed: Any, length: Any) -> None:
    """Half of what the other end passes, less half of this end's own; rounded down."""
    k = 0
    while k < length:
        own = load(rest, k, WIDTH)
        new = part(load(passed, k, WIDTH) + own, 0.5) - own
        store(belief, k, load(belief, k, WIDTH) - load(message, k, WIDTH) + new)
        store(message, k, new)
        k += WIDTH


@entry(*passing(WORD), *[int64[::1]] * 3, WORD[:, ::1])
@in_one_pass
def mplp(arrays: Any, begin: int, end: int, layers: Any, slots: Any, lengths: Any, beliefs: Any) -> float:
    table, scale, ceiling, weights, messages, steps, rank = arrays
    rows, columns, longest = table.shape[1], lengths[-1], max(lengths[0], lengths[-1])
    scratch, limit = np.zeros(5 * longest + (len(lengths) - 1) * rows * columns, WORD), WORD(2 * ceiling)
    costs = address(scratch, 5 * longest)
    for k in range(len(scratch) - 5 * longest):
        costs[k] = ceiling
    rest, other_rest = address(scratch, 0), address(scratch, longest)
    passed, other_passed = address(scratch, 2 * longest), address(scratch, 3 * longest)
    zero, count = load(address(scratch, 4 * longest), 0, WIDTH), len(steps)
    for p in range(begin, end):
        for e in range(count + len(lengths) - 1):
            if e < count and weights[p, e, 1] == 0:
                continue
            layer = layers[e] if e < count else 0
            q, other_layer = (p + steps[e], layer) if e < count else (p, 1)
            length, other_length = lengths[layer], lengths[other_layer]
            belief = address(beliefs, p * beliefs.shape[1] + layer * lengths[0])
            other_belief = address(beliefs, q * beliefs.shape[1] + other_layer * lengths[0])
            message = address(messages, p * messages.shape[1] + slots[e])
            other_message = address(message, length)
            _withdraw(rest, belief, message, length, limit)
            _withdraw(other_rest, other_belief, other_message, other_length, limit)
            if e < count:
                across_edge(passed, other_rest, zero, length, weights[p, e, 0], weights[p, e, 1])
                across_edge(other_passed, rest, zero, length, weights[p, e, 0], weights[p, e, 1])
            else:
                fetch(costs, address(table, p * rows * table.shape[2]), rows, table.shape[2], columns, scale, ceiling)
                across_table(passed, other_rest, costs, rows, columns, 0)
                across_table(other_passed, rest, costs, rows, columns, 1)
            _renew(message, belief, rest, passed, length)
            _renew(other_message, other_belief, other_rest, other_passed, other_length)
    return float(scratch[4 * longest])  # keeps the scratch space alive, which the loop knows by address only
