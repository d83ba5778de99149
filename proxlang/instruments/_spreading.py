# mypy: allow-untyped-decorators
"""Between a periodic grid of three axes and scattered samples, with weights that are products along the axes."""

from typing import Any

from numba import boolean, complex128, float64, njit, uint32, void

PLACES, WEIGHTS = uint32[:, ::1], float64[:, ::1]  # for each sample and tap


@njit(void(complex128[:, :, ::1], complex128[::1], boolean, *(PLACES, WEIGHTS) * 3), cache=True, fastmath=True)
def exchange(grid: Any, samples: Any, spread: bool, zs: Any, wz: Any, ys: Any, wy: Any, xs: Any, wx: Any) -> None:
    """Interpolates the grid at the samples, or with `spread` adds the samples to the grid, which is the transpose."""
    for m in range(len(samples)):
        total = 0j
        for i in range(zs.shape[1]):
            for j in range(ys.shape[1]):
                z, y, weight = zs[m, i], ys[m, j], wz[m, i] * wy[m, j]
                if spread:
                    share = weight * samples[m]
                    for k in range(xs.shape[1]):
                        grid[z, y, xs[m, k]] += wx[m, k] * share
                else:
                    row = 0j
                    for k in range(xs.shape[1]):
                        row += wx[m, k] * grid[z, y, xs[m, k]]
                    total += weight * row
        if not spread:
            samples[m] = total
