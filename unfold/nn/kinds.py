"""The kinds of network. Nothing here needs PyTorch."""

from dataclasses import dataclass
from typing import TYPE_CHECKING

from unfold.nn.model import Model

if TYPE_CHECKING:
    from unfold.nn.eager import AnyNetwork


@dataclass(frozen=True)
class Kind:
    """What all networks of a kind have in common."""

    name: str
    for_formulations: bool


def kind_of(model: "Model | AnyNetwork") -> Kind:
    """Return the kind of a model or a network."""
    return Kind("formulation" if model.general else "uplink", model.general)


def has_fixed_depth(model: "Model | AnyNetwork") -> bool:
    """Return whether a model is meant to stop after its layers, whether or not it has converged."""
    return not model.settles or model.architecture.most_layers <= model.architecture.layers
