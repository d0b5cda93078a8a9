"""The charts of an evaluation, and the rule for which of them a report shows."""

import itertools
from collections import defaultdict
from collections.abc import Callable, Iterable
from dataclasses import replace

import numpy as np
from scipy.spatial import KDTree

from unfold.evaluation.results import Measure, Result
from unfold.evaluation.statistics import Estimate, curve, mean
from unfold.io.charts import Chart, Curve
from unfold.nn.variants import depth_of, designs_by_layer
from unfold.system.protocols import AnyProblem, AnySolution, Solved

SUM_RATE, GAP = "Sum rate (bit/s/Hz)", "Gap to the best rate (%)"
TIME, PROBABILITY = "Time per instance, one thread (ms)", "Cumulative probability"
LEAST_GAP = 0.003  # percent; a log axis cannot show 0
SHOWN_LAYERS, _MOST_LINEAR = 64, 16  # with more layers than the second, the axis is logarithmic
_DEPTHS = (*range(9), 10, 12, 16, 20, 24, 32, 40, 48)  # at which a chart cuts the networks
# Curves differ if this share of one's points is further from the other than this share of the axes.
_SHARE_APART, _VISIBLE = 0.1, 0.02
_SCALES: dict[str, np.ufunc] = {"linear": np.positive, "log": np.log, "symlog": np.arcsinh}
_LEVEL_LINES = ("--", ":", "-.")
_UNITS = [("_dBm", "dBm"), ("_dB", "dB"), ("_position", "m"), ("radius", "m"), ("height", "m")]
_UNITS += [("min_rate", "bit/s/Hz"), *((x, "W") for x in ("P_BS", "P_U", "P_total", "_power"))]


def for_log_axis(gaps: Iterable[float | None]) -> Estimate:
    """Return a gap in percent and the ends of its interval, none of them below `LEAST_GAP`."""
    return Estimate._make(x if x is None else max(x, LEAST_GAP) for x in gaps)


def gap(ours: np.ndarray, best: np.ndarray) -> Estimate:
    """Return 100 · mean(best − ours) / mean(best) with its paired interval, fit for a log axis."""
    return for_log_axis(mean(100 * (best - ours) / (best.mean() or 1)))


def tells_apart(chart: Chart) -> bool:
    """Return whether any two of a chart's curves lie visibly apart. A single curve is shown too."""
    curves = [x for x in chart.curves if x.style != "guide" and x.line != "none"]
    if len(curves) < 2:
        return True

    def on_page(axis: str) -> list[np.ndarray]:
        """Return each curve's coordinates, from 0 to 1 across the axis."""
        scaled = _SCALES[chart.axes.get(f"{axis}scale", "linear")]
        values = [scaled(getattr(x, axis)) for x in curves]
        limits = chart.axes.get(f"{axis}lim")
        ends = scaled(limits) if limits else np.concatenate(values)
        return [((x - ends.min()) / (np.ptp(ends) or 1)).clip(0, 1) for x in values]

    points = [np.column_stack(pair) for pair in zip(on_page("x"), on_page("y"), strict=True)]
    lines = [KDTree([*np.linspace(x[:-1], x[1:]).reshape(-1, 2), x[0]]) for x in points]
    return any(
        np.mean(line.query(own)[0] > _VISIBLE) > _SHARE_APART
        for own, line in itertools.product(points, lines)
    )


def against_time(measure: Measure) -> list[Chart]:
    """Return the quality at each budget, and the gap to the best design of each instance."""
    families, best = defaultdict(list), measure.best()
    for result in measure.results:
        families[result.method.family or result.method.label].append(result)

    def curves(estimate: Callable[[np.ndarray], Estimate]) -> list[Curve]:
        drawn = []
        for family, members in families.items():
            first, by_time = members[0].method, sorted(members, key=lambda result: result.seconds)
            times = [1e3 * result.seconds for result in by_time]
            points = [estimate(measure.samples(result.solution)) for result in by_time]
            drawn.append(curve(family, times, points, first.style, first.line))
        return drawn

    log = {"xscale": "log"}
    caption = (
        "A curve is one method at several budgets. An untrained network's lead over the classical "
        "methods is due to its layer and its code, and a trained one's further lead to learning."
    )
    gap_caption = (
        "The gap to the best design that any method found for each instance, with paired "
        f"intervals. Gaps below {LEAST_GAP}% are drawn there."
    )
    gaps, ylabel = curves(lambda samples: gap(samples, best)), "Gap to the best design (%)"
    return [
        Chart(f"{measure.name}_against_time", caption, TIME, measure.axis, curves(mean), log),
        Chart("gap_against_time", gap_caption, TIME, ylabel, gaps, log | {"yscale": "log"}),
    ]


