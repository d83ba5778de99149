"""Writing a file so that it is either whole or untouched."""

import os
import stat
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import BinaryIO


def check_writable(path: Path) -> None:
    """Raise ValueError or OSError unless `replacing` would work. Leaves nothing behind."""
    target = Path(os.path.realpath(path))
    if not target.parent.is_dir():
        raise ValueError(f"the folder '{path.parent}' does not exist")
    if target.is_dir():
        raise ValueError("it is a folder")
    if target.exists() and not target.is_file():
        raise ValueError("it is not a regular file")
    if target.exists() and not os.access(target, os.W_OK):
        raise ValueError("it is read-only")
    probe = _temporary_beside(target)
    probe.touch(exist_ok=False)
    probe.unlink()


@contextmanager
def replacing(path: Path) -> Iterator[BinaryIO]:
    """A new file that takes the place of `path`, or of the file it links to, once it is complete."""
    target = Path(os.path.realpath(path))
    temporary = _temporary_beside(target)
    try:
        with temporary.open("xb") as file:
            if target.exists():
                temporary.chmod(stat.S_IMODE(target.stat().st_mode))
            yield file
            file.flush()
            os.fsync(file.fileno())
        temporary.replace(target)
    finally:
        temporary.unlink(missing_ok=True)


def _temporary_beside(target: Path) -> Path:
    return target.with_name(f".proxlang-{os.urandom(8).hex()}.part")
