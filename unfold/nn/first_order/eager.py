"""A first-order network as a solver."""

from collections.abc import Iterator
from functools import partial

import numpy as np
import torch

from unfold.errors import require
from unfold.nn.first_order.model import TwoStacks, best
from unfold.nn.first_order.receiver import View
from unfold.nn.first_order.retries import retry_missed
from unfold.nn.first_order.routing import stack_rows
from unfold.nn.first_order.state import Batch, State
from unfold.solvers.finish import complete
from unfold.system.check import Designs, allocate
from unfold.system.problem import Problem, chunk_rows
from unfold.system.solution import Solution


def _finish(problem: Problem, rows: np.ndarray, state: State, view: View, out: Designs) -> None:
    """Finish the first branch of each instance in float64, into `rows` of `out`."""
    powers = torch.cat([state.log_q.exp(), view.probing[..., None]], -1)
    complete(problem, rows, tuple(x[:, 0].cpu().numpy() for x in (state.psi, powers, state.v)), out)


class StackSolver:
    """Runs the layers on `device`; scaling and the float64 check stay on the host."""

    def __init__(self, network: TwoStacks, device: torch.device) -> None:
        self.device = device
        self.network = network.to(self.device)

    def __call__(self, problem: Problem, start: Solution | None = None) -> Solution:
        require(start is None, "a first-order model takes no start; use unfolded or search")
        out = self._first_pass(problem, every_layer=False)[0]
        retry_missed(partial(self._aim_higher, problem), out)
        return Solution(out)

    def without_retries(self, problem: Problem) -> Solution:
        """Return the designs of one pass."""
        return self.solutions(problem, every_layer=False)[0]

    def solutions(self, problem: Problem, every_layer: bool) -> list[Solution]:
        """Return the final solution, or one for the start and for each layer, without retries."""
        return [Solution(out) for out in self._first_pass(problem, every_layer)]

    def by_layer(self, problem: Problem, steps: int) -> list[Solution]:
        """Return the designs at the start, and after each of `steps` layers."""
        solutions = self.solutions(problem, every_layer=True)
        return [solutions[min(layer, len(solutions) - 1)] for layer in range(steps + 1)]

    def _batches(
        self, problem: Problem, indices: np.ndarray, constrained: bool
    ) -> Iterator[tuple[np.ndarray, Batch]]:
        for rows in (indices[part] for part in chunk_rows(len(indices), problem.sizes.M)):
            yield rows, self.network.prepare(problem[rows], constrained).to(self.device)

    @torch.no_grad()
    def _first_pass(self, problem: Problem, every_layer: bool) -> list[Designs]:
        spec, stacks = self.network.architecture, stack_rows(problem)
        depths = {flag: spec.constrained_layers if flag else spec.layers for flag in stacks}
        count = 1 + max(depths.values(), default=0) if every_layer else 1
        outs = [allocate(len(problem), problem.dimensions) for _ in range(count)]
        for flag, depth in depths.items():
            for rows, batch in self._batches(problem, stacks[flag], flag):
                for layer, branches in enumerate(self.network.unroll(batch)):
                    due = outs[layer : layer + 1] if every_layer else []
                    for out in outs[min(layer, count - 1) :] if layer == depth else due:
                        _finish(problem, rows, *best(*branches), out)
                        out.iterations[rows] = out.work[rows] = layer
        return outs

    @torch.no_grad()
    def _aim_higher(
        self, problem: Problem, indices: np.ndarray, overshoot: float, out: Designs
    ) -> None:
        for rows, batch in self._batches(problem, indices, True):
            batch.floors[..., :-1] *= overshoot
            state, view = self.network(batch)
            _finish(problem, rows, state, view, out)
            out.iterations[rows] = self.network.architecture.constrained_layers
            out.converged[rows] = False
