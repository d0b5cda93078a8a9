"""What the radar floor, minimum rates, few-bit phases and channel errors cost."""

from collections.abc import Callable
from dataclasses import replace

import numpy as np

from unfold.data.observations import estimated
from unfold.evaluation.plots import SUM_RATE
from unfold.evaluation.sensing import in_outage
from unfold.evaluation.statistics import curve, mean, proportion, share
from unfold.io.charts import Chart, Curve
from unfold.io.conversion import FLOORS
from unfold.io.values import from_decibels
from unfold.solvers.search.multistart import Search
from unfold.studies.context import FigureContext, Study, at_most, rate_curves, smallest, verdict
from unfold.system.problem import Problem
from unfold.system.scaling import projected
from unfold.system.solution import Solution

_MARGINS_DB = np.arange(0, 24.1, 1.0)  # tried in turn, before a bisection


def radar_floor(context: FigureContext) -> Study:
    """Sum rate against the radar floor."""
    floors = context.settings.grids["Gamma_r_dB"]
    problems = [context.problem(Gamma_r_dB=floor) for floor in floors]
    curves = rate_curves(floors, context.rates(("unfolded", "search", "exact", "no_ris"), problems))
    caption = "Sum rate against the radar SINR floor."
    return Study([Chart("rate_against_radar_floor", caption, "Radar floor (dB)", SUM_RATE, curves)])


def minimum_rates(context: FigureContext) -> Study:
    """Sum rate and feasibility against the rate that each user must get."""
    floors, xlabel = context.settings.grids["min_rate"], "Minimum rate per user (bit/s/Hz)"
    problems = [context.problem(min_rate=floor) for floor in floors]
    rates, feasible = [], []
    for method in ("unfolded", "search"):
        solutions = [context.solve(method, problem) for problem in problems]
        rates.append(curve(method, floors, (mean(s.sum_rate) for s in solutions), method))
        feasible.append(curve(method, floors, (proportion(s.feasible) for s in solutions), method))
    caption = "Sum rate against the users' minimum rate. Infeasible designs count as 0."
    charts = [
        Chart("rate_against_min_rate", caption, xlabel, SUM_RATE, rates),
        Chart("feasible_against_min_rate", "Feasible designs.", xlabel, "Share of draws", feasible),
    ]
    return Study(charts)


def rounded_and_refitted(problem: Problem, continuous: Solution, threads: int | None) -> Solution:
    """Round the phases to the problem's alphabet, and let `search` optimise everything else."""
    pairs = zip(continuous.phi, problem.phase_bits, strict=True)
    phases = np.array([projected(phi, bits) for phi, bits in pairs])
    return Search(threads=threads).fit(problem, phases)


def few_bits(context: FigureContext) -> Study:
    """Sum rate against the phase resolution."""
    bits, threads = context.settings.grids["phase_bits"], context.settings.cache.threads
    problems = [context.problem(phase_bits=b) for b in bits]
    rates = context.rates(("unfolded", "search", "exact"), problems)
    continuous = context.solve("unfolded", context.problem())
    layers_alone = replace(context.network, options={"refine_phases": False})
    own = np.array([layers_alone.solve(p, context.settings.cache).sum_rate for p in problems])
    rounded = np.array([rounded_and_refitted(p, continuous, threads).sum_rate for p in problems])
    limit = [continuous.sum_rate.mean()] * len(bits)
    curves = [
        *rate_curves(bits, rates),
        curve("unfolded, layers alone", bits, map(mean, own), "unfolded", ":"),
        curve("unfolded, rounded after", bits, map(mean, rounded), "unfolded", "--"),
        Curve("unfolded, continuous", bits, limit, style="guide"),
    ]
    gains = rates["unfolded"] - rounded
    kept = [share(row, continuous.sum_rate) for row in rates["unfolded"]]
    finding = [
        "Ours: designing for the alphabet beats rounding afterwards",
        verdict(gains),
        f"by {smallest(gains)} at the least, and the layers alone by {smallest(own - rounded)}. "
        "It keeps "
        + ", ".join(f"{x.value:.1%} at {b} bit" for b, x in zip(bits, kept, strict=True) if x),
    ]
    caption = "Sum rate against the bits per phase."
    return Study([Chart("rate_against_bits", caption, "Phase bits", SUM_RATE, curves)], [finding])


