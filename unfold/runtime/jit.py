"""Numba compilation of our own functions. It leaves all other code as Numba has it."""

import functools
import gc
from collections.abc import Callable, Iterator, Mapping
from contextlib import contextmanager
from types import SimpleNamespace
from typing import Any

import numba
from llvmlite import binding as llvm
from numba.core.codegen import JITCodeLibrary
from numba.core.compiler import Compiler, CompileResult
from numba.core.registry import CPUDispatcher

from unfold.runtime.cache import CodeCache, tell_once
from unfold.runtime.threads import stop_if_abandoned

Function = Callable[..., Any]


class _Entry(JITCodeLibrary):
    """The LLVM code of a function that Python calls, optimised once with all that it links.

    Loops here run a handful of times. With Numba's own passes, which unroll them, the default
    network takes 6% longer on a batch, and 11% longer on one instance.
    """

    def _optimize_functions(self, module: llvm.ModuleRef) -> None:
        module.data_layout = self._codegen._data_layout

    def _optimize_final_module(self) -> None:
        tuning = llvm.create_pipeline_tuning_options(speed_level=3)
        tuning.loop_unrolling = tuning.loop_interleaving = tuning.slp_vectorization = False
        tuning.loop_vectorization = True
        passes = llvm.create_pass_builder(self._codegen._tm, tuning)
        passes.getModulePassManager().run(self._final_module, passes)


class _Unoptimised(_Entry):
    """The LLVM code of a function that only compiled code calls.

    Numba would optimise it and turn it into machine code, and do both again in every caller up
    the chain. Here only the function that Python calls does so, once for all that it links.
    That cuts the first call of the default network to a third.
    """

    codegen: Any = SimpleNamespace(set_env=lambda *_: None)  # only object mode reads that

    def finalize(self) -> None:
        self.callees, self._linking_libraries = self._linking_libraries, []
        super().finalize()

    def _get_module_for_linking(self) -> llvm.ModuleRef:
        """Link each callee once, after its callers: LLVM leaves out what is not yet called."""
        found: dict[JITCodeLibrary, None] = {}

        def visit(library: JITCodeLibrary) -> None:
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
    """Say why the first call is slow, and pause the garbage collector, which would add 12%.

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

    def compile_extra(self, function: Function) -> CompileResult:
        self.state.library = self.library(self.state.targetctx.codegen(), function.__qualname__)
        self.state.library.enable_object_caching()
        stop_if_abandoned()
        with _compiling():
            return super().compile_extra(function)

    # CPython maps and unmaps 16 kB whenever the depth of calls crosses a chunk of its frame stack,
    # which adds 14% to compiling. One outsize frame opens a chunk with room for the rest.
    compile_extra.__code__ = compile_extra.__code__.replace(co_stacksize=2**16)


class _LinkOnly(_Whole):
    library = _Unoptimised


# No fastmath: it can hide a NaN from the feasibility check, and makes the process that compiles
# round otherwise than those that load the cache.
_OPTIONS = {"nogil": True, "error_model": "numpy", "no_cfunc_wrapper": True}
_LEAF = _OPTIONS | {"no_cpython_wrapper": True, "_nrt": False}


def _dispatcher(
    function: Function, compiler: type[Compiler], options: Mapping[str, object]
) -> CPUDispatcher:
    """Like `numba.njit`, which under NUMBA_DISABLE_JIT would return the function itself."""
    return CPUDispatcher(function, {}, {**options, "nopython": True, "boundscheck": None}, compiler)


class leaf:
    """A function that only compiled code calls. It allocates no arrays and counts no references.

    It has no wrapper for Python, so a call to Numba's own dispatcher would crash the process.
    """

    options = _LEAF

    def __init__(self, function: Function) -> None:
        functools.update_wrapper(self, function)
        self.function, self._linked = function, _dispatcher(function, _LinkOnly, self.options)
        self._numba_type_ = numba.typeof(self._linked)

    def __call__(self, *arguments: object) -> Any:
        raise TypeError(f"{self.function.__name__} is a leaf; mark it `compiled` for Python")


class inlined(leaf):
    """A leaf that is always inlined, since a call would take longer than its work."""

    options = _LEAF | {"forceinline": True}


class compiled(leaf):
    """A function that Python calls, cached on disk. To compiled callers it is a leaf."""

    _first_code: Function | None = None

    @functools.cached_property
    def entry(self) -> Any:
        """Numba's dispatcher for calls from Python."""
        entry: Any = _dispatcher(self.function, _Whole, _OPTIONS)
        entry._cache = CodeCache(self.function)
        return entry

    def __call__(self, *arguments: object) -> Any:
        return self.entry(*arguments)

    def unchecked(self, *arguments: object) -> Any:
        """Call the machine code for the types of the first call, which every later one must have.

        Checking the type of each array takes longer than solving a small instance.
        """
        if self._first_code is None:
            self._first_code = self.entry.compile(tuple(map(numba.typeof, arguments)))
        return self._first_code(*arguments)


def jitable(function: Function) -> Function:
    """Leave a function as NumPy code for Python callers, and compile it for compiled ones."""
    return numba.extending.register_jitable(**_OPTIONS)(function)
