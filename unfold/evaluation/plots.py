"""The charts of an evaluation."""

from collections import defaultdict
from collections.abc import Callable, Iterable
from dataclasses import replace
from typing import Any

import numpy as np

from unfold.evaluation.comparison import BaseComparison, Result
from unfold.evaluation.statistics import Estimate, curve, mean, proportion
from unfold.io.charts import Chart, Curve
from unfold.io.conversion import to_decibels
from unfold.methods import as_model
from unfold.nn.black_box import BlackBox
from unfold.nn.eager import eager_solver, to_network
from unfold.system.problem import Problem, target_floors
from unfold.system.solution import UNSERVED_RATE
from unfold.training.schedules import SHOWN_LAYERS

SUM_RATE, GAP = BaseComparison.objective_label, "Gap to the best rate (%)"
TIME, PROBABILITY = "Time per instance, one thread (ms)", "Cumulative probability"
LEAST_GAP = 0.003  # percent; a log axis cannot show 0
_UNITS = [("_dBm", "dBm"), ("_dB", "dB"), ("_position", "m"), ("radius", "m"), ("height", "m")]
_UNITS += [("min_rate", "bit/s/Hz"), *((x, "W") for x in ("P_BS", "P_U", "P_total", "_power"))]


def for_log_axis(gaps: Iterable[float | None]) -> Estimate:
    """Return a gap in percent and the ends of its interval, none of them below `LEAST_GAP`."""
    return Estimate._make(x if x is None else max(x, LEAST_GAP) for x in gaps)


def gap(ours: np.ndarray, best: np.ndarray) -> Estimate:
    """Return 100 · mean(best − ours) / mean(best) with its paired interval, fit for a log axis."""
    return for_log_axis(mean(100 * (best - ours) / (best.mean() or 1)))


def rate_against_time(results: list[Result]) -> list[Chart]:
    """Return the rate at each budget, and the gap to the best design of each instance."""
    families = defaultdict(list)
    for result in results:
        families[result.method.family].append(result)
    best = np.max([result.solution.sum_rate for result in results], 0)

    def curves(estimate: Callable[[np.ndarray], Estimate]) -> list[Curve]:
        drawn = []
        for family, members in families.items():
            first, by_time = members[0].method, sorted(members, key=lambda result: result.seconds)
            times = [1e3 * result.seconds for result in by_time]
            points = [estimate(result.solution.sum_rate) for result in by_time]
            drawn.append(curve(family, times, points, first.style, first.line))
        return drawn

    log = {"xscale": "log"}
    caption = (
        "Each classical method and the untrained network at several budgets. The untrained "
        "network's lead over the classical methods is due to the layer's design and its compiled "
        "code; the trained network's lead over the untrained one is due to learning."
    )
    gap_caption = (
        "The gap to the best design that any method found for each instance, with paired "
        f"intervals. Gaps below {LEAST_GAP}% are drawn there."
    )
    gaps = curves(lambda rates: gap(rates, best))
    return [
        Chart("rate_against_time", caption, TIME, SUM_RATE, curves(mean), log),
        Chart("share_against_time", gap_caption, TIME, GAP, gaps, log | {"yscale": "log"}),
    ]


def _by_layer(result: Result, problem: Problem, device: str) -> list[np.ndarray]:
    """Return the rates (n) at the start and after each layer that ran; a black box has none."""
    network = to_network(result.method.model)
    if isinstance(network, BlackBox):
        return []
    depth = min(SHOWN_LAYERS, network.architecture.most_layers, result.solution.iterations.max())
    return [x.sum_rate for x in eager_solver(network, device).by_layer(problem, depth)]


def rate_by_layer(results: list[Result], problem: Problem, device: str) -> list[Chart]:
    """Return the rate of the design that each network would give if cut after a layer."""
    curves = []
    for result in results:
        method = result.method
        is_shown = method.model is not None and not method.trusting
        if is_shown and (rates := _by_layer(result, problem, device)):
            curves.append(method.curve(range(len(rates)), map(mean, rates)))
    caption = "The best rate so far after each layer, with perfect channels; layer 0 is the start."
    return [Chart("rate_by_layer", caption, "Layer", SUM_RATE, curves)] * bool(curves)


