"""Numba compilation with a disk cache that follows the source."""

import functools
import hashlib
import os
import re
import sys
import tempfile
from collections.abc import Callable
from pathlib import Path
from typing import Any

import numba
from numba.core import event

PACKAGE = Path(__file__).parents[1]
# No fastmath: it can hide a NaN from the feasibility check, and makes the process that compiles
# round otherwise than those that load the cache.
_OPTIONS: dict[str, Any] = {
    "nogil": True,
    "error_model": "numpy",
    "no_cfunc_wrapper": True,
}
_INTERNAL: dict[str, Any] = _OPTIONS | {"no_cpython_wrapper": True}
_LEAF: dict[str, Any] = _INTERNAL | {"_nrt": False}


@functools.cache
def _read(module: str) -> tuple[bytes, list[str]]:
    """Return a module's source, and the modules of this package that it may import."""
    path = PACKAGE.parent / f"{module.replace('.', '/')}.py"
    source = path.read_bytes() if path.is_file() else b""
    imports = re.findall(r"^from (unfold[\w.]+) import ([\w, ]*)", source.decode(), re.MULTILINE)
    inner = [f"{base}.{name}" for base, names in imports for name in names.split(", ")]
    return source, [base for base, _ in imports] + [x for x in inner if "kernel" in x]


@functools.cache
def source_digest(*modules: str) -> str:
    """Return a hash of the source of `modules`, and of all that they import from this package."""
    seen, pending = set(), list(modules)
    while pending:
        if (module := pending.pop()) not in seen:
            seen.add(module)
            pending += _read(module)[1]
    return hashlib.sha256(b"".join(_read(module)[0] for module in sorted(seen))).hexdigest()[:16]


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
    source that it can call.
    """
    root = _cache_root()
    if root is None:
        return numba.njit(**_OPTIONS)(function)
    config: Any = numba.config
    before, config.CACHE_DIR = config.CACHE_DIR, str(root / source_digest(function.__module__))
    try:
        return numba.njit(cache=True, **_OPTIONS)(function)
    finally:
        config.CACHE_DIR = before


def internal(function: Callable[..., Any]) -> Any:
    """Compile a function that only compiled code calls."""
    return numba.njit(**_INTERNAL)(function)


def leaf(function: Callable[..., Any]) -> Any:
    """Like `internal`, for a function that makes no arrays: it counts no references."""
    return numba.njit(**_LEAF)(function)


def inlined(function: Callable[..., Any]) -> Any:
    """Like `leaf`, for a function that takes less time than passing its arguments would."""
    return numba.njit(forceinline=True, **_LEAF)(function)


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
