"""A model as a solver on the compiled kernel."""

import copy

import numpy as np

from unfold.nn.kernel import run
from unfold.nn.kernel.pool import ThreadMemory, Weights, pack, thread_memory, unpack
from unfold.nn.model import Model
from unfold.nn.restarts import solve_with_restarts
from unfold.runtime.threads import run_each, stop_if_abandoned, thread_count
from unfold.solvers.variations import UNBOUNDED
from unfold.solvers.warm_start import COLD
from unfold.system.check import Designs, allocate
from unfold.system.problem import Dimensions, Problem, layer_work
from unfold.system.solution import Solution

_CHUNK = 512  # instances that a thread takes at a time, at the most
_SHARES = 4  # chunks per thread, so that hard instances even out
_FEWEST, _LEAST_WORK = 8, 2**18  # instances, or their `layer_work`, worth waking a thread for
_WORK_PER_CALL = 2**27  # operations between two chances for Ctrl-C: about a tenth of a second


def _fewest(dimensions: Dimensions) -> int:
    return min(_FEWEST, _LEAST_WORK // layer_work(dimensions) + 1)


class KernelSolver:
    """Runs the built-in layer on the CPU. One solver may be called from several threads."""

    def __init__(self, model: Model, threads: int | None = None) -> None:
        self.architecture, self.threads = copy.deepcopy(model.architecture), thread_count(threads)
        self.packed, self._model = pack(model), model
        self.weights = unpack(self.packed, model)
        self._idle: list[tuple[Dimensions, ThreadMemory]] = []

    def __getstate__(self) -> dict:
        return vars(self) | {"_idle": []}  # the memory holds addresses of this process

    def __call__(self, problem: Problem, start: Solution | None = None) -> Solution:
        return solve_with_restarts(self.run, problem, start, self.architecture)

    def run(self, problem: Problem, warm: Designs, limits: np.ndarray) -> Designs:
        """Return the designs of one run of the layers; see `BoundedRun`."""
        n = problem.sizes.n
        if self.threads > 1 and n > (fewest := _fewest(problem.dimensions)):
            size = min(_CHUNK, max(n // (_SHARES * self.threads) + 1, fewest))
            return self._in_chunks(problem, [self.weights] * -(-n // size), size, warm, limits)
        out = allocate(n, problem.dimensions)
        self._solve(problem, 0, n, self.weights, warm, limits, out)
        return out

    def varied(self, problem: Problem, packed: np.ndarray, size: int) -> Solution:
        """Solve every `size` instances with a row of packed weights of their own."""
        weights = [unpack(row, self._model) for row in packed]
        return Solution(self._in_chunks(problem, weights, size, COLD, UNBOUNDED))

    def _in_chunks(
        self, problem: Problem, weights: list[Weights], size: int, warm: Designs, limits: np.ndarray
    ) -> Designs:
        n, out = len(problem), allocate(len(problem), problem.dimensions)

        def job(i: int) -> None:
            self._solve(problem, i * size, min(n, (i + 1) * size), weights[i], warm, limits, out)

        run_each(job, range(len(weights)), self.threads)
        return out

    def _solve(
        self,
        problem: Problem,
        first: int,
        last: int,
        weights: Weights,
        warm: Designs,
        limits: np.ndarray,
        out: Designs,
    ) -> None:
        try:
            dimensions, memory = self._idle.pop()
            fits = dimensions == problem.dimensions
        except IndexError:
            fits = False
        if not fits:
            memory = thread_memory(problem.dimensions, self.architecture)
        live, layers = 0, _WORK_PER_CALL // layer_work(problem.dimensions) + 1
        while live or first < last:
            stop_if_abandoned()
            arguments = problem.variables, first, last, live, layers, weights, memory, warm
            first, live = run.solve.unchecked(*arguments, limits, out)
        self._idle.append((problem.dimensions, memory))
