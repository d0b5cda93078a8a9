"""Comparing methods on the instances of a formulation, by their share of the best objective."""

from typing import Any

import numpy as np

from unfold.evaluation import statistics
from unfold.evaluation.comparison import BaseComparison, Result
from unfold.evaluation.named_methods import NamedMethod
from unfold.evaluation.plots import PROBABILITY, TIME
from unfold.io.charts import Chart, Curve
from unfold.methods import formulation_solver
from unfold.system.formulation.problem import FormulationProblem
from unfold.system.formulation.solution import FormulationSolution, rechecked, shares

_SHARE = "Share of the best objective (%)"
_DEPTHS = (0, 1, 2, 4, 6, 8, 12, 16, 24, 32, 48, 64)  # at which a chart cuts the networks


def _best(results: list[Result]) -> np.ndarray:
    """Return each instance's best objective."""
    objectives = np.array([result.solution.objective for result in results])
    return objectives.max(0) if results[0].solution.maximizes[0] else objectives.min(0)


class FormulationComparison(BaseComparison):
    """A comparison on the instances of a formulation. Nothing is cached, as its code may change."""

    def __init__(self, problem: FormulationProblem, origin: str, timed_draws: int) -> None:
        super().__init__(problem, problem, origin, timed_draws)
        self.objective_label = problem.formulation.label

    def admits(self, method: NamedMethod) -> bool:
        if method.model is not None:
            formulation_solver(method.model)  # refuses a model for the paper's problem
        return True

    def solve(self, method: NamedMethod) -> FormulationSolution:
        solution = method.build(None)(self.seen)
        return rechecked(self.truth, solution, f"the result of {method.label}")

    def notes(self, results: list[Result]) -> list[str]:
        notes = [
            f"{self.origin}. Intervals are 95%. Shares are of the best objective that any method "
            "found for each instance, and 0 for an infeasible design. In the mean objective, such "
            "a design counts as 0 when maximising a positive number, and else leaves no mean. "
            f"Times: one thread, in turns, a batch of the first {self.timed_draws}."
        ]
        for result in results:
            if len(failed := np.flatnonzero(~result.solution.feasible)):
                notes.append(
                    f"{result.method.label}: {len(failed)} of {len(self.truth)} are infeasible, "
                    f"such as instance {failed[0]}: {result.solution.reason[failed[0]]}."
                )
            if count := np.count_nonzero(result.solution.feasible & ~result.solution.converged):
                notes.append(
                    f"{result.method.label}: {count} of {len(self.truth)} are feasible, but fail "
                    "the test for a local optimum."
                )
        return notes

    def records(self, results: list[Result]) -> list[dict[str, Any]]:
        best = _best(results)
        return [
            {
                "method": result.method.label,
                "objective": result.mean(),
                "share_of_best": statistics.mean(shares(result.solution.objective, best)),
                "worst_share": float(shares(result.solution.objective, best).min()),
                "feasible": statistics.proportion(result.solution.feasible),
                "converged": statistics.proportion(result.solution.converged),
                "iterations": statistics.mean(result.solution.iterations),
                "label": result.method.label,
                "seconds": result.seconds,
            }
            for result in results
        ]


def share_charts(results: list[Result], problem: FormulationProblem, device: str) -> list[Chart]:
    """Return the share of the best objective against layers and time, and its distribution."""
    best = _best(results)

    def percent(solution: FormulationSolution) -> np.ndarray:
        return 100 * shares(solution.objective, best)

    by_layer, levels, by_time, cdfs = [], [], [], []
    for result in results:
        method, samples = result.method, percent(result.solution)
        by_time.append(method.curve([1e3 * result.seconds], [statistics.mean(samples)]))
        below = np.arange(1, len(best) + 1) / len(best)
        cdfs.append(
            Curve(method.label, np.sort(samples), below, style=method.style, line=method.line)
        )
        if method.model is None:
            levels.append(by_time[-1])
            continue
        deepest = min(method.model.architecture.most_layers, _DEPTHS[-1])
        depths = [*(x for x in _DEPTHS if x < deepest), deepest]
        cuts = formulation_solver(method.model, device).by_layer(problem, depths)
        by_layer.append(method.curve(depths, (statistics.mean(percent(x)) for x in cuts)))

    lowest, log_x = min(99, *(cdf.x[0] for cdf in cdfs)), {"xscale": "log"}
    limits = {"xlim": (lowest - (100 - lowest) / 20, 100 + (100 - lowest) / 20)}
    charts = [
        Chart("share_against_time", "Each method's share and time.", TIME, _SHARE, by_time, log_x),
        Chart("share_cdf", "Shares of single instances.", _SHARE, PROBABILITY, cdfs, limits),
    ]
    if not by_layer:
        return charts
    span = [0, max(x.x[-1] for x in by_layer)]
    by_layer += [
        Curve(x.label, span, [*x.y, *x.y], style=x.style, line=":", marked=False) for x in levels
    ]
    caption = "Each network cut after a layer and repaired, with the other methods as levels."
    return [Chart("share_against_layers", caption, "Layers", _SHARE, by_layer), *charts]
