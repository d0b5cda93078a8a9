"""Files that are either whole or absent."""

import os
import uuid
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path


@contextmanager
def atomic_path(path: str | os.PathLike[str]) -> Iterator[Path]:
    """Yield a temporary path, and move it to `path` once the block has written it in full.

    Windows cannot replace a file that is open. The new one then stays beside it, as the error says.
    """
    target, mark = Path(path), uuid.uuid4().hex
    target.parent.mkdir(parents=True, exist_ok=True)
    partial = target.with_name(f".{mark}.partial")
    try:
        yield partial
        with open(partial, "rb+") as written:
            os.fsync(written.fileno())
        try:
            os.replace(partial, target)
        except OSError as error:
            kept = partial.rename(target.with_stem(f"{target.stem}.{mark[:8]}"))
            raise OSError(error.errno, f"{error.strerror}; the new file is {kept}") from error
    except OSError as error:
        raise OSError(error.errno, error.strerror or str(error), str(target)) from error
    finally:
        with suppress(OSError):
            partial.unlink()


def write_text(path: str | os.PathLike[str], text: str) -> None:
    """Write UTF-8 text atomically."""
    with atomic_path(path) as partial:
        partial.write_text(text, encoding="utf-8", newline="")
