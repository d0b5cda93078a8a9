"""Comparing methods from Python."""

from collections.abc import Mapping
from dataclasses import replace
from os import PathLike
from pathlib import Path
from typing import Any

import torch

from unfold.data.sources import unseen_rows
from unfold.errors import require, require_counts
from unfold.evaluation.comparison import Comparison
from unfold.evaluation.named_methods import CLASSICAL, NamedMethod, classical
from unfold.evaluation.objectives import FormulationComparison
from unfold.evaluation.report import Report
from unfold.io.settings import compose
from unfold.methods import ALL_METHODS, FOR_FORMULATIONS, trusted_model
from unfold.nn.eager import as_network
from unfold.nn.model import GENERAL, SHIPPED
from unfold.system.formulation.problem import FormulationProblem
from unfold.system.instances import Instances
from unfold.system.problem import Problem
from unfold.system.solution import BaseSolution


def _gives_solutions(module: torch.nn.Module, problem: Problem) -> bool:
    """Return whether a module is a function from a Problem to a Solution, by trying it."""
    try:
        return isinstance(module(problem[:1]), BaseSolution)
    except Exception:  # one that takes Channels may fail on a Problem in any way
        return False


def _named(label: str, method: Any, number: int, problem: Any) -> NamedMethod:
    """Return one entry of the user's `methods`. `number` selects the style of its curves."""
    require(isinstance(label, str) and label, f"a method's name is {label!r}; expected some text")
    general = isinstance(problem, FormulationProblem)
    names = FOR_FORMULATIONS if general else ALL_METHODS
    if isinstance(method, str) and method in names and method not in SHIPPED:
        style: Any = method if method in (*CLASSICAL, "slsqp") else number
        return replace(classical(method, label), family=label, style=style)
    if isinstance(method, str | PathLike):
        require(
            method in names or Path(method).exists(),
            f"{label} is {method}; {'for a formulation, ' * general}expected one of "
            f"{', '.join(names)}, or a model's path",
        )
        style = method if method in names else number
        model = trusted_model(GENERAL if general and method == "unfolded" else method, None)
        return NamedMethod(label, "unfolded", style, model=model, family=label)
    if isinstance(method, torch.nn.Module) and not (general or _gives_solutions(method, problem)):
        method = as_network(method)
    if hasattr(method, "architecture"):
        return NamedMethod(label, "unfolded", number, model=method, family=label)
    require(
        callable(method),
        f"{label} is {type(method).__name__}; expected a method's name, a model's path, a module "
        "or a function from a Problem to a Solution",
    )
    return NamedMethod(label, "", number, family=label, function=method)


def evaluate(
    methods: Mapping[str, Any],
    problem: Any,
    *,
    seed: int = 0,
    timed_draws: int | None = None,
    false_alarm: float | None = None,
) -> Report:
    """Compare methods on the same instances, and return the report.

    Each value of `methods` is a method's name, a model's path, an `unfold.nn.Network`, another
    module from Channels to a Design, or a function from a Problem to a Solution.

    Every design is checked anew, and an infeasible one counts as rate 0. With `csi_nmse` the
    methods get noisy copies, drawn with `seed`, and are scored on `problem`. They are timed in
    turns on the first `timed_draws` instances, with PyTorch and BLAS on one thread. If a network
    has trained on some of these users' channels, only the other instances are used. The detection
    probability is given at the false-alarm rate `false_alarm`.

    `problem` may be a Downlink, or the instances of a formulation, whose methods are unfolded,
    search, networks and functions that return what `unfold.score` does.
    """
    require(
        isinstance(methods, Mapping) and methods, "methods must be a dict of one method or more"
    )
    require(
        isinstance(problem, Instances | FormulationProblem) and len(problem),
        "problem must be a Problem with instances, or a Downlink",
    )
    defaults = compose("evaluate", [])
    timed_draws = defaults.timed_draws if timed_draws is None else timed_draws
    false_alarm = defaults.false_alarm if false_alarm is None else false_alarm
    require_counts(1, timed_draws=timed_draws)
    named = [_named(*pair, number, problem) for number, pair in enumerate(methods.items())]
    rows, kind = unseen_rows(problem, [method.model for method in named])
    origin = f"{len(rows)} {kind}instances"
    problem = problem[rows] if kind else problem
    comparison = (
        FormulationComparison(problem, origin, timed_draws)
        if isinstance(problem, FormulationProblem)
        else Comparison(problem, origin, seed, timed_draws, None, false_alarm)
    )
    admitted = [method for method in named if comparison.admits(method)]
    require(admitted, "; ".join(comparison.left_out))
    return Report(comparison, comparison.run(admitted, timed=True), len(admitted))
