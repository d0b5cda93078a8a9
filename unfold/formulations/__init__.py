"""Shipped formulations. Each doubles as an example, and draws its data from any `Scenario`."""

import importlib

from unfold.errors import InputError, require
from unfold.formulations.downlink import (
    DownlinkLeastPower,
    DownlinkSumRate,
    MultiAntennaUsers,
    PowerControl,
    Subcarriers,
)
from unfold.formulations.isac import AngleCrb, Beampattern, FullDuplex
from unfold.formulations.paper import (
    EnergyEfficiency,
    LeastPower,
    MaxMinRate,
    MostRadar,
    PaperSystem,
    ProportionalFairness,
    SumRate,
)
from unfold.formulations.surfaces import ActiveSurface, BeyondDiagonal, LossySurface, StarSurface
from unfold.system.formulation.base import Formulation

SHIPPED: dict[str, type[Formulation]] = {
    "sum_rate": SumRate,
    "max_min_rate": MaxMinRate,
    "proportional_fairness": ProportionalFairness,
    "energy_efficiency": EnergyEfficiency,
    "least_power": LeastPower,
    "most_radar": MostRadar,
    "lossy_surface": LossySurface,
    "active_surface": ActiveSurface,
    "star_surface": StarSurface,
    "beyond_diagonal": BeyondDiagonal,
    "downlink_sum_rate": DownlinkSumRate,
    "downlink_least_power": DownlinkLeastPower,
    "multi_antenna_users": MultiAntennaUsers,
    "subcarriers": Subcarriers,
    "power_control": PowerControl,
    "angle_crb": AngleCrb,
    "beampattern": Beampattern,
    "full_duplex": FullDuplex,
}
__all__ = ["SHIPPED", "PaperSystem", "named", *(kind.__name__ for kind in SHIPPED.values())]


def named(name: str) -> Formulation:
    """Return a shipped formulation by its name, or anyone's by `module.Class`."""
    if name in SHIPPED:
        return SHIPPED[name]()
    module, _, attribute = name.rpartition(".")
    require(module, f"formulation is {name}; expected module.Class or one of {', '.join(SHIPPED)}")
    try:
        kind = getattr(importlib.import_module(module), attribute)
    except (ImportError, AttributeError, SyntaxError) as error:
        raise InputError(f"formulation {name} cannot be imported ({error})") from None
    is_one = isinstance(kind, type) and issubclass(kind, Formulation)
    require(is_one, f"formulation {name} is not a subclass of unfold.Formulation")
    return kind()
