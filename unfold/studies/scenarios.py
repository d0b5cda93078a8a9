"""The networks against `search` in the named scenarios."""

from dataclasses import replace

import numpy as np

from unfold.evaluation.measures import CLOSE, POOR
from unfold.evaluation.named_methods import classical
from unfold.evaluation.plots import GAP, LEAST_GAP, gap
from unfold.evaluation.statistics import Estimate, share
from unfold.io.charts import Chart
from unfold.nn.variants import untrained
from unfold.studies.context import FigureContext, Study, verdict
from unfold.system.solution import Solution


def _described(label: str, solution: Solution, best: np.ndarray) -> str:
    """Return a method's share of the best rate, and counts of its poor or unconverged draws."""
    kept = share(solution.sum_rate, best)
    counts = {
        "infeasible": (~solution.feasible & (best > 0)).sum(),
        f"under {POOR:.0%}": (solution.sum_rate < POOR * best).sum(),
        "not converged": (~solution.converged).sum(),
    }
    details = [f"{solution.iterations.mean():.0f} steps"]
    details += [f"{count} {what}" for what, count in counts.items() if count]
    return f"{label} {kept.text(2, 100) if kept else 'n/a'}% ({', '.join(details)})"


def named_scenarios(context: FigureContext) -> Study:
    """Each method's gap to the best design that any of them found, scenario by scenario."""
    s, ours, plain = context.settings, context.network, untrained(context.model)
    baseline = replace(ours, label="untrained", style="untrained", model=plain)
    methods = [ours, baseline, *context.networks[1:], classical("search")]
    scenarios = {"default": s.scenario, **{name: context.named[name] for name in s.scenarios}}
    gaps: list[list[Estimate]] = []
    findings = []
    for name, scenario in scenarios.items():
        problem = scenario.draw(s.draws, s.seed)
        solutions = {method.label: method.solve(problem, s.cache) for method in methods}
        rates = np.array([solution.sum_rate for solution in solutions.values()])
        best = rates.max(0)
        gaps.append([gap(row, best) for row in rates])
        findings.append(
            [
                f"Ours: the network keeps {CLOSE:.0%} of the best rate in scenario {name}",
                verdict(rates[:1] - CLOSE * best),
                "; ".join(_described(label, x, best) for label, x in solutions.items()),
            ]
        )
    places, shifts = range(len(scenarios)), np.linspace(-0.25, 0.25, len(methods))
    curves = [
        replace(method.curve(places, column), beside=shift)
        for method, column, shift in zip(methods, zip(*gaps, strict=True), shifts, strict=True)
    ]
    caption = (
        "The gap to the best design that any of these methods found, with paired intervals. "
        f"Gaps below {LEAST_GAP}% are drawn there."
    )
    axes = {"yscale": "log", "xticks": list(places), "xticklabels": list(scenarios)}
    return Study([Chart("gap_by_scenario", caption, "Scenario", GAP, curves, axes)], findings)