def against_layers(
    measure: Measure, truth: AnyProblem, networks: list[Result], device: str
) -> list[Chart]:
    """Return one figure's networks by layer, beside the cut algorithms and the others' levels."""
    best, curves, cuts = measure.best(), [], defaultdict(list)
    figure = networks[0].method.figure

    def paired(solution: AnySolution) -> Estimate:
        """Return the mean, with the interval of its difference from the best."""
        return mean(measure.samples(solution) - best + best.mean())

    for result in networks:
        method = result.method
        if method.model and (most := depth_of(method.model)):
            deepest = min(most, SHOWN_LAYERS, int(result.solution.iterations.max()))
            depths = [*(x for x in _DEPTHS if x < deepest), deepest]
            designs = designs_by_layer(method.model, measure.for_layers, depths, device)
            curves.append(method.curve(depths, map(paired, designs)))
    if not curves:
        return []
    drawn, depth = {x.label for x in curves}, max(x.x[-1] for x in curves)
    for result in measure.results:
        if 0 < result.method.cut_at <= depth:
            cuts[result.method.family].append(result)
    for family, members in cuts.items():
        places, points = [x.method.cut_at for x in members], [paired(x.solution) for x in members]
        curves.append(curve(f"{family}, cut", places, points, members[0].method.style))
    lines = itertools.cycle(_LEVEL_LINES)
    for result in measure.shown:
        method, row = result.method, result.method.row(truth)
        is_other = method.figure in (None, figure) and method.label not in drawn
        if is_other and method.whole and (row is None or row.level):
            label = f"{method.label}, converged" if method.label in cuts else method.label
            level = curve(label, [0, depth], [paired(result.solution)] * 2, method.style)
            curves.append(replace(level, line=next(lines), marked=False))
    caption = (
        "Each network cut after a layer, an algorithm cut after as many iterations, and other "
        "methods as levels. Intervals are paired with the best design of each instance."
    )
    name = f"{measure.name}_against_layers{f'_{figure + 1}' if figure else ''}"
    ticks = [0, *(2**n for n in range(int(depth).bit_length()))]
    stretched = {"xscale": "symlog", "xticks": ticks, "xticklabels": list(map(str, ticks))}
    axes = stretched if depth > _MOST_LINEAR else {}
    return [Chart(name, caption, "Layers or iterations", measure.axis, curves, axes)]


def cdf(
    name: str,
    caption: str,
    xlabel: str,
    results: list[Result[Solved]],
    samples: Callable[[Solved], np.ndarray],
    margin: float = 0.0,
) -> Chart:
    """Return each method's distribution. A `margin` keeps the axis from magnifying rounding."""
    curves, levels = [], np.linspace(0, 1, 201)
    for result in results:
        method = result.method
        x = np.quantile(samples(result.solution), levels, method="inverted_cdf")
        curves.append(Curve(method.label, x, levels, style=method.style, line=method.line))
    low, high = min(x.x[0] for x in curves), max(x.x[-1] for x in curves)
    margin = max(margin, (high - low) / 20)
    axes = {"xlim": (low - margin, high + margin)} if margin else {}
    return Chart(f"{name}_cdf", caption, xlabel, PROBABILITY, curves, axes)


def sweep_chart(key: str, values: list, points: list[Measure]) -> Chart:
    """Return each method's mean against a setting. `points` has the results at each value."""
    numeric = all(isinstance(value, int | float) for value in values)
    series, ylabel = defaultdict(list), points[0].label
    for x, measure in zip(values if numeric else range(len(values)), points, strict=True):
        for result in measure.shown:
            if (estimate := measure.mean(result.solution)) is not None:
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
