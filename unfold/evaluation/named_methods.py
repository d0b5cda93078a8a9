"""The methods in a comparison, each under one setting of its options."""

from collections.abc import Callable
from dataclasses import dataclass, field, replace
from typing import Any

import torch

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
    """`solver` and `options` go to `unfold.solver`. `style` and `line` are those of `Curve`.

    Methods of one `family` differ only in their budget. One that is `trusting` takes
    estimated channels for true ones. `model` is a Model or a network, and a user's `function`
    takes the place of the method. A `minor` one stays out of the figures that show every method.
    """

    label: str
    solver: str
    style: str | int
    options: dict[str, Any] = field(default_factory=dict)
    model: Any = None
    line: str = "-"
    family: str = ""
    trusting: bool = False
    advised: bool = True  # false where stopping short is its purpose
    function: Callable[[Problem], Solution] | None = None
    minor: bool = False
    name: str = ""  # in the files of numbers, where that is not the label

    def variant(self, suffix: str, **changes: Any) -> "NamedMethod":
        """Return a changed copy with a family of its own, named `label, suffix`."""
        label, name = f"{self.label}, {suffix}", self.name and f"{self.name}, {suffix}"
        return replace(replace(self, label=label, name=name, family=label), **changes)

    def refusal(self, problem: Problem) -> str | None:
        """Return why the method cannot take the problem, if it cannot."""
        if self.model is not None and self.model.first_order:
            return routing.refusal(problem.uplink)
        if self.solver in FOR_DOWNLINKS:
            return precoding.refusal(problem, self.solver)
        return refusal(problem.uplink) if self.solver.startswith("exact") else None

    def channels(self, problem: Problem) -> Problem:
        """Return the channels that its designs meet: those of `no_ris` have no surface."""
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
    """Return the layers at their initial steps: a plain iteration."""
    with torch.random.fork_rng(devices=[]):
        torch.manual_seed(0)
        return to_model(build_network(architecture))


def best_constants(model: Model) -> Model | None:
    """Return a `PddLayer` model with its tied steps in every layer, if it has learned them."""
    tied = {name: x for name, x in model.weights.items() if name.startswith("layer.schedule.tied.")}
    first = untrained(model.architecture).weights if tied else {}
    if all(x == first[name] for name, x in tied.items()):
        return None
    constants = {name.replace(".tied.", ".constant."): x for name, x in tied.items()}
    tables = {name: x for name, x in first.items() if name.startswith("layer.schedule.table.")}
    return replace(model, weights=model.weights | constants | tables)


def limited(architecture: Architecture, branches: int, layers: int) -> Architecture:
    """Return the architecture with at most so many branches and layers, and no pruning."""
    depths: Any = dict.fromkeys(("layers", "most_layers", "constrained_layers"), layers)
    return replace(architecture, branches=branches, prune=[], constrained_prune=[], **depths)