def rate_against_layers(results: list[Result], problem: Problem, device: str) -> list[Chart]:
    """Return the first `PddLayer` network against Algorithm 2, with other methods as levels."""
    models = [r for r in results if r.method.model is not None]
    unfolds = (r for r in models if "layer.schedule.tied.rho" in as_model(r.method.model).weights)
    if (first := next(unfolds, None)) is None or problem.csi_nmse.any():
        return []
    labelled, name = {r.method.label: r for r in results}, first.method.label
    best = np.max([r.solution.sum_rate for r in results], 0)

    def paired(rates: np.ndarray) -> Estimate:
        """Return the mean rate, with the interval of its difference from the best."""
        return mean(rates - best + best.mean())

    curves = []
    for label, style, line in (
        (name, "wmmse_pdd", "-"),
        (f"{name}, best constants", "constants", "-."),
        (f"{name}, untrained", "untrained", "--"),
    ):
        if label in labelled:
            rates = _by_layer(labelled[label], problem, device)
            curves.append(curve(label, range(len(rates)), map(paired, rates), style, line))
    depth = int(curves[0].x[-1])
    cuts = {n: r for n in range(depth + 1) if (r := labelled.get(f"exact, {n} its"))}
    if cuts:
        points = [paired(r.solution.sum_rate) for r in cuts.values()]
        curves.append(curve("Algorithm 2, cut", list(cuts), points, "exact"))
    lines = {"search": ":", "exact": "--", "gnn": "-."}
    for result in filter(None, map(labelled.get, lines)):
        method, level = result.method, paired(result.solution.sum_rate)
        label = method.label + ", converged" * (method.label == "exact")
        flat = curve(label, [0, depth], [level] * 2, method.style, lines[method.label])
        curves.append(replace(flat, marked=False))
    caption = (
        "Each network cut after a layer, and the paper's algorithm cut after as many iterations. "
        "The best constants take the same steps in every layer, from the same learned start. "
        "Intervals are paired with the best design of each instance."
    )
    return [Chart("rate_against_layers", caption, "Layers or iterations", SUM_RATE, curves)]


def distributions(results: list[Result], problem: Problem) -> list[Chart]:
    """Return the distributions of sum rate, user rate, radar margin and unserved users."""

    def cdf(name: str, xlabel: str, caption: str, samples: Callable[[Any], np.ndarray]) -> Chart:
        curves, levels = [], np.linspace(0, 1, 201)
        for result in results:
            method = result.method
            x = np.quantile(samples(result.solution), levels, method="inverted_cdf")
            curves.append(Curve(method.label, x, levels, style=method.style, line=method.line))
        return Chart(name, caption, xlabel, PROBABILITY, curves)

    floors, zero = target_floors(problem), "Infeasible designs count as rate 0."
    senses = floors > 0
    charts = [
        cdf("sum_rate_cdf", SUM_RATE, f"Sum rates. {zero}", lambda s: s.sum_rate),
        cdf(
            "user_rate_cdf",
            "User rate (bit/s/Hz)",
            f"Rates of single users. {zero}",
            lambda s: s.rates * s.feasible[:, None],
        ),
    ]
    if senses.any():
        margins = cdf(
            "radar_margin_cdf",
            "Radar SINR above its floor (dB)",
            "Each target's margin. A design that wastes no probing power has one at 0 dB.",
            lambda s: to_decibels((s.designs.echo_sinrs[senses] / floors[senses]).clip(1e-6)),
        )
        all_margins = [x for c in margins.curves for x in c.x]
        margins.axes["xlim"] = (min(all_margins) - 0.5, max(all_margins) + 0.5)
        charts.append(margins)
    counts, curves = range(problem.sizes.K + 1), []
    for result, shift in zip(results, np.linspace(-0.3, 0.3, len(results)), strict=True):
        points = [proportion(result.unserved == k) for k in counts]
        curves.append(replace(result.method.curve(counts, points), beside=shift))
    caption = f"How many users get less than {UNSERVED_RATE} bit/s/Hz."
    return [*charts, Chart("unserved", caption, "Unserved users", "Share of instances", curves)]


def sweep_chart(
    key: str, values: list[Any], points: list[list[Result]], ylabel: str = SUM_RATE
) -> Chart:
    """Return each method's mean against a setting. `points` has the results at each value."""
    numeric = all(isinstance(value, int | float) for value in values)
    series = defaultdict(list)
    for x, results in zip(values if numeric else range(len(values)), points, strict=True):
        for result in results:
            if not result.method.minor and (estimate := result.mean()) is not None:
                series[result.method.label].append((x, estimate, result.method))
    curves = []
    for rows in series.values():
        places, estimates, methods = zip(*sorted(rows, key=lambda row: row[0]), strict=True)
        curves.append(methods[0].curve(places, estimates))
    axes = {} if numeric else {"xticks": range(len(values)), "xticklabels": list(map(str, values))}
    unit = next((f" ({unit})" for ending, unit in _UNITS if key.endswith(ending)), "")
    xlabel = key if key.startswith("data.") else key + unit  # a formulation has its own units
    caption = f"{ylabel} against {key}. A method is drawn where it has a mean."
    return Chart(f"sweep_{key}", caption, xlabel, ylabel, curves, axes)
