"""The steps that a network really takes, as charts."""

from collections import defaultdict

import numpy as np
import torch
from torch import Tensor

from unfold.charts import Chart, Curve
from unfold.network.model import Network
from unfold.network.schedule import Schedule
from unfold.system.problem import Problem

_PDD_STEPS = ("rho", "tau", "kappa")


@torch.no_grad()
def measured_steps(network: Network, problem: Problem) -> dict[str, np.ndarray]:
    """Return each step's quartiles over instances, branches and streams, shape (layers, 3)."""
    quartiles = defaultdict(list)

    def note(schedule: Schedule, _: tuple, steps: list[Tensor]) -> None:
        for name, step in zip(schedule.table, steps, strict=True):
            quartiles[name].append(np.quantile(step.cpu().numpy(), [0.25, 0.5, 0.75]))

    schedules = [module for module in network.modules() if isinstance(module, Schedule)]
    hooks = [schedule.register_forward_hook(note) for schedule in schedules]
    try:
        network(network.prepare(problem).to(next(network.parameters()).device))
    finally:
        for hook in hooks:
            hook.remove()
    return {name: np.array(rows) for name, rows in quartiles.items()}


def _scale(curves: list[Curve]) -> dict[str, str]:
    """Return a log scale where the values are positive and span decades."""
    low, high = min(min(c.low) for c in curves), max(max(c.high) for c in curves)
    return {"yscale": "log"} if 0 < low < high / 100 else {}


def schedule_charts(network: Network, problem: Problem) -> list[Chart]:
    """Return the PDD schedule, the momenta and the other steps, layer by layer."""
    groups: dict[str, list[Curve]] = defaultdict(list)
    for name, rows in measured_steps(network, problem).items():
        group = "penalty" if name in _PDD_STEPS else "momentum" if "momentum" in name else "step"
        group = "momentum" if name == "margin" else group
        curves, layers = groups[group], np.arange(1, len(rows) + 1)
        curves.append(Curve(name, layers, rows[:, 1], rows[:, 0], rows[:, 2], len(curves)))
    return [
        Chart(
            f"{group}_schedule",
            f"Learned {group} schedule: median and quartiles over the instances.",
            "Layer",
            "Value (dimensionless)",
            curves,
            _scale(curves),
        )
        for group, curves in groups.items()
    ]
