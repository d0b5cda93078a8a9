"""What a comparison asks of any model: its plainer variants, and its designs layer by layer."""

from collections.abc import Sequence
from dataclasses import replace

import torch

from unfold.nn.architecture import Architecture
from unfold.nn.kinds import kind_of
from unfold.nn.minibatch import P, S
from unfold.nn.model import Model
from unfold.nn.network import Network, build_network, check_device, to_model, to_network


def initial_model(architecture: Architecture, for_formulations: bool = False) -> Model:
    """Return a model with the initial weights, which make it a plain iterative algorithm."""
    with torch.random.fork_rng(devices=[]):
        torch.manual_seed(0)
        return to_model(build_network(architecture, for_formulations))


def untrained(model: Model) -> Model:
    """Return a model as it was before training."""
    return initial_model(model.architecture, kind_of(model).for_formulations)


def baselines(model: Model) -> dict[str, Model]:
    """Return the models of `Network.baselines`."""
    with torch.random.fork_rng(devices=[]):
        torch.manual_seed(0)
        return {name: to_model(x) for name, x in to_network(model).baselines().items()}


def depth_of(model: Model | Network) -> int:
    """Return the most layers that a model runs, and 0 for a black box, which has none."""
    return to_network(model).depth


def limited(model: Model, branches: int, layers: int) -> Model | None:
    """Return the untrained model with so many branches and layers, if that is less than it has."""
    network = to_network(model)
    if layers >= network.depth or branches > network.branches:
        return None
    return untrained(replace(model, architecture=network.limited(branches, layers)))


def refusal(model: Model | Network[P, S], problem: P) -> str | None:
    """Return why a model cannot take a problem of its kind (for a downlink, the dual uplink)."""
    return to_network(model).refusal(problem)


def designs_by_layer(
    model: Model | Network[P, S], problem: P, depths: Sequence[int], device: str = "cpu"
) -> list[S]:
    """Return the solutions of a model that is cut after each of these numbers of layers."""
    return to_network(model).to(check_device(device)).by_layer(problem, depths)
