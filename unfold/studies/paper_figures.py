"""The paper's figures, and a check of the claims that it makes about them."""

import numpy as np

from unfold.data.drawing import Fading
from unfold.evaluation.plots import SUM_RATE
from unfold.evaluation.statistics import curve, mean
from unfold.io.charts import Chart, Curve
from unfold.methods import solver
from unfold.nn.variants import designs_by_layer
from unfold.runtime.progress import progress
from unfold.solvers.exact.algorithm2 import History
from unfold.studies.context import FigureContext, Study, rate_curves, smallest, verdict
from unfold.system.problem import SLOW_CHUNK, chunk_rows
from unfold.system.solution import Solution

_METHODS = ("unfolded", "exact", "random_ris", "no_ris")
_CLAIMED_RESIDUAL, _CLAIMED_PDD_STEPS, _CLAIMED_ITERATIONS = 1e-6, 20, 10
_SHOWN_ITERATIONS = 50


def layout(context: FigureContext) -> Study:
    """The scene from above, with the users of the first draw."""
    s = context.settings.scenario
    first = Fading(s, [0], context.settings.seed, "test")
    places = {"BS": s.bs_position, "RIS": s.ris_position, "target": s.target_position}
    curves = [
        Curve(f"{name}, {z:g} m high", [y], [x], style=style, line="none")
        for style, (name, (x, y, z)) in enumerate(places.items())
    ]
    groups = {"users": first.users[0], "scatterers": first.reflectors[0, 1:]}
    for style, (name, points) in enumerate(groups.items(), len(places)):
        curves += [Curve(name, points[:, 1], points[:, 0], style=style, line="none")][: len(points)]
    if s.user_places is None:
        rim = [[1, turn] for turn in np.linspace(0, 1, 41)]
        corners = [[0, 0, 0], [0, 1, 0], [1, 1, 0], [1, 0, 0]]
        outline: list = rim if s.user_box is None else corners
        edge = s.user_positions(np.array([*outline, outline[0]]))
        curves.append(Curve("users' area", edge[:, 1], edge[:, 0], style="guide"))
    axes = {"aspect": "equal", "adjustable": "datalim"}
    return Study([Chart("layout", "The scene from above.", "y (m)", "x (m)", curves, axes)])


def _padded(rows: list[np.ndarray], length: int) -> np.ndarray:
    """Stack runs of unequal length; one that has stopped keeps its last value."""
    return np.array([row[np.minimum(np.arange(length), len(row) - 1)] for row in rows])


def convergence(context: FigureContext) -> Study:
    """Algorithm 1 in the first outer iteration, and Algorithm 2 beside the network."""
    sizes, draws = context.settings.grids["convergence_M"], context.settings.draws
    solve = solver("exact", threads=context.settings.cache.threads)
    runs: dict[int, list[History]] = {}
    curves = []
    for style, M in enumerate(sizes):
        problem, runs[M] = context.problem(M=M), []
        with progress(f"exact, M = {M}", draws) as bar:
            for rows in chunk_rows(draws, M, SLOW_CHUNK):
                runs[M] += solve(problem[rows]).history
                bar.update(len(rows))
        rates = [h.sum_rates if len(h.sum_rates) else np.zeros(1) for h in runs[M]]
        steps = _padded(rates, _SHOWN_ITERATIONS + 1).T
        depths = range(_SHOWN_ITERATIONS + 1)
        cuts: list[Solution] = designs_by_layer(context.model, problem, depths)
        layers = [mean(cut.sum_rate) for cut in cuts]
        curves += [
            curve(f"exact, M = {M}", range(len(steps)), map(mean, steps), style),
            curve(f"unfolded, M = {M}", range(len(layers)), layers, style, "--"),
        ]
    caption = "Algorithm 2 per outer iteration, and the network per layer."
    by_method = curves[::2] + curves[1::2]
    outer = Chart("convergence", caption, "Iteration or layer", SUM_RATE, by_method)
    started = {M: [h for h in runs[M] if h.pdd_residuals and h.pdd_residuals[0].size] for M in runs}
    started = {M: histories for M, histories in started.items() if histories}
    if not started:
        return Study([outer])
    every = [history for histories in started.values() for history in histories]
    return Study([*_pdd_charts(started), outer], _convergence_findings(every))


