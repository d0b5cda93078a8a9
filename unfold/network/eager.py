"""Models on the PyTorch path: any layer, on any device."""

import copy
import importlib
import itertools
from collections.abc import Iterator

import numpy as np
import torch
from torch import nn

from unfold.errors import InputError, require
from unfold.network.architecture import Architecture
from unfold.network.first_order.eager import StackSolver
from unfold.network.first_order.model import TwoStacks
from unfold.network.layer import CurvatureLayer
from unfold.network.model import Model
from unfold.network.stack import Outcome, Stack, to_links, warm_point
from unfold.network.state import take
from unfold.physics.streams import Point
from unfold.system.designs import Designs, allocate, finish
from unfold.system.problem import Problem, chunk_rows
from unfold.system.scaling import scale
from unfold.system.solution import Solution

AnyNetwork = Stack | TwoStacks
_BRANCHES_PER_CHUNK = 8  # an instance's branches and their memory outweigh its channels


def build_network(architecture: Architecture) -> AnyNetwork:
    """Return the untrained network around the layer that an architecture names."""
    name = architecture.layer
    module, _, attribute = name.rpartition(".")
    try:
        layer = getattr(importlib.import_module(module), attribute)
    except (ImportError, AttributeError, ValueError) as error:
        raise InputError(f"layer {name} cannot be imported ({error})") from None
    is_module = isinstance(layer, type) and issubclass(layer, nn.Module)
    require(is_module, f"layer {name} is not a subclass of torch.nn.Module")
    if issubclass(layer, CurvatureLayer):
        return Stack(architecture, layer())
    return TwoStacks(architecture, layer)


def to_network(model: Model | AnyNetwork) -> AnyNetwork:
    """Return the PyTorch module of a model, or a copy of a module."""
    if not isinstance(model, Model):
        return copy.deepcopy(model)
    network = build_network(model.architecture)
    load_weights(network, model)
    return network


def load_weights(network: AnyNetwork, model: Model) -> None:
    """Give a network the weights of a model."""
    try:
        network.load_state_dict({k: torch.tensor(v) for k, v in model.weights.items()})
    except RuntimeError as error:
        detail = " ".join(str(error).split())[:300]
        raise InputError(f"the model's weights do not fit its architecture: {detail}") from None


def to_model(network: AnyNetwork, trained_with: dict | None = None) -> Model:
    """Return a network's present weights as a model."""
    weights = {k: v.detach().cpu().numpy().copy() for k, v in network.state_dict().items()}
    return Model(network.architecture, weights, trained_with or {})


def check_device(name: str) -> torch.device:
    """Return a device that this machine has."""
    try:
        return torch.zeros(1, dtype=torch.complex128, device=name).device
    except (RuntimeError, AssertionError, TypeError, ImportError) as error:
        raise InputError(f"device {name} cannot be used: {str(error).splitlines()[0]}") from None


def complete(problem: Problem, rows: range, outcome: Outcome, out: Designs) -> None:
    """Finish each instance's best point in float64, into `rows` of `out`."""
    phi, x, v = (field.detach().cpu().resolve_conj().numpy() for field in outcome.point)
    for i, row in enumerate(rows):
        instance = scale(problem._arrays, row)
        finish(problem._arrays, row, instance, phi[i].astype(complex), v[i], np.exp(x[i]), out)
    out.iterations[rows], out.converged[rows] = outcome.layers.cpu(), outcome.converged.cpu()


class EagerSolver:
    """Runs the layers on `device`; scaling, the choice of starts and the check stay on the host."""

    def __init__(self, network: Stack, device: torch.device) -> None:
        self.device, self.network = device, network.to(device)

    def __call__(self, problem: Problem, start: Solution | None = None) -> Solution:
        return self.counted(problem, start)[0]

    def _chunks(
        self, problem: Problem, warm: Point | None
    ) -> Iterator[tuple[range, Iterator[Outcome]]]:
        for rows in chunk_rows(len(problem), problem.sizes.M * _BRANCHES_PER_CHUNK):
            links = to_links(problem[rows]).to(self.device)
            layers = self.network.unroll(links, warm=warm and take(warm, torch.tensor(rows)))
            yield rows, (layer[0] for layer in layers)

    @torch.no_grad()
    def counted(
        self, problem: Problem, start: Solution | None = None
    ) -> tuple[Solution, np.ndarray]:
        """Return the designs, and each instance's work: the layers of all its branches."""
        out, work = allocate(problem.sizes), np.zeros(len(problem), np.int64)
        for rows, outcomes in self._chunks(problem, warm_point(problem, start, self.device)):
            for outcome in outcomes:  # noqa: B007
                pass
            complete(problem, rows, outcome, out)
            work[rows] = outcome.work.cpu()
        return Solution(out), work

    @torch.no_grad()
    def by_layer(self, problem: Problem, steps: int) -> list[Solution]:
        """Return the best designs at the starts, and after each of `steps` steps."""
        outs = [allocate(problem.sizes) for _ in range(steps + 1)]
        for rows, outcomes in self._chunks(problem, None):
            seen = list(itertools.islice(outcomes, len(outs)))
            for layer, out in enumerate(outs):
                complete(problem, rows, seen[min(layer, len(seen) - 1)], out)
        return [Solution(out) for out in outs]


def eager_solver(network: AnyNetwork, device: str = "cpu") -> EagerSolver | StackSolver:
    """Return a network as a solver."""
    if isinstance(network, Stack):
        return EagerSolver(network, check_device(device))
    return StackSolver(network, check_device(device))
