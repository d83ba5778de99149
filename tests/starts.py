"""Tells a run that began from an earlier state from one that began afresh, however fast the method is."""

import math


def is_ahead(warm, cold, optimum):
    """Both runs took one iteration. A rounding may hit the optimum at once, and some methods report no error yet."""
    errors = [result.history[-1].error if result.history else math.inf for result in (warm, cold)]
    return 10 * errors[0] < errors[1] < math.inf or 3 * abs(warm.energy - optimum) < abs(cold.energy - optimum)
