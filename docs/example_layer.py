"""Layers of your own. Each starts as the layer that it extends, because its weight starts at 0."""

import torch
from torch import Tensor, nn

from unfold.network.architecture import Architecture
from unfold.network.layer import CurvatureLayer, PddLayer, Slopes, Trial, unit
from unfold.network.memory import Metric
from unfold.network.state import Batch, Penalty, State
from unfold.network.steps import Steps
from unfold.physics.links import Links


class TiltedLayer(CurvatureLayer):
    """Learns whether the phases' metric should be more even, or less, across the surface."""

    def __init__(self, architecture: Architecture) -> None:
        super().__init__(architecture)
        self.tilt = nn.Parameter(torch.zeros(()))

    def metric(
        self, links: Links, penalty: Penalty, trial: Trial, c: Tensor, pulls: Tensor, steps: Steps
    ) -> Metric:
        metric = super().metric(links, penalty, trial, c, pulls, steps)
        relative = metric.phases / metric.phases.mean(-1, keepdim=True)
        return metric._replace(phases=metric.phases * relative**self.tilt)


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
