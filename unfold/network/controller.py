"""Learned steps: a constant, an offset per layer, and a correction from the branch's own state."""

import math

import torch
from torch import Tensor, nn
from torch.nn.functional import softsign

from unfold.network import steps as spec


class Controller(nn.Module):
    """ln step = constant + table[layer] + share · (features W_linear + softsign(features W_in +
    bias) W_out).

    Layers from `depth` on have no offset. Only W_in and the bias start away from 0, so the
    untrained layers are a plain iteration with constant steps.
    """

    def __init__(self, depth: int) -> None:
        super().__init__()
        names = spec.Steps._fields

        def per_step(values: Tensor) -> nn.ParameterDict:
            pairs = zip(names, values, strict=True)
            return nn.ParameterDict([(name, nn.Parameter(x.clone())) for name, x in pairs])

        self.constant = per_step(torch.tensor(spec.FIRST_STEPS, dtype=torch.float32))
        self.table = per_step(torch.zeros(spec.STEPS, depth))
        self.linear = nn.Parameter(torch.zeros(spec.FEATURES, spec.STEPS))
        self.w_in = nn.Parameter(torch.randn(spec.FEATURES, spec.HIDDEN) / math.sqrt(spec.FEATURES))
        self.bias = nn.Parameter(torch.zeros(spec.HIDDEN))
        self.out = nn.Parameter(torch.zeros(spec.HIDDEN, spec.STEPS))
        self.depth = depth

    def forward(self, layer: int, features: Tensor) -> spec.Steps:
        """Return each step in float64, shape (branches), from features (branches, 28)."""
        raw = torch.stack(list(self.constant.values())).double()
        if layer < self.depth:
            raw = raw + torch.stack(list(self.table.values()))[:, layer]
        hidden = softsign(features @ self.w_in.double() + self.bias)
        correction = features @ self.linear.double() + hidden @ self.out.double()
        raw = raw + spec.CONTROLLER_SHARE * correction
        return spec.Steps._make(raw.clamp(-spec.MAX_EXPONENT, spec.MAX_EXPONENT).exp().unbind(-1))
