"""The progress bar."""

import math
import time
from collections.abc import Mapping
from typing import Any

from proxlang import Progress
from proxlang.cli import terminal

_WIDTH = 20
_SECONDS_BETWEEN_DRAWS = 0.1


class ProgressBar:
    """Fills as the error falls towards the tolerance, digit by digit, or as a limit runs out."""

    def __init__(self, options: Mapping[str, Any]) -> None:
        self._tol: float = options.get("tol", 1e-4)
        self._max_iter: float = options.get("max_iter") or math.inf
        self._time_limit: float = options.get("time_limit") or math.inf
        self._first_error = 0.0
        self._done = 0.0
        self._drawn_at = -math.inf

    def update(self, progress: Progress) -> None:
        spent = max(progress.iteration / self._max_iter, progress.seconds / self._time_limit)
        self._done = min(1, max(self._done, spent, self._share_of_digits(progress.error)))
        if time.monotonic() - self._drawn_at < _SECONDS_BETWEEN_DRAWS:
            return
        self._drawn_at = time.monotonic()
        bar = ("#" * round(self._done * _WIDTH)).ljust(_WIDTH, "-")
        measure = "gap" if progress.gap == progress.error else "error"
        error = f"  {measure} {progress.error:.1e}"
        terminal.show_status(
            f"[{bar}] {self._done:4.0%}  iteration {progress.iteration}{error}  {progress.seconds:.1f} s"
        )

    def _share_of_digits(self, error: float) -> float:
        if not math.isfinite(error):
            return 0
        if error <= self._tol:
            return 1
        self._first_error = self._first_error or error
        return math.log(self._first_error / error) / math.log(self._first_error / self._tol) if self._tol else 0
