"""The network, its layer and the physics as PyTorch parts. docs/api.md shows their use."""

from unfold.network.layer import CurvatureLayer, Trial
from unfold.network.memory import Metric
from unfold.network.state import Branches, Penalty
from unfold.network.steps import Steps
from unfold.nn.network import Network
from unfold.physics.channels import (
    Channels,
    Design,
    radar_sinr,
    rates,
    scatter_sinrs,
    sum_rate,
    user_sinrs,
)
from unfold.physics.links import Links

__all__ = [
    "Branches",
    "Channels",
    "CurvatureLayer",
    "Design",
    "Links",
    "Metric",
    "Network",
    "Penalty",
    "Steps",
    "Trial",
    "radar_sinr",
    "rates",
    "scatter_sinrs",
    "sum_rate",
    "user_sinrs",
]
