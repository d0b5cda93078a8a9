"""The benchmark's rows on the downlink: against the uplink, and its growth."""

from collections.abc import Iterator
from dataclasses import replace

from unfold.data.scenario import Scenario
from unfold.evaluation.timing import duration_text, median_instance_times, ratio_text
from unfold.methods import solver
from unfold.system.downlink import Downlink

_LARGE_DRAWS = 16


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


def _growth(scenario: Scenario, draws: int, seconds: float) -> Iterator[list[str]]:
    """Time the downlink with ten times as many elements, users or antennas."""
    solve = solver(threads=1)
    sizes = [{x: 10 * getattr(scenario, x)} for x in ("M", "K", "Nt")]
    problems = [replace(scenario, **change).draw(draws) for change in ({}, *sizes)]
    times = median_instance_times([(solve, problem, draws) for problem in problems], seconds)
    layers = [solve(problem).designs.work.mean() for problem in problems]
    for change, taken, work in zip(sizes, times[1:], layers[1:], strict=True):
        ((name, size),), growth = change.items(), taken / times[0]
        ratios = f"{ratio_text(growth)} the time, {ratio_text(growth * layers[0] / work)} per layer"
        yield [f"`unfolded`, a downlink with {name} = {size}", duration_text(taken), ratios]


def downlink_rows(draws: int, seconds: float) -> Iterator[list[str]]:
    """Yield the rows, on the paper's scene as a downlink."""
    scenario = Scenario(link="downlink")
    yield from _against_uplinks(scenario.draw(draws), seconds)
    yield from _growth(scenario, min(draws, _LARGE_DRAWS), seconds)
