"""How decoders report damage: by any exception at all, or by logging it and going on."""

import logging
import threading
from collections.abc import Iterator
from contextlib import contextmanager


@contextmanager
def refusing_logged_errors(logger_name: str) -> Iterator[None]:
    """Keep a library's log off the terminal, and raise ValueError if it logs an error in this thread."""
    thread = threading.get_ident()
    errors: list[str] = []

    def intercept(record: logging.LogRecord) -> bool:
        if record.thread == thread and record.levelno >= logging.ERROR:
            errors.append(record.getMessage())
        return record.thread != thread

    logger = logging.getLogger(logger_name)
    logger.addFilter(intercept)
    try:
        yield
    finally:
        logger.removeFilter(intercept)
    if errors:
        raise ValueError(f"it is damaged ({errors[0]})")


def cause_of(error: Exception) -> str:
    """A failed read or write in one line."""
    if isinstance(error, MemoryError):
        return "it does not fit in memory"
    if isinstance(error, OSError) and error.strerror:
        return error.strerror
    message = " ".join(str(error).split()) or type(error).__name__
    return message if isinstance(error, ValueError | OSError) else f"it is damaged ({message})"
