"""Machine code on disk. A cache that is damaged, full or read-only costs time and nothing else."""

import contextlib
import functools
import hashlib
import os
import pickle
import sys
import tempfile
from collections.abc import Callable
from pathlib import Path
from typing import Any

import llvmlite
import numba
import numpy as np
from numba.core.caching import NullCache
from numba.core.compiler import CompileResult
from numba.core.registry import cpu_target
from numba.core.serialize import dumps

from unfold.runtime.atomic import atomic_path
from unfold.runtime.hashes import source_digest

_CHECKSUM = hashlib.sha256().digest_size


@functools.cache
def tell_once(text: str) -> None:
    """Print a notice, unless this process already has."""
    print(f"unfold: {text}", file=sys.stderr, flush=True)


def target_cpu() -> tuple[str, str, str]:
    """Return the system, the CPU's name and the features that Numba compiles for."""
    return cpu_target.target_context.codegen().magic_tuple()


@functools.cache
def _target() -> str:
    """Return a hash of the CPU and the compiler, since unlike machines may share a folder."""
    config: Any = numba.config
    compiler = sys.version, numba.__version__, llvmlite.__version__, np.__version__
    switches = config.OPT, config.BOUNDSCHECK, config.LOOP_VECTORIZE, config.SLP_VECTORIZE
    return hashlib.sha256(repr((target_cpu(), compiler, switches)).encode()).hexdigest()[:16]


def _roots() -> list[Path]:
    """Return the folders to read, up to the first that can be written."""
    home, roots = os.environ.get("XDG_CACHE_HOME") or os.path.expanduser("~/.cache"), []
    for folder in filter(None, (os.environ.get("NUMBA_CACHE_DIR"), home)):
        roots.append(root := Path(folder, "ris-unfold"))
        with contextlib.suppress(OSError):
            root.mkdir(parents=True, exist_ok=True)
            tempfile.TemporaryFile(dir=root).close()
            break
    return roots


class CodeCache(NullCache):
    """A function's machine code: a file for each signature, which starts with its checksum.

    Numba's own cache watches only the function's file, loads damaged code, and passes over a
    folder that it cannot write. Ours are named by a hash of all source that the function can call.
    """

    def __init__(self, function: Callable[..., Any]) -> None:
        self.function, source = function, source_digest(function.__module__)
        self.folders = [root / _target() / source for root in _roots()]

    @property
    def cache_path(self) -> str:
        """The folder that new code goes to."""
        return str(self.folders[-1])

    def _name(self, signature: Any) -> str:
        key = self.function.__module__, self.function.__qualname__, *map(str, signature)
        return f"{self.function.__name__}-{hashlib.sha256(repr(key).encode()).hexdigest()[:16]}.nbc"

    def load_overload(self, sig: Any, target_context: Any) -> Any:
        """Return the first whole copy of the code, or None to have it compiled."""
        target_context.refresh()
        for folder in self.folders:
            try:
                content = (folder / self._name(sig)).read_bytes()
            except OSError:
                continue
            checksum, code = content[:_CHECKSUM], content[_CHECKSUM:]
            if hashlib.sha256(code).digest() == checksum:
                return CompileResult._rebuild(target_context, *pickle.loads(code))
        return None

    def save_overload(self, sig: Any, cres: Any) -> None:
        """Store the code if that can be done."""
        if cres.library.has_dynamic_globals:  # addresses of this process
            return
        code, folder = dumps(cres._reduce()), self.folders[-1]
        try:
            with atomic_path(folder / self._name(sig)) as partial:
                partial.write_bytes(hashlib.sha256(code).digest() + code)
        except OSError as error:
            tell_once(
                f"cannot write the compile cache in {folder.parents[1]} ({error.strerror}), "
                "so the next run compiles again; set NUMBA_CACHE_DIR to another folder"
            )
