"""Comparing methods on the instances of a formulation."""

import logging
from collections.abc import Callable
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np

from unfold.errors import require
from unfold.evaluation import statistics
from unfold.evaluation.comparison import flat, text_rows
from unfold.evaluation.report import Extras, Report
from unfold.evaluation.statistics import Estimate, curve
from unfold.evaluation.timing import one_thread, per_instance
from unfold.io.charts import Chart, Curve
from unfold.methods import formulation_solver, solver, trusted_model
from unfold.nn.model import GENERAL
from unfold.system.formulation.problem import FormulationProblem
from unfold.system.formulation.solution import FormulationSolution, rechecked, shares

log = logging.getLogger(__name__)
SHARE = "Share of the best objective (%)"
_DEPTHS = (0, 1, 2, 4, 6, 8, 12, 16, 24, 32, 48, 64)


@dataclass(frozen=True)
class Entry:
    """A method under its label. A network has a `model`. `style` and `line` go to `Curve`."""

    label: str
    solve: Callable[[Any], Any]
    style: str | int
    model: Any = None
    line: str = "-"


def entry(label: str, method: Any, style: str | int, device: str | None = None) -> Entry:
    """Return a method's name, a model, its path or a function as an entry."""
    require(isinstance(label, str) and label, f"a method's name is {label!r}; expected some text")
    if isinstance(method, str) and method == "search":
        return Entry(label, solver("search"), "search")
    if isinstance(method, str | Path):
        require(
            method == "unfolded" or Path(method).exists(),
            f"{label} is {method}; for a formulation, expected unfolded, search or a model's path",
        )
        style = "unfolded" if method == "unfolded" else style
        method = trusted_model(GENERAL if method == "unfolded" else method, None)
    if hasattr(method, "architecture"):
        return Entry(label, formulation_solver(method, device), style, method)
    require(
        callable(method),
        f"{label} is {type(method).__name__}; expected a name, a Network or a function",
    )
    return Entry(label, method, style)


def solved(entries: list[Entry], problem: FormulationProblem) -> list[FormulationSolution]:
    """Return each method's designs, checked anew."""
    return [rechecked(problem, x.solve(problem), f"the result of {x.label}") for x in entries]


def best_of(solutions: list[FormulationSolution]) -> np.ndarray:
    """Return each instance's best objective."""
    objectives = np.array([solution.objective for solution in solutions])
    return objectives.max(0) if solutions[0].maximizes[0] else objectives.min(0)


def mean_objective(solution: FormulationSolution) -> Estimate | None:
    """Return the mean. An infeasible design counts as 0 if that is the worst, or leaves no mean."""
    objectives = solution.objective
    if solution.maximizes[0] and (solution.attained >= 0).all():
        objectives = objectives.clip(0)
    return statistics.mean(objectives) if np.isfinite(objectives).all() else None


def records(entries: list[Entry], solutions: list[FormulationSolution]) -> list[dict[str, Any]]:
    """Return each method's numbers."""
    best = best_of(solutions)
    return [
        {
            "method": one.label,
            "objective": mean_objective(solution),
            "share_of_best": statistics.mean(shares(solution.objective, best)),
            "worst_share": float(shares(solution.objective, best).min()),
            "feasible": statistics.proportion(solution.feasible),
            "iterations": statistics.mean(solution.iterations),
            "label": one.label,
        }
        for one, solution in zip(entries, solutions, strict=True)
    ]


def sweep_chart(
    key: str,
    values: list[Any],
    label: str,
    entries: list[Entry],
    points: list[list[dict[str, Any]]],
) -> Chart:
    """Return the mean objective against a setting. A method is drawn where it has a mean."""
    numeric, curves = all(isinstance(value, int | float) for value in values), []
    for number, one in enumerate(entries):
        means = zip(
            values if numeric else range(len(values)),
            (x[number]["objective"] for x in points),
            strict=True,
        )
        if known := sorted(pair for pair in means if pair[1] is not None):
            curves.append(
                curve(one.label, [x for x, _ in known], [y for _, y in known], one.style, one.line)
            )
    axes = {} if numeric else {"xticks": range(len(values)), "xticklabels": list(map(str, values))}
    caption = f"The mean objective against {key}, where a method has one."
    return Chart(f"sweep_{key}", caption, key, label, curves, axes)


