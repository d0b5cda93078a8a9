"""A model as a solver on the compiled kernel."""

import numpy as np

from unfold.errors import require
from unfold.network import steps as spec
from unfold.network.architecture import Architecture
from unfold.network.kernel.run import Plan, solve
from unfold.network.model import Model
from unfold.runtime.threads import run_each, thread_count
from unfold.system.designs import allocate
from unfold.system.problem import Problem
from unfold.system.solution import Solution
from unfold.system.warm import warm_start

_CHUNK = 512  # instances that a thread takes at a time, at the most
_SHARES = 4  # chunks per thread, so that hard instances even out


def weight_shapes(architecture: Architecture) -> dict[str, tuple[int, ...]]:
    """Return each weight's name and shape, in the order that the kernel unpacks."""

    def each(group: str, names: tuple[str, ...], *shape: int) -> dict[str, tuple[int, ...]]:
        return {f"{group}.{name}": shape for name in names}

    return {
        **each("layer.controller.constant", spec.Steps._fields),
        **each("opener.constant", spec.Opening._fields),
        **each("layer.controller.table", spec.Steps._fields, architecture.layers),
        **each("layer.controller.feedback", spec.Steps._fields, spec.FEATURES),
        "adapter.w_in": (spec.HIDDEN, spec.TRAITS),
        "adapter.bias": (spec.HIDDEN,),
        **each("adapter.out", spec.NAMES, spec.TRAITS + spec.HIDDEN),
    }


def pack(model: Model) -> np.ndarray:
    """Return a model's weights as one array."""
    parts = []
    for name, shape in weight_shapes(model.architecture).items():
        array = model.weights.get(name, np.zeros(0))
        require(array.shape == shape, f"the model has no weight {name} of shape {shape}")
        parts.append(array.real.astype(float).ravel())
    return np.concatenate(parts)


class KernelSolver:
    """Runs the built-in layer on the CPU. One solver may be called from several threads."""

    def __init__(self, model: Model, threads: int | None = None) -> None:
        shape, self.threads = model.architecture, thread_count(threads)
        self.plan = Plan(shape.layers, shape.memory, float(shape.dual), np.array(shape.widths()))
        self.packed = pack(model)

    def __call__(self, problem: Problem, start: Solution | None = None) -> Solution:
        return self.counted(problem, start)[0]

    def counted(
        self, problem: Problem, start: Solution | None = None
    ) -> tuple[Solution, np.ndarray]:
        """Return the designs, and each instance's work: the layers of all its branches."""
        n = len(problem)
        size = n if self.threads == 1 else min(_CHUNK, n // (_SHARES * self.threads) + 1)
        return self.varied(problem, [self.packed] * -(-n // max(size, 1)), size, start)

    def varied(
        self, problem: Problem, weights: list[np.ndarray], size: int, start: Solution | None = None
    ) -> tuple[Solution, np.ndarray]:
        """Like `counted`, with packed weights of its own for every `size` instances."""
        n, out = len(problem), allocate(problem.sizes)
        work, warm = np.zeros(n, np.int64), warm_start(problem, start)

        def job(i: int) -> None:
            solve(
                problem._arrays,
                i * size,
                min(n, (i + 1) * size),
                weights[i],
                self.plan,
                warm,
                work,
                out,
            )

        run_each(job, range(len(weights)), self.threads)
        return Solution(out), work
