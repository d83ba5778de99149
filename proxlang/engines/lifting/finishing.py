"""From the roundings of a lifted solution to a local minimum of the energy as written."""

from __future__ import annotations

import math

from proxlang.engines.lifting import windows
from proxlang.engines.lifting.descent import Descent
from proxlang.graph.axes import Array
from proxlang.run.monitor import Monitor
from proxlang.run.options import Options

CLOSE = 1e-3  # of two energies, relatively; this near to the relaxed bound, windows have nothing to gain


def finished(
    descent: Descent, candidates: list[list[Array]], bound: float, options: Options, monitor: Monitor
) -> tuple[list[Array], float]:
    """Values that are no worse than any candidate, and their energy as written."""
    model = descent.model
    first = best = min(candidates, key=descent.start_at)
    rough = descent.start_at(first)

    def stopped() -> bool:
        return monitor.stop in ("interrupted", "time_limit")

    flat = []
    if model.has_potts:
        from proxlang.engines.lifting.regions import potts_regions

        flat = potts_regions(descent)
    elif abs(rough - bound) > max(CLOSE, 2 * options.tol) * abs(bound) or model.classical:
        best = windows.improved(descent, best, stopped, options, monitor)
    for regions in flat:
        best = regions.improved(best, stopped)
    descent.start_at(best)
    for other in candidates:
        descent.offer(other)
    best = descent.run(options.tol, stopped)
    for regions in flat:
        best = regions.improved(best, stopped)
    energy = model.written(best)
    if rough - energy > CLOSE * abs(energy):
        return best, energy
    # The kernels round, so in a close call the last word is with the energy as written.
    before = model.written(first)
    return (best, energy) if energy <= before or math.isnan(before) else (first, before)
