"""The steps that a network really takes, as charts."""

import itertools
from collections import defaultdict
from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager
from typing import Any

import numpy as np
import torch
from torch import Tensor

from unfold.io.charts import Chart, Curve
from unfold.nn.black_box import BlackBox
from unfold.nn.controller import Controller
from unfold.nn.eager import AnyNetwork, eager_solver, to_network
from unfold.nn.first_order.routing import stack_rows
from unfold.nn.first_order.schedule import Schedule
from unfold.nn.formulation.scales import prepare
from unfold.nn.formulation.stack import FormulationStack
from unfold.nn.pdd.schedule import PddSchedule
from unfold.nn.stack import Stack, to_links
from unfold.system.formulation.batch import Batch

SHOWN_LAYERS = 40
_PROBED = 8  # instances that tell which steps have an effect
_GROUPS = {  # by a part of a step's name; the other steps have a chart of their own
    "penalty": ("rho", "tau", "kappa", "dual", "patience", "margin", "split", "price"),
    "momentum": ("momentum",),
    "delay": ("delay",),
    "metric": ("metric", "floor", "curvature", "damping", "bend"),
}


@contextmanager
def _watching(network: AnyNetwork, note: Callable[[str, int, Tensor], Any]) -> Iterator[None]:
    """Inside the block, `note` gets the name, the layer and the values of every step."""

    def hook(schedule: Any, arguments: tuple, steps: list[Tensor]) -> None:
        for name, step in zip(schedule.table, steps, strict=True):
            note(name, arguments[0], step)

    with ExitStack() as hooks:
        for module in network.modules():
            if isinstance(module, Controller | Schedule | PddSchedule):
                hooks.enter_context(module.register_forward_hook(hook))
        yield


def _rates(network: Any, problem: Any) -> Iterator[Tensor]:
    """Yield the rates of all branches, or for a formulation their designs, layer by layer."""
    device = next(network.parameters()).device
    if isinstance(network, FormulationStack):
        scaled = prepare(Batch(problem, device))
        offsets = network.offsets(scaled)
        steps = network.unroll(scaled, network.starts(scaled, offsets, 1), offsets)
        yield from (trial.z for _, trial, _ in itertools.islice(steps, SHOWN_LAYERS + 2))
        return
    if isinstance(network, Stack):
        layers = network.unroll(to_links(problem).to(device))
        yield from (trial.rate for _, trial, _ in itertools.islice(layers, SHOWN_LAYERS + 2))
        return
    for constrained, rows in stack_rows(problem).items():
        batch = network.prepare(problem[rows], constrained).to(device)
        yield from (view.rates for _, view in network.unroll(batch))


@torch.enable_grad()
def _effective(network: Any, problem: Any) -> set[tuple[str, int]]:
    """Return the name and layer of each step in which some later rate has a slope."""
    steps: list[tuple[tuple[str, int], Tensor]] = []
    probe: Any = to_network(network).requires_grad_()
    with _watching(probe, lambda name, layer, step: steps.append(((name, layer), step))):
        total: Any = sum(rate.sum() for rate in _rates(probe, problem))
    if not steps or not total.requires_grad:
        return set()
    slopes = torch.autograd.grad(total, [step for _, step in steps], materialize_grads=True)
    return {key for (key, _), slope in zip(steps, slopes, strict=True) if slope.any()}


def _measured(network: Any, problem: Any) -> dict[str, np.ndarray]:
    """Return rows (layer from 1, three quartiles over the branches) of each step with an effect."""
    seen: dict[str, dict[int, list]] = defaultdict(lambda: defaultdict(list))
    effective = _effective(network, problem[:_PROBED])

    def note(name: str, layer: int, step: Tensor) -> None:
        if (name, layer) in effective and layer < SHOWN_LAYERS:
            seen[name][layer + 1].append(step.cpu().numpy().ravel())

    with _watching(network, note):
        device = str(next(network.parameters()).device)
        eager_solver(network, device).by_layer(
            problem, [SHOWN_LAYERS] if network.general else SHOWN_LAYERS
        )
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


def schedule_charts(network: AnyNetwork, problem: Any) -> list[Chart]:
    """Return the PDD schedule and the other groups of steps, layer by layer."""
    if isinstance(network, BlackBox):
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
            "where the result has no slope in it.",
            "Layer",
            f"{curves[0].label if len(curves) == 1 else 'Value'} (dimensionless)",
            curves,
            _scale(curves),
        )
        for group, curves in groups.items()
    ]
