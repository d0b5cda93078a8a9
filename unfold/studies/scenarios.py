"""Studies in the named scenarios: the networks against `search`, sensing, and a hidden target."""

from dataclasses import replace

import numpy as np

from unfold.evaluation.measures import CLOSE, POOR
from unfold.evaluation.named_methods import classical
from unfold.evaluation.plots import GAP, LEAST_GAP, SUM_RATE, gap
from unfold.evaluation.sensing import DETECTION, SYMBOLS, beampatterns, detection
from unfold.evaluation.statistics import Estimate, curve, mean, share
from unfold.io.charts import Chart
from unfold.nn.variants import untrained
from unfold.studies.context import FigureContext, Study, rate_curves, smallest, verdict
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


def sensing(context: FigureContext) -> Study:
    """The beampatterns in a crowded scene, and detection against the radar floor."""
    s = context.settings
    scene, floors = context.named[s.crowded_scenario], s.grids["Gamma_r_dB"]
    first = scene.draw(1, s.seed)
    shown = [(x, x.solve(first, s.cache)) for x in (context.network, classical("search"))]
    problems, curves = [context.problem(Gamma_r_dB=floor) for floor in floors], []
    for method in ("unfolded", "exact", "no_ris"):
        found = (detection(p, context.solve(method, p), s.false_alarm) for p in problems)
        curves.append(curve(method, floors, map(mean, found), method))
    caption = (
        f"Detection from one sample, with {SYMBOLS}, at a false-alarm rate of {s.false_alarm:g}."
    )
    chart = Chart("detection_against_floor", caption, "Radar floor (dB)", DETECTION, curves)
    return Study([*beampatterns(shown, first, scene, s.seed), chart])


def hidden_target(context: FigureContext) -> Study:
    """Sum rate against the radar floor, for a target that the BS hardly sees."""
    s = context.settings
    scene, floors = context.named[s.hidden_scenario], s.grids["hidden_Gamma_r_dB"]
    problems = [replace(scene, Gamma_r_dB=floor).draw(s.draws, s.seed) for floor in floors]
    rates = context.rates(("unfolded", "search", "random_ris", "no_ris"), problems)
    caption = "Sum rate against a hidden target's floor. Infeasible designs count as 0."
    curves, wins = rate_curves(floors, rates), rates["unfolded"] - rates["no_ris"]
    claim = "Ours: for a hidden target, RIS beats no RIS at every floor"
    return Study(
        [Chart("rate_against_hidden_floor", caption, "Radar floor (dB)", SUM_RATE, curves)],
        [[claim, verdict(wins), f"by {smallest(wins)} at the least"]],
    )
