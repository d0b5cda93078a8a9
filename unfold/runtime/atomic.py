"""Files that are either whole or absent."""

import os
import time
import uuid
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from pathlib import Path

_PAUSES = (0.01, 0.03, 0.1, 0.3, 0.5, 1.0, 1.0)  # seconds


@contextmanager
def atomic_path(path: str | os.PathLike[str]) -> Iterator[Path]:
    """Yield a temporary path, and move it to `path` once the block has written it in full.

    If `path` cannot be replaced, the whole file stays beside it, and the error says where.
    """
    target, mark = Path(path), uuid.uuid4().hex
    target.parent.mkdir(parents=True, exist_ok=True)
    partial, whole = target.with_name(f".{mark}.partial"), False
    try:
        yield partial
        _patiently(lambda: _flush(partial))
        whole = True
        _patiently(lambda: os.replace(partial, target))
    except OSError as error:
        reason = error.strerror or str(error)
        if whole:
            with suppress(OSError):
                partial = partial.rename(target.with_stem(f"{target.stem}.{mark[:8]}"))
            reason += f"; the new file is kept as {partial}"
        raise OSError(error.errno, reason, str(target)) from error
    finally:
        if not whole:
            with suppress(OSError):
                partial.unlink()


def _flush(path: Path) -> None:
    with open(path, "rb+") as written:
        os.fsync(written.fileno())


def _patiently(action: Callable[[], None]) -> None:
    """Try for a few seconds: Windows denies access while a scanner or a reader has a file open."""
    for pause in _PAUSES:
        with suppress(PermissionError):
            return action()
        time.sleep(pause)
    return action()


def write_text(path: str | os.PathLike[str], text: str) -> None:
    """Write UTF-8 text atomically."""
    with atomic_path(path) as partial:
        partial.write_text(text, encoding="utf-8", newline="")
