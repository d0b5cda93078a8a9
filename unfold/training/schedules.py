"""The steps that a network really takes, as charts."""

from collections import defaultdict
from typing import Any

import numpy as np
from torch import Tensor

from unfold.charts import Chart, Curve
from unfold.network.controller import Controller
from unfold.network.eager import AnyNetwork, eager_solver
from unfold.network.first_order.schedule import Schedule
from unfold.system.problem import Problem

SHOWN_LAYERS = 40
_GROUPS = {  # by a part of a step's name; the other steps have a chart of their own
    "penalty": ("rho", "tau", "kappa", "dual", "patience", "margin", "split"),
    "momentum": ("momentum",),
    "metric": ("metric", "floor", "curvature", "damping", "bend"),
}


def measured_steps(network: AnyNetwork, problem: Problem) -> dict[str, np.ndarray]:
    """Return each step's quartiles over the running branches, shape (layers, 3)."""
    seen: dict[str, dict[int, list]] = defaultdict(lambda: defaultdict(list))

    def note(schedule: Any, arguments: tuple, steps: list[Tensor]) -> None:
        for name, step in zip(schedule.table, steps, strict=True):
            seen[name][arguments[0]].append(step.cpu().numpy().ravel())

    schedules = [x for x in network.modules() if isinstance(x, Controller | Schedule)]
    hooks = [schedule.register_forward_hook(note) for schedule in schedules]
    try:
        eager_solver(network, str(next(network.parameters()).device)).by_layer(
            problem, SHOWN_LAYERS
        )
    finally:
        for hook in hooks:
            hook.remove()
    return {
        name: np.array(
            [np.nanquantile(np.concatenate(x), [0.25, 0.5, 0.75]) for x in rows.values()]
        )
        for name, rows in seen.items()
    }


def _scale(curves: list[Curve]) -> dict[str, str]:
    """Return a log scale where the values are positive and span decades."""
    low, high = min(min(c.low) for c in curves), max(max(c.high) for c in curves)
    return {"yscale": "log"} if 0 < low < high / 100 else {}


def schedule_charts(network: AnyNetwork, problem: Problem) -> list[Chart]:
    """Return the PDD schedule and the other groups of steps, layer by layer."""
    groups: dict[str, list[Curve]] = defaultdict(list)
    for name, rows in measured_steps(network, problem).items():
        group = next((g for g, parts in _GROUPS.items() if any(x in name for x in parts)), "step")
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
