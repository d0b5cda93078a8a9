"""Studies of sensing: beampatterns, detection, and a target that is seen through the RIS."""

from dataclasses import replace

from unfold.evaluation.named_methods import classical
from unfold.evaluation.plots import SUM_RATE
from unfold.evaluation.sensing import DETECTION, SYMBOLS, beampatterns, detection
from unfold.evaluation.statistics import curve, mean
from unfold.io.charts import Chart
from unfold.studies.context import FigureContext, Study, rate_curves, smallest, verdict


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
