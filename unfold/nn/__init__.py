"""The network, its layer and the physics as PyTorch parts. docs/api.md shows their use."""

from unfold.network.general.layer import FormulationLayer
from unfold.network.layer import CurvatureLayer, Trial
from unfold.network.memory import Metric
from unfold.network.state import Branches, Penalty
from unfold.network.steps import Steps
from unfold.nn.gnn import Gnn
from unfold.nn.network import Network
from unfold.nn.pdd import PddLayer, PddState
from unfold.nn.schedule import PddSteps
from unfold.physics.channels import (
    Channels,
    Design,
    radar_sinr,
    rates,
    scatter_sinrs,
    sum_rate,
    user_sinrs,
)
from unfold.physics.links import Links, power
from unfold.physics.sinrs import bits, downlink_channel, downlink_sinrs, mmse_sinrs, uplink_sinrs

__all__ = [
    "Branches",
    "Channels",
    "CurvatureLayer",
    "Design",
    "FormulationLayer",
    "Gnn",
    "Links",
    "Metric",
    "Network",
    "PddLayer",
    "PddState",
    "PddSteps",
    "Penalty",
    "Steps",
    "Trial",
    "bits",
    "downlink_channel",
    "downlink_sinrs",
    "mmse_sinrs",
    "power",
    "radar_sinr",
    "rates",
    "scatter_sinrs",
    "sum_rate",
    "uplink_sinrs",
    "user_sinrs",
]
