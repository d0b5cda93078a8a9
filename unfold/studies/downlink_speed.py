"""The benchmark's rows on the downlink: against the uplink, against WMMSE, and its growth."""

from collections.abc import Iterator
from dataclasses import replace
from typing import Any

from unfold.data.scenario import Scenario
from unfold.evaluation.timing import duration_text, median_instance_times, per_instance, ratio_text
from unfold.methods import solver
from unfold.system.downlink import Downlink

_SAME_RATE = 0.999  # this share counts as equal: the last 0.1% can take WMMSE 100 times as long
_WMMSE_BUDGETS: list[Any] = [{"starts": 1, "iterations": n} for n in (1, 10, 100, 1000, 20000)]
_WMMSE_BUDGETS.append({})  # its defaults
_LOW_BUDGET_dBm, _LARGE_DRAWS = 10.0, 16


def _against_uplinks(problem: Downlink, seconds: float) -> Iterator[list[str]]:
    """Time the downlink beside its own dual, and beside the paper's uplink of the same sizes."""
    solve, n = solver(threads=1), len(problem)
    problems = problem, problem.uplink, Scenario().draw(n)
    for manner, size in (("in a batch", n), ("one per call", 1)):
        ours, dual, paper = median_instance_times([(solve, x, size) for x in problems], seconds)
        ratios = (
            f"{ratio_text(ours / paper)} the paper's uplink, {ratio_text(ours / dual)} its dual"
        )
        yield [f"`unfolded`, a downlink, {manner}", duration_text(ours), ratios]


def _against_wmmse(problem: Downlink, label: str, seconds: float) -> Iterator[list[str]]:
    """Time WMMSE at the least budget that reaches the network's mean rate, or else its own best."""
    ours, rivals = solver(threads=1), [solver("wmmse", threads=1, **x) for x in _WMMSE_BUDGETS]
    goal, rates = ours(problem).sum_rate.mean(), [x(problem).sum_rate.mean() for x in rivals]
    least = next(i for i, rate in enumerate(rates) if rate >= _SAME_RATE * min(goal, max(rates)))
    options, rival, rate = _WMMSE_BUDGETS[least], rivals[least], rates[least]
    own, theirs = per_instance([ours, rival], problem, seconds)
    budget = ", ".join(f"{name}={value}" for name, value in options.items()) or "its defaults"
    closest = f"; at best {max(rates):.3f}, which is short" * bool(max(rates) < goal)
    yield [f"`unfolded`, {label}", f"{duration_text(own)}, {goal:.3f} bit/s/Hz", ""]
    yield [
        f"`wmmse`, {label}, {budget}",
        f"{duration_text(theirs)}, {rate:.3f} bit/s/Hz{closest}",
        f"`unfolded` is {ratio_text(theirs / own)} as fast",
    ]


def _growth(scenario: Scenario, draws: int, seconds: float) -> Iterator[list[str]]:
    """Time the downlink with ten times as many elements, users or antennas."""
    solve = solver(threads=1)
    sizes: list[dict[str, Any]] = [{x: 10 * getattr(scenario, x)} for x in ("M", "K", "Nt")]
    problems = [replace(scenario, **change).draw(draws) for change in ({}, *sizes)]
    times = median_instance_times([(solve, problem, draws) for problem in problems], seconds)
    layers = [solve(problem).designs.work.mean() for problem in problems]
    for change, taken, work in zip(sizes, times[1:], layers[1:], strict=True):
        ((name, size),), growth = change.items(), taken / times[0]
        ratios = f"{ratio_text(growth)} the time, {ratio_text(growth * layers[0] / work)} per layer"
        yield [f"`unfolded`, a downlink with {name} = {size}", duration_text(taken), ratios]


def downlink_rows(draws: int, seconds: float) -> Iterator[list[str]]:
    """Yield the rows, on the paper's scene as a downlink. WMMSE is at its fastest at a low SNR."""
    scenario = Scenario(link="downlink")
    problem = scenario.draw(draws)
    yield from _against_uplinks(problem, seconds)
    for budget in (scenario.P_BS_dBm, _LOW_BUDGET_dBm):
        yield from _against_wmmse(problem.replace(P_BS_dBm=budget), f"{budget:g} dBm", seconds)
    yield from _growth(scenario, min(draws, _LARGE_DRAWS), seconds)
