"""Learned steps: a value per layer, which a small network may correct per instance."""

import math
from collections.abc import Mapping, Sequence

import torch
from torch import Tensor, nn

from unfold.nn.controller import LearnedSteps
from unfold.nn.first_order.steps import HIDDEN, MAX_EXPONENT


class Schedule(LearnedSteps):
    """step = table[layer] + W_out relu(W_in features + bias[layer]), or its exponential.

    W_out starts at zero, so the untrained layers are a plain iteration with constant steps.
    With no features there is only the table.
    """

    def __init__(self, steps: Mapping[str, tuple[float, bool]], features: int, depth: int) -> None:
        super().__init__()
        self.logarithmic = [logarithmic for _, logarithmic in steps.values()]
        self.table = nn.ParameterDict(
            [
                (name, nn.Parameter(torch.full((depth,), math.log(value) if log else value)))
                for name, (value, log) in steps.items()
            ]
        )
        if features:
            self.w_in = nn.Parameter(torch.randn(features, HIDDEN) / math.sqrt(features))
            self.bias = nn.Parameter(torch.zeros(depth, HIDDEN))
            self.w_out = nn.Parameter(torch.zeros(HIDDEN, len(steps)))

    def forward(self, layer: int, features: Sequence[Tensor] = ()) -> list[Tensor]:
        """Return each step in float64, shaped like the features broadcast together."""
        raw = torch.stack([column[layer] for column in self.table.values()])
        if features:
            stacked = torch.stack(torch.broadcast_tensors(*features), -1).to(raw.dtype)
            raw = raw + (stacked @ self.w_in + self.bias[layer]).relu() @ self.w_out
        steps = raw.clamp(-MAX_EXPONENT, MAX_EXPONENT).double().unbind(-1)
        return [s.exp() if log else s for s, log in zip(steps, self.logarithmic, strict=True)]
