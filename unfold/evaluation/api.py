"""Comparing methods from Python."""

from collections.abc import Callable, Mapping
from os import PathLike
from pathlib import Path

import torch

from unfold.data.sources import unseen_rows
from unfold.errors import InputError, require, require_counts
from unfold.evaluation.comparison import Comparison
from unfold.evaluation.named_methods import NamedMethod
from unfold.evaluation.report import Report
from unfold.io.settings import compose
from unfold.methods.table import methods_for
from unfold.nn.model import Model
from unfold.nn.network import Network, as_network
from unfold.nn.solving import trusted_model
from unfold.system.protocols import AnyProblem, check_instances

Given = str | PathLike[str] | Model | Callable  # a module is callable too


def _gives_solutions(module: torch.nn.Module, problem: AnyProblem) -> bool:
    """Return whether a module is a function from a problem to its solution, by trying it."""
    if isinstance(module, Network):
        return False
    try:
        problem[:1].rescored(module(problem[:1]))
    except Exception:  # one that takes Channels may fail on a problem in any way
        return False
    return True


def _named(label: str, given: Given, number: int, problem: AnyProblem) -> NamedMethod:
    """Return one entry of the user's `methods`. `number` selects the style of its curves."""
    require(isinstance(label, str) and label, f"a method's name is {label!r}; expected some text")
    rows = methods_for(problem.kind)
    row = rows.get(given) if isinstance(given, str) else None
    if row and row.model is None:
        return NamedMethod(label, row.name, row.style)
    if isinstance(given, str | PathLike):
        require(
            row or Path(given).exists(),
            f"{label} is {given}; expected one of {', '.join(rows)}, or a model's path",
        )
        given = trusted_model(row.model if row and row.model else given, None)
    if isinstance(given, torch.nn.Module) and not _gives_solutions(given, problem):
        given = as_network(given, problem.kind == "formulation")
    if isinstance(given, Model | Network):
        return NamedMethod(label, "unfolded", row.style if row else number, model=given, figure=0)
    if not callable(given):
        raise InputError(
            f"{label} is {type(given).__name__}; expected a method's name, a model's path, a "
            "module or a function from a Problem to a Solution"
        )
    return NamedMethod(label, "", number, function=given)


def evaluate(
    methods: Mapping[str, Given],
    problem: AnyProblem,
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

    A `PilotNetwork` gets only the pilots that its own patterns give, with noise drawn from `seed`.

    `problem` may be a Downlink, or the instances of a formulation, whose methods are unfolded,
    search, networks and functions that return what `unfold.score` does.
    """
    require(
        isinstance(methods, Mapping) and methods, "methods must be a dict of one method or more"
    )
    check_instances(problem)
    require(len(problem), "the problem has no instances")
    defaults = compose("evaluate", [])
    timed_draws = defaults.timed_draws if timed_draws is None else timed_draws
    false_alarm = defaults.false_alarm if false_alarm is None else false_alarm
    require_counts(1, timed_draws=timed_draws)
    named = [_named(*pair, number, problem) for number, pair in enumerate(methods.items())]
    rows, kind = unseen_rows(problem, [method.model for method in named])
    origin = f"{len(rows)} {kind}instances"
    problem = problem[rows] if kind else problem
    comparison = Comparison(problem, origin, seed, timed_draws, false_alarm)
    for method in named:
        comparison.add(method)
    require(comparison.methods, "; ".join(comparison.left_out))
    return Report(comparison)