class FormulationReport(Report):
    """The `Report` of a formulation. `origin` says in words where its instances come from."""

    def __init__(
        self, entries: list[Entry], problem: FormulationProblem, origin: str, timed_draws: int
    ) -> None:
        self._entries, self._problem, timed = entries, problem, problem[:timed_draws]
        solutions = solved(entries, problem)
        log.info("timing %d methods in turns", len(entries))
        with one_thread():
            self._times = per_instance([one.solve for one in entries], timed)
        numbers = [
            x | {"seconds": t}
            for x, t in zip(records(entries, solutions), self._times, strict=True)
        ]
        self._rows, self._budgets = text_rows(numbers), []
        self._rows[0][1] = problem.formulation.label
        self.table = {record["method"]: flat(record) for record in numbers}
        self.solutions = dict(zip(self.table, solutions, strict=True))
        self.notes = [
            f"{origin}. Intervals are 95%. Shares are of the best objective that any method found "
            "for each instance, and 0 for an infeasible design. In the mean objective, such a "
            "design counts as 0 when maximising a positive number, and else leaves no mean. "
            f"Times: one thread, in turns, a batch of the first {len(timed)}."
        ]
        for label, solution in self.solutions.items():
            if len(failed := np.flatnonzero(~solution.feasible)):
                first = f"instance {failed[0]}: {solution.reason[failed[0]]}"
                self.notes.append(
                    f"{label}: {len(failed)} of {len(problem)} are infeasible, such as {first}."
                )

    def figures(self, extras: Extras) -> list[Chart]:
        best = best_of(list(self.solutions.values()))

        def mean_share(solution: FormulationSolution) -> Estimate:
            return statistics.mean(100 * shares(solution.objective, best))

        cut, levels, timed, spread = [], [], [], []
        for one, seconds in zip(self._entries, self._times, strict=True):
            solution, looks = self.solutions[one.label], (one.style, one.line)
            timed.append(curve(one.label, [1e3 * seconds], [mean_share(solution)], *looks))
            ordered = np.sort(100 * shares(solution.objective, best))
            below = np.arange(1, len(best) + 1) / len(best)
            spread.append(Curve(one.label, ordered, below, style=one.style, line=one.line))
            if one.model is None:
                levels.append(timed[-1])
                continue
            deepest = min(one.model.architecture.most_layers, _DEPTHS[-1])
            depths = sorted({deepest, *(x for x in _DEPTHS if x < deepest)})
            cuts = formulation_solver(one.model, extras.device).by_layer(self._problem, depths)
            cut.append(curve(one.label, depths, map(mean_share, cuts), *looks))

        time, log_x = "Time per instance, one thread (ms)", {"xscale": "log"}
        probability, lowest = "Cumulative probability", min(99, *(x.x[0] for x in spread))
        room = {"xlim": (lowest - (100 - lowest) / 20, 100 + (100 - lowest) / 20)}
        found = [
            Chart("share_against_time", "Each method's share and time.", time, SHARE, timed, log_x),
            Chart("share_cdf", "Shares of single instances.", SHARE, probability, spread, room),
        ]
        if not cut:
            return found
        span = [0, max(x.x[-1] for x in cut)]
        cut += [
            Curve(x.label, span, [*x.y, *x.y], style=x.style, line=":", marked=False)
            for x in levels
        ]
        caption = "Each network cut after a layer and repaired, with the other methods as levels."
        return [Chart("share_against_layers", caption, "Layers", SHARE, cut), *found]