def _pdd_charts(runs: dict[int, list[History]]) -> list[Chart]:
    """Return the two residuals of penalty dual decomposition (PDD), with a curve for each M."""
    charts = []
    for column, (name, ylabel) in enumerate((("gap", "‖φ − ψ‖"), ("change", "‖change in φ‖"))):
        curves = []
        for style, (M, histories) in enumerate(runs.items()):
            rows = [history.pdd_residuals[0][:, column] for history in histories]
            length = int(np.median([len(row) for row in rows]))
            low, middle, high = np.quantile(_padded(rows, length), [0.25, 0.5, 0.75], axis=0)
            curves.append(Curve(f"M = {M}", range(1, length + 1), middle, low, high, style))
        caption = "Algorithm 1 in the first outer iteration: median and quartiles over the draws."
        ylabel += " (dimensionless)"
        charts.append(
            Chart(f"pdd_{name}", caption, "PDD iteration", ylabel, curves, {"yscale": "log"})
        )
    return charts


def _convergence_findings(runs: list[History]) -> list[list[str]]:
    calls = [call for history in runs for call in history.pdd_residuals if len(call)]
    quick = np.mean([(c[:_CLAIMED_PDD_STEPS].max(1) < _CLAIMED_RESIDUAL).any() for c in calls])
    closed = [len(call) for call in calls if call[-1, 0] <= _CLAIMED_RESIDUAL]
    drops = sum(int((np.diff(h.sum_rates) < -1e-9).sum()) for h in runs)
    rates = _padded([history.sum_rates for history in runs], 501).mean(0)
    early = rates[_CLAIMED_ITERATIONS]
    return [
        [
            "PDD residuals fall below 1e-6 within 20 iterations",
            "holds" if quick > 0.9 else "does not hold",
            f"{quick:.0%} of {len(calls)} PDD runs do. The gap |phi - psi| gets there in "
            f"{len(closed) / len(calls):.0%}, after a median of {np.median(closed or 0):.0f} "
            "iterations. This rests on the first rho and the inner tolerances, which the paper "
            "omits",
        ],
        [
            "The sum rate rises monotonically",
            "does not hold" if drops else "holds",
            f"{drops} of {sum(len(h.pdd_residuals) for h in runs)} iterations lower it; "
            "our Algorithm 2 discards a block update that would",
        ],
        [
            "It converges within about 10 iterations",
            "holds" if early > 0.99 * rates[-1] else "does not hold",
            f"10 iterations reach {early / rates[50]:.1%} of the rate after 50, and "
            f"{early / rates[-1]:.1%} of the final rate. The median run stops after "
            f"{np.median([len(h.pdd_residuals) for h in runs]):.0f}. This rests on the users' "
            "power, which the paper omits",
        ],
    ]


def surface_size(context: FigureContext) -> Study:
    """Sum rate against M, with and without the radar."""
    sizes = context.settings.grids["M"]
    sensing = context.rates(_METHODS, [context.problem(M=M) for M in sizes])
    plain = context.rates(_METHODS, [context.problem(M=M, Gamma_r_dB=None) for M in sizes])
    curves = rate_curves(sizes, sensing, ", ISAC") + rate_curves(sizes, plain, ", com. only", "--")
    caption = "Sum rate against the size of the RIS, with and without the radar floor."
    rises = np.diff(sensing["exact"], axis=0)
    wins = np.concatenate([r["exact"] - r[m] for r in (sensing, plain) for m in _METHODS[2:]])
    costs = plain["exact"] - sensing["exact"]
    ends = f"{sensing['exact'][0].mean():.2f} to {sensing['exact'][-1].mean():.2f} bit/s/Hz"
    findings = [
        ["The rate rises with M", verdict(rises), f"{ends} from M = {sizes[0]} to {sizes[-1]}"],
        ["RIS beats random RIS and no RIS", verdict(wins), f"by {smallest(wins)} at the least"],
        ["Communication only beats ISAC", verdict(costs), f"by {smallest(costs)} at the least"],
    ]
    return Study([Chart("rate_against_M", caption, "RIS elements M", SUM_RATE, curves)], findings)


def self_interference(context: FigureContext) -> Study:
    """Sum rate against the level of the self-interference (SI)."""
    levels = context.settings.grids["si_dB"]
    problems = [context.problem(si_dB=level) for level in levels]
    rates = context.rates(("unfolded", "exact", "no_ris"), problems)
    caption = "Sum rate against the self-interference, with and without the RIS."
    chart = Chart("rate_against_si", caption, "SI gain (dB)", SUM_RATE, rate_curves(levels, rates))
    falls = np.array([rates[m][0] - rates[m][-1] for m in ("exact", "no_ris")])
    wins = rates["exact"] - rates["no_ris"]
    findings = [
        [
            "The rate falls as the SI grows",
            verdict(falls),
            f"from {levels[0]:g} to {levels[-1]:g} dB, by {mean(falls[0]).text()} bit/s/Hz with "
            f"the RIS and {mean(falls[1]).text()} without",
        ],
        ["RIS beats no RIS at every SI level", verdict(wins), f"by {smallest(wins)} at the least"],
    ]
    return Study([chart], findings)
