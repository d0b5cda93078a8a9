"""Charts of the step sizes and penalty parameters that each layer of a network applies."""

import itertools
from collections import defaultdict
from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager

import numpy as np
import torch
from torch import Tensor

from unfold.io.charts import Chart, Curve
from unfold.nn.controller import LearnedSteps
from unfold.nn.model import Model
from unfold.nn.network import Network, to_network
from unfold.system.protocols import AnyProblem

SHOWN_LAYERS = 40
_PROBED = 8  # instances used to find which steps affect the result
_GROUPS = {  # a chart, and parts of its steps' names; all other steps share one more chart
    "penalty": ("rho", "tau", "kappa", "dual", "patience", "margin", "split", "price"),
    "momentum": ("momentum",),
    "delay": ("delay",),
    "metric": ("metric", "floor", "curvature", "damping"),
}


@contextmanager
def _recording(
    network: Network, note: Callable[[LearnedSteps, str, int, Tensor], None]
) -> Iterator[None]:
    """Inside the block, `note` gets the owner, the name, the layer and the values of every step."""

    def hook(schedule: LearnedSteps, arguments: tuple, steps: list[Tensor]) -> None:
        for name, step in zip(schedule.table, steps, strict=False):
            note(schedule, name, arguments[0], step)

    with ExitStack() as hooks:
        for module in network.modules():
            if isinstance(module, LearnedSteps):
                hooks.enter_context(module.register_forward_hook(hook))
        yield


@torch.enable_grad()
def _effective(network: Network, problem: AnyProblem) -> set[tuple[str, int]]:
    """Return the name and layer of each step in which a later rate has a nonzero derivative."""
    steps: list[tuple[tuple[str, int], Tensor]] = []
    probe = to_network(network).requires_grad_()
    with _recording(probe, lambda _, name, layer, step: steps.append(((name, layer), step))):
        layers = itertools.islice(probe.objectives(problem), SHOWN_LAYERS + 2)
        total = sum((rates.sum() for rates in layers), torch.zeros(()))
    if not steps or not total.requires_grad:
        return set()
    gradients = torch.autograd.grad(total, [step for _, step in steps], materialize_grads=True)
    return {key for (key, _), gradient in zip(steps, gradients, strict=True) if gradient.any()}


def _measured(network: Network, problem: AnyProblem) -> dict[str, np.ndarray]:
    """Return each effective step's rows (layer from 1, three quartiles over the branches)."""
    seen: dict[str, dict[int, list]] = defaultdict(lambda: defaultdict(list))
    effective = _effective(network, problem[:_PROBED])

    def note(schedule: LearnedSteps, name: str, layer: int, step: Tensor) -> None:
        if (name, layer) in effective and layer < SHOWN_LAYERS:
            for label, values in schedule.curves(name, step).items():
                seen[label][layer + 1].append(values.numpy(force=True).ravel())

    with _recording(network, note):
        network.by_layer(problem, [SHOWN_LAYERS])
    return {
        name: np.array(
            [[x, *np.nanquantile(np.concatenate(rows[x]), [0.25, 0.5, 0.75])] for x in sorted(rows)]
        )
        for name, rows in seen.items()
    }


def _scale(curves: list[Curve]) -> dict[str, str]:
    """Return a log scale where the values are positive and span decades."""
    low, high = min(min(c.low) for c in curves), max(max(c.high) for c in curves)
    return {"yscale": "log"} if 0 < low < high / 100 else {}


def schedule_charts(model: Model | Network, problem: AnyProblem) -> list[Chart]:
    """Return the PDD schedule and the other groups of steps, layer by layer."""
    network = to_network(model)
    if not network.depth:
        return []
    groups: dict[str, list[Curve]] = defaultdict(list)
    for name, rows in _measured(network, problem).items():
        group = next((g for g, parts in _GROUPS.items() if any(x in name for x in parts)), "step")
        curves, (layers, low, median, high) = groups[group], rows.T
        curves.append(Curve(name, layers, median, low, high, len(curves)))
    return [
        Chart(
            f"{group}_schedule",
            f"The {group} schedule: median and quartiles over the instances. A step is left out "
            "where it does not affect the result.",
            "Layer",
            f"{curves[0].label if len(curves) == 1 else 'Value'} (dimensionless)",
            curves,
            _scale(curves),
        )
        for group, curves in groups.items()
    ]
