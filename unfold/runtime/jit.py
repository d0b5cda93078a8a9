"""Numba compilation of our own functions. It leaves all other code as Numba has it."""

import functools
import gc
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from types import SimpleNamespace
from typing import Any

import numba
from llvmlite import binding as llvm
from numba.core.codegen import JITCodeLibrary
from numba.core.compiler import Compiler
from numba.core.registry import CPUDispatcher

from unfold.runtime.cache import CodeCache, tell_once
from unfold.runtime.threads import stop_if_abandoned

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


@contextmanager
def _compiling() -> Iterator[None]:
    """Say why the first call is slow, and pause the garbage collector, which slows compiling.

    NUMBA_DISABLE_JIT is for the user's code: ours cannot run uncompiled, and needs Numba to
    compile its own versions of NumPy's functions. The compiler's lock is held meanwhile.
    """
    tell_once("compiling for this CPU (about half a minute; later runs use the cache)")
    config: Any = numba.config
    collected, disabled = gc.isenabled(), config.DISABLE_JIT
    try:
        gc.disable()
        config.DISABLE_JIT = False
        yield
    finally:
        config.DISABLE_JIT = disabled
        if collected:
            gc.enable()


class _Whole(Compiler):
    """Numba's compiler, with one of the libraries above in place of its own."""

    library: type[_Entry] = _Entry

    def compile_extra(self, function: Any) -> Any:
        self.state.library = self.library(self.state.targetctx.codegen(), function.__qualname__)
        self.state.library.enable_object_caching()
        stop_if_abandoned()
        with _compiling():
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


def _dispatcher(function: Callable[..., Any], pipeline_class: Any, **options: Any) -> Any:
    """Like `numba.njit`, which under NUMBA_DISABLE_JIT would return the function itself."""
    options |= {"nopython": True, "boundscheck": None}
    return CPUDispatcher(function, {}, options, pipeline_class)


class leaf:
    """A function that only compiled code calls. It allocates no arrays and counts no references.

    It has no wrapper for Python, so a call to Numba's own dispatcher would crash the process.
    """

    options = _LEAF

    def __init__(self, function: Callable[..., Any]) -> None:
        functools.update_wrapper(self, function)
        self.function, self._linked = function, _dispatcher(function, **self.options)
        self._numba_type_ = numba.typeof(self._linked)

    def __call__(self, *arguments: Any) -> Any:
        raise TypeError(f"{self.function.__name__} is a leaf; mark it `compiled` for Python")


class inlined(leaf):
    """A leaf that is always inlined, since a call would take longer than its work."""

    options = _LEAF | {"forceinline": True}


class compiled(leaf):
    """A function that Python calls, cached on disk. To compiled callers it is a leaf."""

    entry_options = _ENTRY
    _first_code: Any = None

    @functools.cached_property
    def entry(self) -> Any:
        """Numba's dispatcher for calls from Python."""
        entry = _dispatcher(self.function, **self.entry_options)
        entry._cache = CodeCache(self.function)
        return entry

    def __call__(self, *arguments: Any) -> Any:
        return self.entry(*arguments)

    def specialised(self, *arguments: Any) -> Callable[..., Any]:
        """Return the machine code for arguments of these types. It does not check them again."""
        return self.entry.compile(tuple(map(numba.typeof, arguments)))

    def unchecked(self, *arguments: Any) -> Any:
        """Call the machine code for the types of the first call, which every later one must have.

        Checking the type of each array takes longer than solving a small instance.
        """
        if self._first_code is None:
            self._first_code = self.specialised(*arguments)
        return self._first_code(*arguments)


class vectorised(compiled):
    """A compiled function with explicit SIMD code. It skips LLVM's vectoriser, which is slow."""

    entry_options = _ENTRY | {"pipeline_class": _WholeInVectors}


def jitable(function: Callable[..., Any]) -> Any:
    """Leave a function as NumPy code for Python callers, and compile it for compiled ones."""
    return numba.extending.register_jitable(**_OPTIONS)(function)
