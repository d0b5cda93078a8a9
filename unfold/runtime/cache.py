"""Machine code on disk. A cache that is damaged, full or read-only costs time and nothing else."""

import functools
import hashlib
import inspect
import os
import pickle
import sys
from collections.abc import Callable, Sequence
from pathlib import Path
from typing import Any

import llvmlite
import numba
import numpy as np
from numba.core.caching import NullCache
from numba.core.compiler import CompileResult
from numba.core.cpu import CPUContext
from numba.core.registry import cpu_target
from numba.core.serialize import dumps
from numba.core.types import Type

from unfold.runtime.atomic import atomic_path
from unfold.runtime.hashes import compiled_digest

_CHECKSUM = hashlib.sha256().digest_size
_SWITCHES = ("OPT", "BOUNDSCHECK", "LOOP_VECTORIZE", "SLP_VECTORIZE")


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
    compiler = sys.version, numba.__version__, llvmlite.__version__, np.__version__
    switches = [getattr(numba.config, name) for name in _SWITCHES]
    return hashlib.sha256(repr((target_cpu(), compiler, switches)).encode()).hexdigest()[:16]


class CodeCache(NullCache):
    """A function's machine code: a file for each signature, which starts with its checksum.

    Numba's own cache watches only the function's file, so it would run the old code of a callee
    that was edited. It also loads damaged code. Ours is named by a hash of all compiled source.
    """

    def __init__(self, function: Callable[..., object]) -> None:
        home = os.environ.get("XDG_CACHE_HOME") or os.path.expanduser("~/.cache")
        self.root = Path(os.environ.get("NUMBA_CACHE_DIR") or home, "ris-unfold")
        self.function, source = function, compiled_digest(Path(inspect.getfile(function)))
        self.folder = self.root / _target() / source

    @property
    def cache_path(self) -> str:
        """The folder of the code, for Numba's statistics."""
        return str(self.folder)

    def _path(self, signature: Sequence[Type]) -> Path:
        key = self.function.__module__, self.function.__qualname__, *map(str, signature)
        mark = hashlib.sha256(repr(key).encode()).hexdigest()[:16]
        return self.folder / f"{self.function.__name__}-{mark}.nbc"

    def load_overload(
        self, sig: Sequence[Type], target_context: CPUContext
    ) -> CompileResult | None:
        """Return the code if it is there and whole, or None to have it compiled."""
        target_context.refresh()
        try:
            content = self._path(sig).read_bytes()
        except OSError:
            return None
        checksum, code = content[:_CHECKSUM], content[_CHECKSUM:]
        if hashlib.sha256(code).digest() != checksum:
            return None
        return CompileResult._rebuild(target_context, *pickle.loads(code))

    def save_overload(self, sig: Sequence[Type], cres: Any) -> None:
        """Store the code if that can be done."""
        if cres.library.has_dynamic_globals:  # addresses of this process
            return
        code = dumps(cres._reduce())
        try:
            with atomic_path(self._path(sig)) as partial:
                partial.write_bytes(hashlib.sha256(code).digest() + code)
        except OSError as error:
            tell_once(
                f"cannot write the compile cache in {self.root} ({error.strerror}), "
                "so the next run compiles again; set NUMBA_CACHE_DIR to another folder"
            )
