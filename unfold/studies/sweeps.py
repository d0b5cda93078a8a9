"""The whole networks against one start of `search`, over the paper's sweeps."""

from collections.abc import Iterator, Mapping

import numpy as np
from scipy.stats import gmean

from unfold.data.scenario import Scenario
from unfold.evaluation import statistics
from unfold.evaluation.timing import duration_text, instance_times, per_instance, ratio_text
from unfold.methods import solver
from unfold.nn.model import COMPILED
from unfold.system.problem import Problem

SWEEPS: Mapping[str, Scenario] = {
    **{f"M = {M}": Scenario(M=M) for M in (25, 200)},
    **{f"SI at {level} dB": Scenario(si_dB=level) for level in (-100, -90, -80)},
    **{f"a floor of {level} dB": Scenario(Gamma_r_dB=level) for level in (10, 17, 22)},
    **{f"K = {K}": Scenario(K=K) for K in (2, 7)},
    **{f"min_rate = {rate}": Scenario(min_rate=rate) for rate in (0.7, 1.5)},
    **{f"{bits}-bit phases": Scenario(phase_bits=bits) for bits in (1, 2, 3)},
}


def _against_one_start(
    title: str, problem: Problem, seconds: float, speeds: dict[str, list[float]]
) -> Iterator[list[str]]:
    """Yield each method's time and share of `search`, and note the networks' speeds."""
    solvers = {"`search`, one start": solver("search", threads=1, starts=1)}
    solvers |= {f"`{name}`": solver(name, threads=1) for name in COMPILED}
    best = solver("search")(problem).sum_rate
    times = per_instance(list(solvers.values()), problem, seconds)
    for number, ((name, solve), taken) in enumerate(zip(solvers.items(), times, strict=True)):
        rates, ratio = solve(problem).sum_rate, ""
        share, worst = statistics.share(rates, best), (rates / best)[best > 0].min(initial=1)
        rate = "n/a" if share is None else f"{share.text(2, 100)}%, worst {worst:.1%}"
        if number:
            speeds.setdefault(name, []).append(times[0] / taken)
            ratio = f"{ratio_text(times[0] / taken)} as fast as one start"
        yield [f"{title}: {name}", f"{duration_text(taken)}, {rate}", ratio]


def sweep_rows(draws: int, seconds: float) -> Iterator[list[str]]:
    """Yield the rows of each of the `SWEEPS`, and then the networks' mean and least speeds."""
    speeds: dict[str, list[float]] = {}
    for title, scenario in SWEEPS.items():
        yield from _against_one_start(title, scenario.draw(draws), seconds, speeds)
    for name, each in speeds.items():
        mean, least = ratio_text(gmean(each)), ratio_text(min(each))
        yield [f"all sweeps: {name}", "", f"{mean} in the geometric mean, {least} at the least"]


def headline_rows(draws: int, seconds: float) -> Iterator[list[str]]:
    """Yield the same for enough draws of the paper's setting to hold its rare slow ones."""
    problem, title = Scenario().draw(draws), f"{draws} draws of the paper's setting"
    yield from _against_one_start(title, problem, seconds, {})
    calls = [(solver(name, threads=1), problem, 1) for name in COMPILED]
    for name, taken in zip(COMPILED, instance_times(calls, seconds), strict=True):
        each = np.median(taken.reshape(-1, draws), 0)  # a pause of the machine is no slow draw
        mean, p99, most = map(duration_text, (each.mean(), np.quantile(each, 0.99), each.max()))
        yield [f"{title}: `{name}`, one per call", f"{mean}, p99 {p99}, at most {most}", ""]
