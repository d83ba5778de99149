"""What the process returns."""

from enum import IntEnum


class ExitStatus(IntEnum):
    SUCCESS = 0
    NO_SOLUTION = 1
    BAD_CALL = 2
    INTERRUPTED = 130
    BROKEN_PIPE = 141
