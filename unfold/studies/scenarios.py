"""The networks against `search` in the named scenarios."""

from dataclasses import replace

import numpy as np

from unfold.data.drawing import draw
from unfold.evaluation.named_methods import NamedMethod, classical, untrained
from unfold.evaluation.plots import GAP, LEAST_GAP, gap
from unfold.evaluation.statistics import Estimate, curve, share
from unfold.io.charts import Chart
from unfold.studies.context import FigureContext, Study, verdict
from unfold.system.solution import Solution

_CLOSE, _POOR = 0.97, 0.9  # shares of the best rate: for a scenario's mean, and for one draw


def _named(context: FigureContext) -> list[NamedMethod]:
    ours, plain = context.network, untrained(context.model.architecture)
    return [
        ours,
        replace(ours, label="untrained", style="untrained", model=plain),
        *context.networks[1:],
        classical("search"),
    ]


def _described(label: str, solution: Solution, best: np.ndarray) -> str:
    """Return a method's share of the best rate, and its draws that are poor or have not settled."""
    kept = share(solution.sum_rate, best)
    counts = {
        "infeasible": (~solution.feasible & (best > 0)).sum(),
        f"under {_POOR:.0%}": (solution.sum_rate < _POOR * best).sum(),
        "not converged": (~solution.converged).sum(),
    }
    details = [f"{solution.iterations.mean():.0f} steps"]
    details += [f"{count} {what}" for what, count in counts.items() if count]
    return f"{label} {kept.text(2, 100) if kept else 'n/a'}% ({', '.join(details)})"


def named_scenarios(context: FigureContext) -> Study:
    """Each method's gap to the best design that any of them found, scenario by scenario."""
    s, methods = context.settings, _named(context)
    scenarios = {"default": s.scenario, **{name: context.named[name] for name in s.scenarios}}
    gaps: list[list[Estimate]] = []
    findings = []
    for name, scenario in scenarios.items():
        problem = draw(scenario, range(s.draws), s.seed)
        solutions = {c.label: c.solve(problem, s.cache) for c in methods}
        rates = np.array([solution.sum_rate for solution in solutions.values()])
        best = rates.max(0)
        gaps.append([gap(row, best) for row in rates])
        findings.append(
            [
                f"Ours: the network keeps {_CLOSE:.0%} of the best rate in scenario {name}",
                verdict(rates[:1] - _CLOSE * best),
                "; ".join(_described(label, x, best) for label, x in solutions.items()),
            ]
        )
    places, shifts = range(len(scenarios)), np.linspace(-0.25, 0.25, len(methods))
    curves = [
        replace(curve(c.label, places, column, c.style), beside=shift)
        for c, column, shift in zip(methods, zip(*gaps, strict=True), shifts, strict=True)
    ]
    caption = (
        "The gap to the best design that any of these methods found, with paired intervals. "
        f"Gaps below {LEAST_GAP}% are drawn there."
    )
    axes = {"yscale": "log", "xticks": list(places), "xticklabels": list(scenarios)}
    return Study([Chart("gap_by_scenario", caption, "Scenario", GAP, curves, axes)], findings)
