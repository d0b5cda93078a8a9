"""Learned steps: a value per layer, corrected per instance by a small shared network."""

import math
from collections.abc import Mapping, Sequence

import torch
from torch import Tensor, nn

from unfold.network.architecture import HIDDEN, MAX_EXPONENT


class Schedule(nn.Module):
    """step = table[layer] + W_out relu(W_in features + bias[layer]), or its exponential.

    W_out starts at zero, so the untrained layers are a plain iteration with constant steps.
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
        self.w_in = nn.Parameter(torch.randn(features, HIDDEN) / math.sqrt(features))
        self.bias = nn.Parameter(torch.zeros(depth, HIDDEN))
        self.w_out = nn.Parameter(torch.zeros(HIDDEN, len(steps)))

    def forward(self, layer: int, features: Sequence[Tensor]) -> list[Tensor]:
        """Return each step, shaped like the features broadcast together."""
        stacked = torch.stack(torch.broadcast_tensors(*features), -1)
        hidden = (stacked.to(self.w_in.dtype) @ self.w_in + self.bias[layer]).relu()
        raw = hidden @ self.w_out + torch.stack([column[layer] for column in self.table.values()])
        steps = raw.clamp(-MAX_EXPONENT, MAX_EXPONENT).to(stacked.dtype).unbind(-1)
        return [s.exp() if log else s for s, log in zip(steps, self.logarithmic, strict=True)]
