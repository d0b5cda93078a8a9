"""A model as a solver on the compiled kernel."""

from typing import Any

import numpy as np

from unfold.errors import require
from unfold.network import architecture as spec
from unfold.network.kernel.run import solve
from unfold.network.kernel.workspace import LANES
from unfold.network.retries import retry_missed
from unfold.network.routing import is_constrained, stack_rows
from unfold.network.weights import Model
from unfold.system.designs import Designs, allocate
from unfold.system.problem import Problem
from unfold.system.solution import Solution
from unfold.system.threads import run_each, thread_count

_CHUNK = 64 * LANES  # instances that a thread takes at a time, at the most
_FIRST = np.zeros(1, np.int64)


def _pack(model: Model, stack: str, depth: int) -> np.ndarray:
    """Return a stack's weights as one array, in the order that the kernel unpacks."""

    def weight(name: str, *shape: int) -> np.ndarray:
        array = model.weights.get(f"{stack}.{name}", np.zeros(0))
        require(array.shape == shape, f"the model has no weight {stack}.{name} of shape {shape}")
        return array.real.astype(float)

    def table(name: str, steps: dict[str, Any]) -> np.ndarray:
        return np.stack([weight(f"{name}.table.{step}", depth) for step in steps], 1)

    stream = table("stream", spec.STREAM_STEPS).clip(-spec.MAX_EXPONENT, spec.MAX_EXPONENT)
    parts = [
        table("shared", spec.SHARED_STEPS),
        weight("shared.w_in", spec.SHARED_FEATURES, spec.HIDDEN),
        weight("shared.bias", depth, spec.HIDDEN),
        weight("shared.w_out", spec.HIDDEN, len(spec.SHARED_STEPS)),
        np.array(spec.rounding_steps(depth)),
        np.where([log for _, log in spec.STREAM_STEPS.values()], np.exp(stream), stream),
    ]
    return np.concatenate([part.ravel() for part in parts])


class KernelSolver:
    """Runs the built-in layer on the CPU. One solver may be called from several threads."""

    def __init__(self, model: Model, threads: int | None = None) -> None:
        self.architecture, self.threads = model.architecture, thread_count(threads)
        self._packed = (
            _pack(model, "plain", self.architecture.layers),
            _pack(model, "constrained", self.architecture.constrained_layers),
        )
        self._stacks: dict[tuple[int, int, bool], tuple] = {}

    def _stack(self, K: int, Nr: int, second: bool) -> tuple:
        if (K, Nr, second) not in self._stacks:
            widths = np.array(self.architecture.widths(K, Nr, second))
            self._stacks[K, Nr, second] = self._packed[second], widths, bool(self.architecture.dual)
        return self._stacks[K, Nr, second]

    def __call__(self, problem: Problem) -> Solution:
        n, _, K, _, Nr = problem.sizes
        arrays, out = problem._arrays, allocate(problem.sizes)
        if n == 1:
            solve(arrays, _FIRST, *self._stack(K, Nr, is_constrained(arrays, 0)), 1.0, out)
        else:
            self._run(problem, stack_rows(problem), 1.0, out)
        if np.count_nonzero(out.faults):
            retry_missed(lambda rows, *rest: self._run(problem, {True: rows}, *rest), out)
        return Solution(out)

    def _run(
        self, problem: Problem, stacks: dict[bool, np.ndarray], overshoot: float, out: Designs
    ) -> None:
        """Solve each stack's rows into `out`, shared among the threads."""
        _, _, K, _, Nr = problem.sizes
        n, shares = sum(map(len, stacks.values())), 4 * self.threads if self.threads > 1 else 1
        size = min(_CHUNK, LANES * (n // (LANES * shares) + 1))
        jobs = []
        for flag, indices in stacks.items():
            stack = self._stack(K, Nr, flag)
            jobs += [(indices[at : at + size], *stack) for at in range(0, len(indices), size)]
        run_each(lambda job: solve(problem._arrays, *job, overshoot, out), jobs, self.threads)
