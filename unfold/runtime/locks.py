"""Locks between processes that never wait for ever."""

import sys
import tempfile
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from pathlib import Path

from filelock import FileLock, Timeout


def can_lock(folder: Path) -> bool:
    """Return whether the folder's file system has locks, which some on clusters do not."""
    if sys.platform == "win32":
        return True
    import fcntl

    with tempfile.TemporaryFile(dir=folder) as probe:
        try:
            fcntl.flock(probe, fcntl.LOCK_EX | fcntl.LOCK_NB)
        except OSError:
            return False
    return True


@contextmanager
def locked(path: Path, seconds: float) -> Iterator[bool]:
    """Hold the lock at `path`. Yield False if another process still has it after `seconds`.

    A file system without locks yields True at once. There, `FileLock` would wait for a marker
    file to go, which a killed process leaves behind.
    """
    with ExitStack() as stack:
        free = True
        if can_lock(path.parent):
            try:
                stack.enter_context(FileLock(path, timeout=seconds))
            except Timeout:
                free = False
        yield free
