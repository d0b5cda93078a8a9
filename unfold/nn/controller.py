"""Learned steps: a constant, and offsets for the instance, the layer and the branch's state."""

import math
from collections.abc import Sequence
from typing import Any

import torch
from torch import Tensor, nn
from torch.nn.functional import softsign

from unfold.nn.curvature import steps as spec
from unfold.nn.instance_features import instance_features
from unfold.system.physics.links import Links

_FIRST = spec.Steps()


def by_name(names: Sequence[str], rows: Tensor) -> nn.ParameterDict:
    """Return one parameter per row, so that `optimizer.learn` can select it by its name."""
    pairs = zip(names, rows.float(), strict=True)
    return nn.ParameterDict([(name, nn.Parameter(row.clone())) for name, row in pairs])


def stacked(weights: nn.ParameterDict) -> Tensor:
    """Return the rows of `by_name` as one float64 tensor."""
    return torch.stack([x for x in weights._parameters.values() if x is not None]).double()


def positive(logarithms: Tensor) -> Tensor:
    """Return the values of learned logarithms, which are bounded whatever the weights."""
    return logarithms.clamp(-spec.MAX_EXPONENT, spec.MAX_EXPONENT).exp()


def lr_share(name: str) -> float:
    """Return the factor on the learning rate of a weight of `Adapter` or `Controller`."""
    if name.startswith("adapter."):
        return 0.3
    is_noisy = ".controller.table." in name or ".controller.feedback." in name
    return 0.1 if is_noisy else 1.0  # those are many, each with a noisy estimate of its gradient


def dense(features: Tensor, w_in: Tensor, bias: Tensor, out: Tensor) -> Tensor:
    """Return W_out [f, softsign(W_in f + bias)] for each row f of the features."""
    return torch.cat([features, softsign(features @ w_in.double().T + bias)], 1) @ out.double().T


class Adapter(nn.Module):
    """Maps the instance features f to offsets = share · W_out [f, softsign(W_in f + bias)].

    W_out starts at 0, so the untrained network treats all instances alike.
    """

    by_distance: Tensor  # see `instance_features`

    def __init__(self) -> None:
        super().__init__()
        inputs = spec.INSTANCE_FEATURES
        self.w_in = nn.Parameter(torch.randn(spec.HIDDEN, inputs) / math.sqrt(inputs))
        self.bias = nn.Parameter(torch.zeros(spec.HIDDEN))
        self.out = by_name(spec.NAMES, torch.zeros(len(spec.NAMES), inputs + spec.HIDDEN))
        self.register_buffer("by_distance", torch.zeros(1))

    def forward(self, links: Links) -> Tensor:
        """Return the offsets (n, 25) to the ln of `Steps`, then of `StartSettings`."""
        features = instance_features(links, self.by_distance.double())
        return spec.CONTROLLER_SHARE * dense(features, self.w_in, self.bias, stacked(self.out))


class LearnedSteps(nn.Module):
    """A module whose `forward(layer, …)` returns a layer's steps, in the order of its `table`."""

    table: nn.ParameterDict

    def curves(self, name: str, step: Tensor) -> dict[str, Tensor]:
        """Return the values of a step for a chart, by the label of their curve."""
        return {name: step}


class Controller(LearnedSteps):
    """ln step = constant + offset + table[layer] + share · W_feedback · branch features.

    `first` is a named tuple of the untrained steps. Layers from `depth` on have no entry in the
    table. Only the constants start away from 0, so the untrained layers are a plain iteration.
    """

    def __init__(self, depth: int, first: Any = _FIRST, features: int = spec.FEATURES) -> None:
        super().__init__()
        names, self.depth, self.kind = first._fields, depth, type(first)
        self.constant = by_name(names, torch.tensor(first, dtype=torch.float64).log())
        self.table = by_name(names, torch.zeros(len(names), depth))
        self.feedback = by_name(names, torch.zeros(len(names), features))

    def matrix(self) -> Tensor:
        """Return a row for each step: its constant, its feedback and its table."""
        parts = stacked(self.constant)[:, None], stacked(self.feedback), stacked(self.table)
        return torch.cat(parts, 1)

    def forward(self, layer: int, features: Tensor, offsets: Tensor) -> Any:
        """Return the steps, each a float64 tensor with one entry per branch."""
        raw = stacked(self.constant) + offsets
        if layer < self.depth:
            raw = raw + stacked(self.table)[:, layer]
        raw = raw + spec.CONTROLLER_SHARE * features @ stacked(self.feedback).T
        return self.kind._make(positive(raw).unbind(-1))
