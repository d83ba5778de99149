# mypy: allow-untyped-decorators
"""Between a periodic grid of three axes and scattered samples, with weights that are products along the axes."""

from typing import Any

from numba import boolean, complex128, float64, int32, njit, void

PLACES, WEIGHTS = int32[:, ::1], float64[:, ::1]  # for each sample and tap


@njit(void(complex128[:, :, ::1], complex128[::1], boolean, *(PLACES, WEIGHTS) * 3), cache=True, fastmath=True)
def exchange(grid: Any, samples: Any, spread: bool, zs: Any, wz: Any, ys: Any, wy: Any, xs: Any, wx: Any) -> None:
    """Interpolates the grid at the samples, or with `spread` adds the samples to the grid, which is the transpose."""
    for m in range(len(samples)):
        value, total = samples[m], 0j
        for i in range(zs.shape[1]):
            for j in range(ys.shape[1]):
                row, weight = grid[zs[m, i], ys[m, j]], wz[m, i] * wy[m, j]
                for k in range(xs.shape[1]):
                    share = weight * wx[m, k]
                    if spread:
                        row[xs[m, k]] += complex(share * value.real, share * value.imag)
                    else:
                        total += complex(share * row[xs[m, k]].real, share * row[xs[m, k]].imag)
        if not spread:
            samples[m] = total
