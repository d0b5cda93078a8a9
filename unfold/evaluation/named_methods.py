"""The methods in a comparison, each under one setting of its options."""

from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass, field, replace
from typing import Any

import torch

from unfold.evaluation.statistics import Estimate, curve
from unfold.io.charts import Curve
from unfold.methods import FOR_DOWNLINKS, WithoutRis, solver
from unfold.nn.architecture import Architecture
from unfold.nn.eager import build_network, to_model
from unfold.nn.first_order import routing
from unfold.nn.model import Model
from unfold.solvers import downlink as precoding
from unfold.solvers.exact.algorithm2 import refusal
from unfold.solvers.warm_start import check_fit
from unfold.system.downlink import Downlink
from unfold.system.precoders import check_precoders
from unfold.system.problem import Problem, without_ris
from unfold.system.solution import Solution
from unfold.training.cache import Cache, Teacher

CLASSICAL = ("exact", "search", "random_ris", "no_ris", *FOR_DOWNLINKS)


@dataclass(frozen=True)
class NamedMethod:
    """A method with its options, and how tables and charts show it."""

    label: str
    solver: str  # this, `options` and `model` are the arguments of `unfold.solver`
    style: str | int  # this and `line` are as for `Curve`
    options: dict[str, Any] = field(default_factory=dict)
    model: Any = None  # a Model or a network
    line: str = "-"
    family: str = ""  # methods that differ only in their budget; they share a curve against time
    trusting: bool = False  # whether it treats estimated channels as exact
    advised: bool = True  # false if it is cut short on purpose, so that no note warns of that
    function: Callable[[Problem], Solution] | None = None  # a user's, in place of `solver`
    minor: bool = False  # whether the charts of all methods leave it out
    name: str = ""  # in the JSON and CSV files, if that is not the label

    def variant(self, suffix: str, **changes: Any) -> "NamedMethod":
        """Return a changed copy with a family of its own, named `label, suffix`."""
        label, name = f"{self.label}, {suffix}", self.name and f"{self.name}, {suffix}"
        return replace(replace(self, label=label, name=name, family=label), **changes)

    def curve(self, x: Sequence[float], points: Iterable[Estimate]) -> Curve:
        """Return estimates as a curve with this method's label and style."""
        return curve(self.label, x, points, self.style, self.line)

    def refusal(self, problem: Problem) -> str | None:
        """Return why the method cannot take the problem, if it cannot."""
        if self.model is not None and self.model.first_order:
            return routing.refusal(problem.uplink)
        if self.solver in FOR_DOWNLINKS:
            return precoding.refusal(problem, self.solver)
        return refusal(problem.uplink) if self.solver.startswith("exact") else None

    def channels(self, problem: Problem) -> Problem:
        """Return the channels on which its designs are scored: for `no_ris`, without the RIS."""
        bare = self.solver == "no_ris" or isinstance(self.function, WithoutRis)
        return without_ris(problem) if bare else problem

    def build(self, threads: int | None) -> Callable[[Problem], Solution]:
        """Return the solver."""
        if self.function is not None:
            return self.function
        solve = solver(self.solver, self.model, threads=threads, **self.options)
        return (lambda problem: solve(problem.replace(csi_nmse=0))) if self.trusting else solve

    def solve(self, problem: Problem, cache: Cache | None) -> Solution:
        """Return the designs; those of a classical method go through the cache, if there is one."""
        if cache and self.model is None and self.function is None:
            return cache.solve([problem], Teacher(self.solver, self.options))[0]
        solution = self.build(cache.threads if cache else None)(problem)
        check: Any = check_precoders if isinstance(problem, Downlink) else check_fit
        check(problem, solution, f"the result of {self.label}")
        return solution


def classical(method: str, label: str = "", line: str = "-", **options: Any) -> NamedMethod:
    """Return a classical method."""
    return NamedMethod(label or method, method, method, options, line=line, family=method)


def untrained(architecture: Architecture) -> Model:
    """Return the network with its initial weights, which make it a plain iterative algorithm."""
    with torch.random.fork_rng(devices=[]):
        torch.manual_seed(0)
        return to_model(build_network(architecture))


def best_constants(model: Model) -> Model | None:
    """Return a `PddLayer` model that takes the same steps in every layer, or None.

    Those are its tied steps, which training learns beside the steps of each layer.
    """
    tied = {name: x for name, x in model.weights.items() if name.startswith("layer.schedule.tied.")}
    initial = untrained(model.architecture).weights if tied else {}
    # Earlier releases began at another price_step.
    if all(x == initial[name] for name, x in tied.items() if "price_step" not in name):
        return None
    constants = {name.replace(".tied.", ".constant."): x for name, x in tied.items()}
    tables = {x: 0 * model.weights[x] for x in (y.replace(".tied.", ".table.") for y in tied)}
    return replace(model, weights=model.weights | constants | tables)


def limited(architecture: Architecture, branches: int, layers: int) -> Architecture:
    """Return the architecture with at most so many branches and layers, and no pruning."""
    depths: Any = dict.fromkeys(("layers", "most_layers", "constrained_layers"), layers)
    return replace(architecture, branches=branches, prune=[], constrained_prune=[], **depths)
