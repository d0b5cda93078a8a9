"""Numba compilation with a disk cache that follows the source."""

import functools
import hashlib
import os
import sys
import tempfile
from collections.abc import Callable
from pathlib import Path
from typing import Any

import llvmlite
import numba
import numpy as np
from numba.core import event
from numba.core.registry import cpu_target

from unfold.fingerprints import source_digest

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
def _target() -> str:
    """Return a hash of the CPU and the compiler.

    Numba lists its entries by CPU, but numbers their files by a count. Unlike machines that
    compile into one folder at the same time take the same number, and load each other's code.
    """
    config: Any = numba.config
    cpu = cpu_target.target_context.codegen().magic_tuple()
    compiler = numba.__version__, llvmlite.__version__, np.__version__
    switches = config.OPT, config.BOUNDSCHECK, config.LOOP_VECTORIZE, config.SLP_VECTORIZE
    return hashlib.sha256(repr((cpu, compiler, switches)).encode()).hexdigest()[:16]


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
    source that it can call, and after the CPU.
    """
    root = _cache_root()
    if root is None:
        return numba.njit(**_OPTIONS)(function)
    config: Any = numba.config
    folder = root / _target() / source_digest(function.__module__)
    before, config.CACHE_DIR = config.CACHE_DIR, str(folder)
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
