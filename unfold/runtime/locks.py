"""Locks between processes that never wait for ever."""

import logging
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from pathlib import Path

from filelock import FileLock, Timeout

log = logging.getLogger(__name__)


@contextmanager
def locked(path: Path, seconds: float) -> Iterator[bool]:
    """Hold the lock at `path`. Yield False if another process still has it after `seconds`.

    Some file systems of clusters have no locks. A marker file would outlive a killed job, so the
    block then runs unguarded.
    """
    with ExitStack() as stack:
        free = True
        try:
            stack.enter_context(FileLock(path, timeout=seconds, fallback_to_soft=False))
        except Timeout:
            free = False
        except OSError:
            log.warning("%s has no file locks; see that no other process works there", path.parent)
        yield free
