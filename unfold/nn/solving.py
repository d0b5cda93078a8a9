"""A model as a solver. PyTorch is slow to import, so it loads only for a model that needs it."""

import copy
import pkgutil
from dataclasses import replace
from os import PathLike
from typing import TYPE_CHECKING

from unfold.errors import require
from unfold.nn.architecture import Architecture
from unfold.nn.kinds import OWN_LAYERS, Described, kind_of
from unfold.nn.model import Model, load_model
from unfold.system.protocols import Solver

if TYPE_CHECKING:
    from torch.nn import Module


def trusted_model(name: str | PathLike[str], layer: str | None) -> Model:
    """Load a model. A file cannot make us import code: the caller must name a custom layer."""
    model = load_model(name)
    stored = model.architecture.layer
    require(
        layer is not None or stored in OWN_LAYERS,
        f"{name} uses the custom layer {stored}; to import and run it, pass layer={stored}",
    )
    if stored not in OWN_LAYERS and layer is not None:
        model.architecture = replace(model.architecture, layer=layer)
    return model


def _limited(model: Described, most_layers: int | None, most_work: int | None) -> Architecture:
    """Return a model's architecture under a solver's options."""
    own = model.architecture
    spec = replace(
        own,
        most_layers=own.most_layers if most_layers is None else most_layers,
        most_work=own.most_work if most_work is None else most_work,
    )
    if spec.most_layers < own.most_layers and not kind_of(model).for_formulations:
        spec.rounds = 0  # they would spend more than the missing layers have saved
    return spec


def network_solver(
    model: "str | PathLike[str] | Model | Module",
    threads: int | None,
    device: str | None = None,
    layer: str | None = None,
    most_layers: int | None = None,
    most_work: int | None = None,
    for_formulations: bool = False,
) -> Solver:
    """Return a network on the kernel if it can run there and no device is named, or in PyTorch."""
    given = trusted_model(model, layer) if isinstance(model, str | PathLike) else model
    if isinstance(given, Model):
        given = replace(given, architecture=_limited(given, most_layers, most_work))
        kind = kind_of(given)
        if device is None and kind.kernel and given.architecture.layer in kind.layers:
            return pkgutil.resolve_name(kind.kernel)(given, threads)
    from torch.nn import Module

    from unfold.nn.network import as_network, check_device, to_network

    require(
        isinstance(given, Model | Module),
        f"model is {type(model).__name__}; expected a path or an unfold.nn.Network",
    )
    network = (
        to_network(given)
        if isinstance(given, Model)
        else as_network(copy.deepcopy(given), for_formulations)
    )
    require(
        most_work is None or "most_work" in network.settings,
        "this network has no option most_work; to bound its work, set most_layers",
    )
    # In place, since the layer holds the same object.
    vars(network.architecture).update(vars(_limited(network, most_layers, most_work)))
    return network.solver(None if device is None else check_device(device), threads)
