"""Numba compilation with a disk cache that follows the source."""

import functools
import gc
import hashlib
import os
import sys
import tempfile
from collections.abc import Callable
from pathlib import Path
from types import SimpleNamespace
from typing import Any

import llvmlite
import numba
import numpy as np
from llvmlite import binding as llvm
from numba.core import event
from numba.core.codegen import JITCodeLibrary
from numba.core.compiler import Compiler
from numba.core.compiler_lock import global_compiler_lock
from numba.core.registry import cpu_target

from unfold.fingerprints import source_digest

_UNUSED_PASSES = ("inline_closure_likes", "inline_inlinables", "inline_overloads")


class _Entry(JITCodeLibrary):
    """The LLVM code of a function that Python calls, optimised once with all that it links.

    Loops here run a handful of times, so unrolling them costs a tenth of the speed.
    """

    vectorises = True

    def _optimize_functions(self, module: Any) -> None:
        module.data_layout = self._codegen._data_layout

    def _optimize_final_module(self) -> None:
        tuning = llvm.create_pipeline_tuning_options(speed_level=3)
        tuning.loop_unrolling = tuning.loop_interleaving = tuning.slp_vectorization = False
        tuning.loop_vectorization = self.vectorises
        passes = llvm.create_pass_builder(self._codegen._tm, tuning)
        passes.getModulePassManager().run(self._final_module, passes)


class _VectorEntry(_Entry):
    vectorises = False


class _Unoptimised(_Entry):
    """The LLVM code of a function that only compiled code calls.

    Numba would optimise it and turn it into machine code, and do both again in every caller up
    the chain. Here only the function that Python calls does so, once for all that it links.
    """

    codegen: Any = SimpleNamespace(set_env=lambda *_: None)  # only object mode reads that

    def finalize(self) -> None:
        self.callees, self._linking_libraries = self._linking_libraries, []
        super().finalize()

    def _get_module_for_linking(self) -> Any:
        """Link each callee once, after its callers: LLVM leaves out what is not yet called."""
        found: dict[Any, None] = {}

        def visit(library: Any) -> None:
            if library not in found:
                for callee in getattr(library, "callees", ()):
                    visit(callee)
                found[library] = None

        visit(self)
        first, *rest = map(JITCodeLibrary._get_module_for_linking, reversed(found))
        module = first.clone()
        for other in rest:
            module.link_in(other, preserve=True)
        return module

    def _optimize_final_module(self) -> None:
        pass

    def _finalize_final_module(self) -> None:
        self._finalized = True


class _Whole(Compiler):
    library: type[_Entry] = _Entry

    def compile_extra(self, function: Any) -> Any:
        self.state.library = self.library(self.state.targetctx.codegen(), function.__qualname__)
        self.state.library.enable_object_caching()
        return super().compile_extra(function)

    # CPython maps and unmaps 16 kB whenever the depth of calls crosses a chunk of its frame stack,
    # which the compiler does all the time. One outsize frame opens a chunk with room for the rest.
    compile_extra.__code__ = compile_extra.__code__.replace(co_stacksize=2**16)


class _WholeInVectors(_Whole):
    library = _VectorEntry


class _LinkOnly(_Whole):
    library = _Unoptimised

    def define_pipelines(self) -> Any:
        """Leave out the search for closures and inlined overloads, which no leaf has."""
        (pipeline,) = super().define_pipelines()
        pipeline.passes = [x for x in pipeline.passes if x[0].name() not in _UNUSED_PASSES]
        pipeline.finalize()
        return [pipeline]


# No fastmath: it can hide a NaN from the feasibility check, and makes the process that compiles
# round otherwise than those that load the cache.
_OPTIONS: dict[str, Any] = {"nogil": True, "error_model": "numpy", "no_cfunc_wrapper": True}
_LEAF = _OPTIONS | {"no_cpython_wrapper": True, "pipeline_class": _LinkOnly, "_nrt": False}
_LEAF["no_rewrites"] = True  # they fuse operations on whole arrays
_ENTRY = _OPTIONS | {"pipeline_class": _Whole}
_njit: Any = numba.njit  # its stubs lack these options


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


class leaf:
    """A function that only compiled code calls. It makes no arrays, and counts none.

    It has no wrapper for Python, so a call to Numba's own dispatcher would crash the process.
    """

    options = _LEAF

    def __init__(self, function: Callable[..., Any]) -> None:
        functools.update_wrapper(self, function)
        self.function, self._linked = function, _njit(**self.options)(function)
        self._numba_type_ = numba.typeof(self._linked)

    def __call__(self, *arguments: Any) -> Any:
        raise TypeError(f"{self.function.__name__} is a leaf; mark it `compiled` for Python")


class inlined(leaf):
    """A leaf that takes less time than passing its arguments would."""

    options = _LEAF | {"forceinline": True}


class compiled(leaf):
    """A function that Python calls, cached on disk. To compiled callers it is a leaf.

    Numba only watches the function's own file, so the cache folder is named after all the
    source that it can call, and after the CPU.
    """

    entry_options = _ENTRY

    @functools.cached_property
    def entry(self) -> Any:
        """Numba's dispatcher for calls from Python."""
        root = _cache_root()
        if root is None:
            return _njit(**self.entry_options)(self.function)
        config: Any = numba.config
        folder = root / _target() / source_digest(self.function.__module__)
        with global_compiler_lock:
            before, config.CACHE_DIR = config.CACHE_DIR, str(folder)
            try:
                return _njit(cache=True, **self.entry_options)(self.function)
            finally:
                config.CACHE_DIR = before

    def __call__(self, *arguments: Any) -> Any:
        return self.entry(*arguments)

    def specialised(self, *arguments: Any) -> Callable[..., Any]:
        """Return the machine code for arguments of these types. It does not check them again."""
        return self.entry.compile(tuple(map(numba.typeof, arguments)))


class vectorised(compiled):
    """One that is written in vectors. LLVM then skips its own search for them, which is slow."""

    entry_options = _ENTRY | {"pipeline_class": _WholeInVectors}


def jitable(function: Callable[..., Any]) -> Any:
    """Leave a function as NumPy code for Python callers, and compile it for compiled ones."""
    return numba.extending.register_jitable(**_OPTIONS)(function)


class _Notice(event.Listener):
    """Tells the user, once, why the first call is slow, and spares it the garbage collector."""

    told, depth, collected = False, 0, False

    def on_start(self, started: Any) -> None:
        if not self.depth:
            self.collected = gc.isenabled()
            gc.disable()
        self.depth += 1
        if not self.told and started.data["dispatcher"].py_func.__module__.startswith("unfold."):
            self.told = True
            print(
                "unfold: compiling for this CPU (about half a minute; later runs use the cache)",
                file=sys.stderr,
                flush=True,
            )

    def on_end(self, ended: Any) -> None:
        self.depth -= 1
        if self.collected and not self.depth:
            gc.enable()


event.register("numba:compile", _Notice())
