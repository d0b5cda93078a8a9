"""A first-order layer of your own. examples/own_layer.py extends the built-in layer instead."""

import torch
from torch import Tensor, nn
from unfold.network.layer import PddLayer, Slopes, unit
from unfold.network.state import Batch, State


class PulledLayer(PddLayer):
    """The first-order layer, followed by a learned pull of each phase to its slope."""

    def __init__(self, depth: int, dual: bool) -> None:
        super().__init__(depth, dual)
        self.pull = nn.Parameter(torch.zeros(depth))

    def update_phases(
        self, index: int, batch: Batch, state: State, slopes: Slopes, *steps: Tensor
    ) -> State:
        after = super().update_phases(index, batch, state, slopes, *steps)
        return after._replace(psi=unit(after.psi + self.pull[index] * slopes.d))
