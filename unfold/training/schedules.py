"""Charts of the step sizes and penalty parameters that each layer of a network applies."""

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
from unfold.nn.model import Model
from unfold.nn.pdd.schedule import PddSchedule
from unfold.nn.stack import Stack, to_links
from unfold.system.formulation.batch import FormulationBatch

SHOWN_LAYERS = 40
_PROBED = 8  # instances used to find which steps affect the result
_GROUPS = {  # a chart, and parts of its steps' names; all other steps share one more chart
    "penalty": ("rho", "tau", "kappa", "dual", "patience", "margin", "split", "price"),
    "momentum": ("momentum",),
    "delay": ("delay",),
    "metric": ("metric", "floor", "curvature", "damping"),
}


@contextmanager
def _recording(network: AnyNetwork, note: Callable[[str, int, Tensor], Any]) -> Iterator[None]:
    """Inside the block, `note` gets the name, the layer and the values of every step."""

    def hook(schedule: Any, arguments: tuple, steps: list[Tensor]) -> None:
        for name, step in zip(schedule.table, steps, strict=False):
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
        scaled = prepare(FormulationBatch(problem, device))
        offsets = network.offsets(scaled)
        starts, spec = network.starts(scaled, offsets, range(1)), network.architecture
        runs = network.unroll(scaled, starts, offsets, spec.widths(), spec.memory)
        for run in itertools.islice(runs, SHOWN_LAYERS + 2):
            yield scaled.evaluate(run.kept).objective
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
    """Return the name and layer of each step in which a later rate has a nonzero derivative."""
    steps: list[tuple[tuple[str, int], Tensor]] = []
    probe: Any = to_network(network).requires_grad_()
    with _recording(probe, lambda name, layer, step: steps.append(((name, layer), step))):
        total: Any = sum(rate.sum() for rate in _rates(probe, problem))
    if not steps or not total.requires_grad:
        return set()
    gradients = torch.autograd.grad(total, [step for _, step in steps], materialize_grads=True)
    return {key for (key, _), gradient in zip(steps, gradients, strict=True) if gradient.any()}


def _measured(network: Any, problem: Any) -> dict[str, np.ndarray]:
    """Return each effective step's rows (layer from 1, three quartiles over the branches)."""
    seen: dict[str, dict[int, list]] = defaultdict(lambda: defaultdict(list))
    effective = _effective(network, problem[:_PROBED])

    def note(name: str, layer: int, step: Tensor) -> None:
        if (name, layer) in effective and layer < SHOWN_LAYERS:
            seen[name][layer + 1].append(step.cpu().numpy().ravel())

    solver = eager_solver(network, str(next(network.parameters()).device))
    with _recording(network, note):
        solver.by_layer(problem, [SHOWN_LAYERS] if network.general else SHOWN_LAYERS)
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


def schedule_charts(model: Model | AnyNetwork, problem: Any) -> list[Chart]:
    """Return the PDD schedule and the other groups of steps, layer by layer."""
    network = to_network(model)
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
            "where it does not affect the result.",
            "Layer",
            f"{curves[0].label if len(curves) == 1 else 'Value'} (dimensionless)",
            curves,
            _scale(curves),
        )
        for group, curves in groups.items()
    ]
