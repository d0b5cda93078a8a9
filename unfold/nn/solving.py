"""A model as a solver."""

import copy
from dataclasses import replace
from os import PathLike
from typing import TYPE_CHECKING, Any

from unfold.errors import require
from unfold.nn.architecture import BUILT_IN_LAYER, OWN_LAYERS, Architecture
from unfold.nn.model import Model, load_model

if TYPE_CHECKING:
    from unfold.nn.eager import AnyNetwork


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


def network_solver(
    model: "str | PathLike[str] | Model | AnyNetwork",
    threads: int | None,
    device: str | None = None,
    layer: str | None = None,
    most_layers: int | None = None,
) -> Any:
    """Return a network on the kernel if it can run there and no device is named, or in PyTorch."""
    loaded = trusted_model(model, layer) if isinstance(model, str | PathLike) else model
    if hasattr(loaded, "named_parameters"):
        from unfold.nn.eager import as_network

        loaded = as_network(loaded)  # type: ignore[arg-type]
    require(
        isinstance(getattr(loaded, "architecture", None), Architecture),
        f"model is {type(model).__name__}; expected a path or an unfold.nn.Network",
    )
    if most_layers is not None:
        replace(loaded.architecture, most_layers=most_layers)  # checks the value
        loaded = copy.deepcopy(loaded)
        loaded.architecture.most_layers = most_layers
    if device is None and loaded.architecture.layer == BUILT_IN_LAYER:
        from unfold.nn.kernel.solver import KernelSolver

        return KernelSolver(as_model(loaded), threads)
    from unfold.nn.eager import (
        eager_solver,  # PyTorch is slow to import
        to_network,
    )

    return eager_solver(to_network(loaded), device, threads)


def as_model(network: "Model | AnyNetwork") -> Model:
    """Return the weights of a model or a network as plain arrays."""
    if isinstance(network, Model):
        return network
    from unfold.nn.eager import to_model

    return to_model(network)
