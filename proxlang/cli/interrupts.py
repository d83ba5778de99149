"""Ctrl-C and SIGTERM."""

import signal
import threading
from typing import Any, Self


class Interrupts:
    """A signal raises KeyboardInterrupt, until there is a result worth keeping; then the first only asks to stop."""

    def __init__(self) -> None:
        self.requested = False
        self._deferring = False
        self._previous: dict[int, Any] = {}

    def __enter__(self) -> Self:
        if threading.current_thread() is threading.main_thread():
            self._previous = {number: signal.signal(number, self._handle) for number in (signal.SIGINT, signal.SIGTERM)}
        return self

    def __exit__(self, *_: object) -> None:
        for number, handler in self._previous.items():
            signal.signal(number, handler)

    def defer(self) -> None:
        self._deferring = True

    def _handle(self, *_: object) -> None:
        repeated, self.requested = self.requested, True
        if repeated or not self._deferring:
            raise KeyboardInterrupt
