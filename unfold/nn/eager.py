"""Models on the PyTorch path: any layer, on any device."""

import copy
import importlib
import itertools
from collections.abc import Iterator
from os import PathLike
from typing import Any

import numpy as np
import torch
from torch import nn

from unfold.errors import InputError, require
from unfold.nn.architecture import Architecture
from unfold.nn.black_box import BlackBox, BlackBoxSolver, takes_channels
from unfold.nn.curvature.layer import CurvatureLayer
from unfold.nn.curvature.state import take
from unfold.nn.first_order.eager import StackSolver
from unfold.nn.first_order.model import TwoStacks
from unfold.nn.fixed_depth import FixedDepthLayer
from unfold.nn.formulation.layer import FormulationLayer
from unfold.nn.formulation.solver import FormulationSolver
from unfold.nn.formulation.stack import FormulationStack
from unfold.nn.model import Model
from unfold.nn.outcome import Outcome, Warm
from unfold.nn.restarts import solve_with_restarts
from unfold.nn.stack import Stack, to_links
from unfold.solvers.finish import blank_workspace, complete
from unfold.solvers.warm_start import take_snapshot, warm_candidate
from unfold.system.check import Designs, allocate
from unfold.system.physics.links import Links
from unfold.system.physics.streams import Point
from unfold.system.problem import Problem, chunk_rows
from unfold.system.scaling import scale
from unfold.system.solution import Solution

AnyNetwork = Stack | TwoStacks | BlackBox | FormulationStack
_BRANCHES_PER_CHUNK = 8  # an instance counts so many times in a chunk's size, for its branches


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
    if issubclass(layer, CurvatureLayer | FixedDepthLayer):
        return Stack(architecture, layer())
    if issubclass(layer, FormulationLayer):
        return FormulationStack(architecture, layer())
    if takes_channels(layer):
        return BlackBox(layer(), architecture)
    return TwoStacks(architecture, layer)


def as_network(module: nn.Module) -> AnyNetwork:
    """Return a network as it is, and any other module from Channels to a Design as a black box."""
    return module if isinstance(module, AnyNetwork) else BlackBox(module)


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


def save_network(network: Any, path: str | PathLike[str]) -> None:
    """Write a network's model file, under a name that `load_model` reads."""
    require(str(path).lower().endswith(".npz"), f"{path}: expected a name that ends in .npz")
    to_model(network, network.trained_with).save(path)


def check_device(name: str) -> torch.device:
    """Return a device that this machine has."""
    try:
        return torch.zeros(1, dtype=torch.complex128, device=name).device
    except (RuntimeError, AssertionError, TypeError, ImportError) as error:
        raise InputError(f"device {name} cannot be used: {str(error).splitlines()[0]}") from None


def prepare(
    problem: Problem, given: Designs, device: Any, alone: bool
) -> tuple[Designs, Warm | None]:
    """Return designs that hold only each instance's snapshot, and the warm starts as tensors."""
    n, (instance, candidate, _) = len(problem), blank_workspace(problem.dimensions)
    out, rows = allocate(n, problem.dimensions), []
    for index in range(n):
        scale(problem.variables, index, instance)
        tracks = take_snapshot(problem.variables, index, instance, given, out) and alone
        each = len(given.faults) // n
        for row in range(index * each, (index + 1) * each):
            warm_candidate(problem.variables, index, instance, given, row, candidate)
            point = candidate.phi.copy(), candidate.x.copy(), candidate.W[0].copy()
            rows.append((*point, given.duals[row], tracks))
    if not rows:
        return out, None
    columns = (torch.tensor(np.array(x), device=device) for x in zip(*rows, strict=True))
    phi, x, v, duals, tracking = columns
    return out, Warm(Point(phi, x.log(), v), duals, tracking, alone)


def finish_outcome(problem: Problem, rows: range, outcome: Outcome, out: Designs) -> None:
    """Repair and check each instance's best point in float64, into `rows` of `out`."""
    complete(problem, rows, outcome.point.arrays(), out)
    out.iterations[rows], out.converged[rows] = outcome.layers.cpu(), outcome.converged.cpu()
    out.work[rows], out.duals[rows] = outcome.work.cpu(), outcome.duals.cpu()


class EagerSolver:
    """Runs the layers on `device`; scaling, the choice of starts and the check stay on the host."""

    def __init__(self, network: Stack, device: torch.device) -> None:
        self.device, self.network = device, network.to(device)

    def _chunks(self, problem: Problem) -> Iterator[tuple[range, Links]]:
        for rows in chunk_rows(len(problem), problem.sizes.M * _BRANCHES_PER_CHUNK):
            yield rows, to_links(problem[rows]).to(self.device)

    def __call__(self, problem: Problem, start: Solution | None = None) -> Solution:
        return solve_with_restarts(self._run, problem, start, self.network.architecture)

    @torch.no_grad()
    def _run(self, problem: Problem, start: Designs) -> Designs:
        out, warm = prepare(problem, start, self.device, alone=True)
        each = len(start.faults) // max(len(problem), 1)
        for rows, links in self._chunks(problem):
            own = torch.arange(rows.start * each, rows.stop * each)
            given = warm and Warm(take(warm.point, own), warm.duals[own], warm.tracks[own], True)
            outcome = self.network.settle(links, given)
            finish_outcome(problem, rows, outcome, out)
        return out

    @torch.no_grad()
    def by_layer(self, problem: Problem, steps: int) -> list[Solution]:
        """Return the best designs at the starts, and after each of `steps` steps."""
        outs = [allocate(len(problem), problem.dimensions) for _ in range(steps + 1)]
        for rows, links in self._chunks(problem):
            seen = [layer[0] for layer in itertools.islice(self.network.unroll(links), len(outs))]
            for layer, out in enumerate(outs):
                finish_outcome(problem, rows, seen[min(layer, len(seen) - 1)], out)
        return [Solution(out) for out in outs]


def eager_solver(network: AnyNetwork, device: str | None = None, threads: int | None = None) -> Any:
    """Return a network as a solver. That of a formulation is compiled unless a device is named."""
    if isinstance(network, FormulationStack):
        return FormulationSolver(network, device and check_device(device), threads)
    device = device or "cpu"
    if isinstance(network, Stack):
        return EagerSolver(network, check_device(device))
    if isinstance(network, BlackBox):
        return BlackBoxSolver(network, check_device(device))
    return StackSolver(network, check_device(device))
