"""A model as a solver on the compiled kernel."""

import copy
from collections.abc import Callable

import numpy as np

from unfold.network.kernel import run
from unfold.network.kernel.pool import Room, Weights, make_room, pack, unpack
from unfold.network.model import Model
from unfold.runtime.threads import run_each, thread_count
from unfold.system.designs import Designs, allocate
from unfold.system.problem import Extent, Problem
from unfold.system.solution import Solution
from unfold.system.warm import COLD, follow

_CHUNK = 512  # instances that a thread takes at a time, at the most
_SHARES = 4  # chunks per thread, so that hard instances even out
_FEWEST = 8  # instances that are worth waking a thread for


class KernelSolver:
    """Runs the built-in layer on the CPU. One solver may be called from several threads."""

    def __init__(self, model: Model, threads: int | None = None) -> None:
        self.architecture, self.threads = copy.deepcopy(model.architecture), thread_count(threads)
        self.packed = pack(model)
        self.weights = unpack(self.packed, self.architecture)
        self._idle: list[tuple[Extent, Room]] = []

    def __getstate__(self) -> dict:
        return vars(self) | {"_idle": []}  # a room holds addresses of this process

    def __call__(self, problem: Problem, start: Solution | None = None) -> Solution:
        return follow(self._run, problem, start)

    def _run(self, problem: Problem, warm: Designs) -> Designs:
        n = problem.sizes.n
        if self.threads > 1 and n > _FEWEST:
            size = min(_CHUNK, max(n // (_SHARES * self.threads) + 1, _FEWEST))
            return self._in_chunks(problem, [self.weights] * -(-n // size), size, warm)
        out = allocate(n, problem.extent)
        self._solve(problem, 0, n, self.weights, warm, out)
        return out

    def varied(self, problem: Problem, packed: np.ndarray, size: int) -> Solution:
        """Solve every `size` instances with a row of packed weights of their own."""
        weights = [unpack(row, self.architecture) for row in packed]
        return Solution(self._in_chunks(problem, weights, size, COLD))

    def _in_chunks(
        self, problem: Problem, weights: list[Weights], size: int, warm: Designs
    ) -> Designs:
        n, out = len(problem), allocate(len(problem), problem.extent)

        def job(i: int) -> None:
            self._solve(problem, i * size, min(n, (i + 1) * size), weights[i], warm, out)

        run_each(job, range(len(weights)), self.threads)
        return out

    def _solve(
        self, problem: Problem, first: int, last: int, weights: Weights, warm: Designs, out: Designs
    ) -> None:
        try:
            extent, room = self._idle.pop()
            fits = extent == problem.extent
        except IndexError:
            fits = False
        if not fits:
            room = make_room(problem.extent, self.architecture)
        arguments = problem.variables, first, last, weights, room, warm, out
        if not _kernel:
            _kernel.append(run.solve.specialised(*arguments))
        _kernel[0](*arguments)
        self._idle.append((problem.extent, room))


# The machine code, once it is loaded. Each argument has one maker, and so always the same type;
# to check its 100 arrays in every call would take longer than a small instance does.
_kernel: list[Callable[..., None]] = []
