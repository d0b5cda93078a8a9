"""A model as a solver on the PyTorch path: any layer, on any device."""

from collections.abc import Iterator
from functools import partial

import numpy as np
import torch

from unfold.errors import InputError
from unfold.network.model import Network, best
from unfold.network.receiver import View
from unfold.network.retries import retry_missed
from unfold.network.routing import stack_rows
from unfold.network.state import Batch, State
from unfold.network.weights import Model
from unfold.system.designs import Designs, allocate, finish
from unfold.system.problem import Problem, chunk_size
from unfold.system.scaling import scale
from unfold.system.solution import Solution


def to_network(model: Model) -> Network:
    """Return the PyTorch module of a model."""
    network = Network(model.architecture)
    try:
        network.load_state_dict({k: torch.tensor(v) for k, v in model.weights.items()})
    except RuntimeError as error:
        detail = " ".join(str(error).split())[:300]
        raise InputError(f"the model's weights do not fit its architecture: {detail}") from None
    return network


def to_model(network: Network, trained_with: dict | None = None) -> Model:
    """Return a network's present weights as a model."""
    weights = {k: v.detach().cpu().numpy().copy() for k, v in network.state_dict().items()}
    return Model(network.architecture, weights, trained_with or {})


def check_device(name: str) -> torch.device:
    """Return a device that this machine has."""
    try:
        return torch.zeros(1, dtype=torch.complex128, device=name).device
    except (RuntimeError, AssertionError, TypeError, ImportError) as error:
        raise InputError(f"device {name} cannot be used: {str(error).splitlines()[0]}") from None


def complete(problem: Problem, rows: np.ndarray, state: State, view: View, out: Designs) -> None:
    """Finish the first branch of each instance in float64, into `rows` of `out`."""
    powers = torch.cat([state.log_q.exp(), view.probing[..., None]], -1)
    psi, v, x = (
        field[:, 0].detach().cpu().numpy().copy() for field in (state.psi, state.v, powers)
    )
    for i, row in enumerate(rows):
        instance = scale(problem._arrays, row)
        finish(problem._arrays, row, instance, psi[i].astype(complex), v[i], x[i], out)


class EagerSolver:
    """Runs the layers on `device`; scaling and the float64 check stay on the host."""

    def __init__(self, network: Network, device: str = "cpu") -> None:
        self.device = check_device(device)
        self.network = network.to(self.device)

    def __call__(self, problem: Problem) -> Solution:
        out = self._first_pass(problem, every_layer=False)[0]
        retry_missed(partial(self._aim_higher, problem), out)
        return Solution(out)

    def solutions(self, problem: Problem, every_layer: bool) -> list[Solution]:
        """Return the final solution, or one for the start and for each layer, without retries."""
        return [Solution(out) for out in self._first_pass(problem, every_layer)]

    def _batches(self, problem: Problem, indices: np.ndarray) -> Iterator[tuple[np.ndarray, Batch]]:
        size = chunk_size(problem.sizes.M)
        for rows in np.split(indices, range(size, len(indices), size)):
            yield rows, self.network.prepare(problem[rows]).to(self.device)

    @torch.no_grad()
    def _first_pass(self, problem: Problem, every_layer: bool) -> list[Designs]:
        spec, stacks = self.network.architecture, stack_rows(problem)
        depths = {flag: spec.constrained_layers if flag else spec.layers for flag in stacks}
        count = 1 + max(depths.values(), default=0) if every_layer else 1
        outs = [allocate(problem.sizes) for _ in range(count)]
        for flag, depth in depths.items():
            for rows, batch in self._batches(problem, stacks[flag]):
                for layer, branches in enumerate(self.network.unroll(batch)):
                    due = outs[layer : layer + 1] if every_layer else []
                    for out in outs[min(layer, count - 1) :] if layer == depth else due:
                        complete(problem, rows, *best(*branches), out)
        return outs

    @torch.no_grad()
    def _aim_higher(
        self, problem: Problem, indices: np.ndarray, overshoot: float, out: Designs
    ) -> None:
        for rows, batch in self._batches(problem, indices):
            batch.floors[..., :-1] *= overshoot
            state, view = self.network(batch)
            complete(problem, rows, state, view, out)
