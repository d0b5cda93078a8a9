"""Numba compilation with a disk cache that follows the source."""

import functools
import hashlib
import inspect
import os
import sys
import tempfile
from collections.abc import Callable
from pathlib import Path
from typing import Any

import numba
from numba.core import event

PACKAGE = Path(__file__).parents[1]
# No flag that assumes finite values: a NaN must reach the feasibility check.
_OPTIONS: dict[str, Any] = {
    "nogil": True,
    "error_model": "numpy",
    "fastmath": {"contract", "reassoc", "nsz"},
    "no_cfunc_wrapper": True,
}


@functools.cache
def source_digest(*folders: Path) -> str:
    """Return a hash of the Python files in `folders`."""
    files = sorted(path for folder in set(folders) for path in folder.glob("*.py"))
    return hashlib.sha256(b"".join(path.read_bytes() for path in files)).hexdigest()[:16]


@functools.cache
def _cache_root() -> Path | None:
    """Return the first writable cache folder, or None where there is none."""
    home = os.environ.get("XDG_CACHE_HOME") or os.path.expanduser("~/.cache")
    for folder in (os.environ.get("NUMBA_CACHE_DIR"), home):
        if folder:
            try:
                root = Path(folder, "ris-unfold")
                root.mkdir(parents=True, exist_ok=True)
                tempfile.TemporaryFile(dir=root).close()
            except OSError:
                continue
            return root
    return None


def compiled(function: Callable[..., Any]) -> Any:
    """Compile a function that Python calls, and cache it on disk.

    Numba only watches the function's own file, so the cache folder is named after all the
    source that it can call: its own package and those below.
    """
    root = _cache_root()
    if root is None:
        return numba.njit(**_OPTIONS)(function)
    folders = [Path(inspect.getfile(function)).parent, PACKAGE / "system"]
    if folders[0].name == "kernel":
        folders.append(PACKAGE / "optimizers")
    config: Any = numba.config
    before, config.CACHE_DIR = config.CACHE_DIR, str(root / source_digest(*folders))
    try:
        return numba.njit(cache=True, **_OPTIONS)(function)
    finally:
        config.CACHE_DIR = before


def internal(function: Callable[..., Any]) -> Any:
    """Compile a function that only compiled code calls."""
    return numba.njit(no_cpython_wrapper=True, **_OPTIONS)(function)


def jitable(function: Callable[..., Any]) -> Any:
    """Leave a function as NumPy code for Python callers, and compile it for compiled ones."""
    return numba.extending.register_jitable(**_OPTIONS)(function)


class _Notice(event.Listener):
    """Tells the user, once, why the first call is slow."""

    told = False

    def on_start(self, started: Any) -> None:
        if not self.told and started.data["dispatcher"].py_func.__module__.startswith("unfold."):
            self.told = True
            print(
                "unfold: compiling for this CPU (up to a minute; later runs use the cache)",
                file=sys.stderr,
                flush=True,
            )

    def on_end(self, ended: Any) -> None:
        """Nothing to add when a compilation ends."""


event.register("numba:compile", _Notice())
