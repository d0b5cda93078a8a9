"""The networks, their layers and the physics as PyTorch parts. docs/api.md shows their use.

Each name loads on first use, so that the compiled kernel starts without PyTorch.
"""

import importlib
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    from unfold.nn.curvature.layer import CurvatureLayer, Trial
    from unfold.nn.curvature.lbfgs import Metric
    from unfold.nn.curvature.state import Branches, Penalty
    from unfold.nn.curvature.steps import Steps
    from unfold.nn.formulation.layer import FormulationLayer
    from unfold.nn.gnn import Gnn
    from unfold.nn.network import Network
    from unfold.nn.pdd.layer import PddLayer, PddState, PddSteps
    from unfold.system.physics.channels import (
        Channels,
        Design,
        radar_sinr,
        rates,
        scatter_sinrs,
        sum_rate,
        user_sinrs,
    )
    from unfold.system.physics.links import Links, power
    from unfold.system.physics.sinrs import (
        bits,
        downlink_channel,
        downlink_sinrs,
        mmse_sinrs,
        uplink_sinrs,
    )

_HOMES = {
    "nn.curvature.layer": "CurvatureLayer Trial",
    "nn.curvature.lbfgs": "Metric",
    "nn.curvature.state": "Branches Penalty",
    "nn.curvature.steps": "Steps",
    "nn.formulation.layer": "FormulationLayer",
    "nn.gnn": "Gnn",
    "nn.network": "Network",
    "nn.pdd.layer": "PddLayer PddState PddSteps",
    "system.physics.channels": "Channels Design radar_sinr rates scatter_sinrs sum_rate user_sinrs",
    "system.physics.links": "Links power",
    "system.physics.sinrs": "bits downlink_channel downlink_sinrs mmse_sinrs uplink_sinrs",
}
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


def __getattr__(name: str) -> Any:
    for module, names in _HOMES.items():
        if name in names.split():
            return getattr(importlib.import_module(f"unfold.{module}"), name)
    raise AttributeError(f"module 'unfold.nn' has no attribute {name!r}")


def __dir__() -> list[str]:
    return __all__
