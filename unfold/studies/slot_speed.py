"""The time of one slot, from new NumPy arrays to a design."""

import functools
from collections.abc import Callable, Iterator

import numpy as np

from unfold.data.scenario import Scenario
from unfold.evaluation.timing import duration_text, in_turns, ratio_text
from unfold.methods import solver
from unfold.system.downlink import Downlink
from unfold.system.instances import Instances
from unfold.system.problem import Problem

_DIRECT = ("h_BU", "h_T", "h_R", "H_s")
_HOPS, _CASCADES = ("G_t", "G_r", "h_RU", *_DIRECT), ("cascade", "cascade_SI", *_DIRECT)
_LIMITS = ("P_BS", "P_U", "noise_power", "Gamma_r")
Way = tuple[Callable[..., Instances], tuple[str, ...]]  # a builder, and what it is given


def _rows(
    title: str, problem: Instances, ways: dict[str, Way], seconds: float
) -> Iterator[list[str]]:
    solve, slots = solver(threads=1), [problem[i] for i in range(len(problem))]

    def slot(build: Callable[..., Instances], arrays: dict[str, np.ndarray]) -> None:
        solve(build(**arrays))

    jobs: list[list[Callable[[], object]]] = [[functools.partial(solve, x) for x in slots]]
    for build, names in ways.values():
        given = ({name: np.array(getattr(x, name)[0]) for name in names} for x in slots)
        jobs.append([functools.partial(slot, build, arrays) for arrays in given])
    for job in jobs:
        job[0]()
    times = in_turns(jobs, seconds)
    for name, taken in zip(("prepared", *ways), times, strict=True):
        result = f"{duration_text(np.median(taken))}, p99 {duration_text(np.quantile(taken, 0.99))}"
        ratio = ratio_text(np.median(taken) / np.median(times[0]))
        yield [f"{title}, {name}", result, f"{ratio} a prepared one"]


def slot_rows(draws: int, seconds: float) -> Iterator[list[str]]:
    """Yield the median and the 99th percentile of each way to bring a slot's channels."""
    uplink, downlink = Scenario().draw(draws), Scenario(link="downlink").draw(draws)
    ways: dict[str, Way] = {
        "`Problem(...)`": (Problem, (*_HOPS, *_LIMITS)),
        "`replace`": (uplink[0].replace, _HOPS),
        "from a cascade": (Problem, (*_CASCADES, *_LIMITS)),
    }
    yield from _rows("a slot", uplink, ways, seconds)
    ways = {"`Downlink(...)`": (Downlink, ("H_d", "H_r", "G", "P_BS", "noise_power"))}
    yield from _rows("a downlink's slot", downlink, ways, seconds)
