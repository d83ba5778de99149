"""Writing a file so that it is either whole or untouched."""

import os
import shutil
import stat
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import BinaryIO


def check_writable(path: Path, as_folder: bool = False) -> None:
    """Raise ValueError or OSError unless `replacing_path` would work. Leaves nothing behind."""
    target = Path(os.path.realpath(path))
    if not target.parent.is_dir():
        raise ValueError(f"the folder '{path.parent}' does not exist")
    if target.is_dir() and not as_folder:
        raise ValueError("it is a folder")
    if target.exists() and not (target.is_dir() if as_folder else target.is_file()):
        raise ValueError(f"it is not a {'folder' if as_folder else 'regular file'}")
    if target.exists() and not os.access(target, os.W_OK):
        raise ValueError("it is read-only")
    probe = _temporary_beside(target)
    probe.touch(exist_ok=False)
    probe.unlink()


@contextmanager
def replacing_path(path: Path) -> Iterator[Path]:
    """Where to make the file or folder that takes the place of `path`, or of what it links to, once it is complete."""
    target = Path(os.path.realpath(path))
    temporary, former = _temporary_beside(target), _temporary_beside(target)
    try:
        yield temporary
        flush(temporary)
        if target.exists():
            temporary.chmod(stat.S_IMODE(target.stat().st_mode))
        if target.is_dir():  # no system swaps two folders in one step
            target.rename(former)
        temporary.replace(target)
    finally:
        if former.exists() and not target.exists():
            former.rename(target)
        for leftover in (temporary, former):
            shutil.rmtree(leftover) if leftover.is_dir() else leftover.unlink(missing_ok=True)


@contextmanager
def replacing(path: Path) -> Iterator[BinaryIO]:
    """As `replacing_path`, with the file open."""
    with replacing_path(path) as temporary, temporary.open("xb") as file:
        if path.exists():
            temporary.chmod(stat.S_IMODE(path.stat().st_mode))
        yield file


def flush(path: Path) -> None:
    """Returns once the file is on the disk or the server. Files in a folder got there when they were closed."""
    if path.is_file():
        with path.open("r+b") as file:
            os.fsync(file.fileno())


def _temporary_beside(target: Path) -> Path:
    return target.with_name(f".proxlang-{os.urandom(8).hex()}.part")
