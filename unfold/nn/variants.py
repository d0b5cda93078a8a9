"""What a comparison asks of any model: its plainer variants, and its designs layer by layer."""

from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import torch

from unfold.nn.black_box import BlackBox
from unfold.nn.eager import AnyNetwork, build_network, eager_solver, to_model, to_network
from unfold.nn.first_order import routing
from unfold.nn.model import Model
from unfold.nn.solving import as_model


def untrained(model: Model) -> Model:
    """Return the model with its initial weights, which make it a plain iterative algorithm."""
    with torch.random.fork_rng(devices=[]):
        torch.manual_seed(0)
        return to_model(build_network(model.architecture))


def best_constants(given: Model | AnyNetwork) -> Model | None:
    """Return the model that takes the same steps in every layer, if training has learned those."""
    model = as_model(given)
    tied = {name: x for name, x in model.weights.items() if name.startswith("layer.schedule.tied.")}
    initial = untrained(model).weights if tied else {}
    if all(x == initial[name] for name, x in tied.items() if "price_step" not in name):
        return None
    constants = {name.replace(".tied.", ".constant."): x for name, x in tied.items()}
    tables = {x: 0 * model.weights[x] for x in (y.replace(".tied.", ".table.") for y in tied)}
    return replace(model, weights=model.weights | constants | tables)


def depth_of(model: Model | AnyNetwork) -> int:
    """Return the most layers that a model runs, and 0 for a black box, which has none."""
    if isinstance(to_network(model), BlackBox):
        return 0
    return model.architecture.layers if model.first_order else model.architecture.most_layers


def limited(model: Model, branches: int, layers: int) -> Model | None:
    """Return the untrained model with so many branches and layers, if that is less than it has."""
    spec = model.architecture
    widest = spec.branches or (spec.widths()[0] if model.settles or model.first_order else 1)
    if layers >= depth_of(model) or branches > widest:
        return None
    depths: Any = dict.fromkeys(("layers", "most_layers", "constrained_layers"), layers)
    spec = replace(spec, branches=branches, prune=[], constrained_prune=[], **depths)
    return untrained(replace(model, architecture=spec))


def refusal(model: Model | AnyNetwork, problem: Any) -> str | None:
    """Return why a model cannot take a problem of its kind (for a downlink, the dual uplink)."""
    return routing.refusal(problem) if model.first_order else None


def designs_by_layer(
    model: Model | AnyNetwork, problem: Any, depths: Sequence[int], device: str = "cpu"
) -> list[Any]:
    """Return the solutions of a model that is cut after each of these numbers of layers."""
    solver = eager_solver(to_network(model), device)
    if model.general:
        return solver.by_layer(problem, list(depths))
    solutions = solver.by_layer(problem, max(depths))
    return [solutions[depth] for depth in depths]