def best_fixed_margin(
    solve: Callable[[Problem], Solution], truth: Problem, seen: Problem, outage: float
) -> Solution | None:
    """Return the designs at the least fixed margin on the floor whose outage is at most `outage`.

    The margin is tuned to 0.0001 dB on the very draws that score it, which favours this baseline.
    """

    def attempt(margin_dB: float) -> Solution | None:
        floors = {name: getattr(seen, name) * from_decibels(margin_dB) for name in FLOORS}
        raised = seen.replace(csi_nmse=0, **floors)
        scored = truth.rescored(solve(raised))
        return scored if in_outage(truth, scored).mean() <= outage else None

    for margin in _MARGINS_DB:
        if best := attempt(margin):
            for step in 0.5 ** np.arange(1, 14):
                if lower := attempt(margin - step):
                    best, margin = lower, margin - step
            return best
    return None


def uplink_rate(truth: Problem, scored: Solution) -> np.ndarray:
    """Return the sum rate whether or not the radar is in outage, shape (n).

    Methods of equal outage are compared by this, since which draws they miss is a matter of chance.
    """
    return (truth.weights * scored.rates).sum(1)


def channel_errors(context: FigureContext) -> Study:
    """Rate and radar outage on the true channels, against the estimation error."""
    s = context.settings
    solve = context.network.build(s.cache.threads)
    labels = {"unfolded": "-", "best fixed margin": "--", "ignoring the error": ":"}
    points: dict[str, list] = {label: [] for label in labels}
    gains = {}
    for level in s.grids["csi_nmse_dB"]:
        truth = context.problem(s.outage_draws, csi_nmse=float(from_decibels(level)))
        seen = estimated(truth, s.seed)
        robust = truth.rescored(solve(seen))
        fixed = best_fixed_margin(solve, truth, seen, in_outage(truth, robust).mean())
        ignoring = truth.rescored(solve(seen.replace(csi_nmse=0)))
        for label, scored in zip(labels, (robust, fixed, ignoring), strict=True):
            if scored:
                missed = proportion(in_outage(truth, scored))
                points[label].append((level, mean(scored.sum_rate), missed))
        if fixed:
            gains[level] = uplink_rate(truth, robust) - uplink_rate(truth, fixed)
    rates, outages = [], []
    for number, (label, line) in enumerate(labels.items()):
        if points[label]:
            x, rate, outage = zip(*points[label], strict=True)
            rates.append(curve(label, x, rate, number or "unfolded", line))
            outages.append(curve(label, x, outage, number or "unfolded", line))
    levels, _, measured = zip(*points["unfolded"], strict=True)
    outages.append(Curve("target", levels, [s.outage] * len(levels), style="guide"))
    text = ", ".join(
        f"{x.value:.2%} ({100 * x.low:.2f} to {100 * x.high:.2f}) at {at:g} dB"
        for at, x in zip(levels, measured, strict=True)
    )
    claim = f"Ours: the radar's outage is at most {100 * s.outage:g}%"
    findings = [[claim, at_most(measured, s.outage), text]]
    if gains:
        text = ", ".join(
            f"{mean(gain).text(4)} bit/s/Hz at {at:g} dB" for at, gain in gains.items()
        )
        claim = "Ours: at equal outage it beats the best fixed margin"
        findings.append([claim, verdict(np.array([*gains.values()])), f"by {text}"])
    xlabel, caption = "Channel estimation error (dB)", "On the true channels; an outage is rate 0."
    log_y = {"yscale": "log"}
    charts = [
        Chart("rate_against_csi", caption, xlabel, SUM_RATE, rates),
        Chart("outage_against_csi", "Radar outage.", xlabel, "Outage probability", outages, log_y),
    ]
    return Study(charts, findings)
