"""The gain from training: the rate against that of the initial weights, at equal work."""

import copy
from collections.abc import Callable
from itertools import combinations

import numpy as np

from unfold.nn.kinds import kind_of
from unfold.nn.migrations import Stored
from unfold.nn.network import Network
from unfold.system.solution import Solution

_BRANCHES = (1, 2, 4)
_DEPTHS = sorted({round(2 ** (step / 2)) for step in range(20)})


def rate_and_work(solutions: list[Solution]) -> list[float]:
    """Return the mean sum rate, and the mean work: the layers of all branches of an instance."""
    work = np.concatenate([solution.designs.work for solution in solutions]).mean()
    return [float(np.mean([solution.sum_rate.mean() for solution in solutions])), float(work)]


def rate_work_points(
    network: Network, solve: Callable[[Network], list[Solution]]
) -> list[list[float]]:
    """Return [rate, work] of a network as it is, and then with fewer branches and layers.

    A network without a stopping rule always does the same work, so it needs only the first.
    """
    points = [rate_and_work(solve(network))]
    if not kind_of(network).settles:
        return points
    widest, cut = network.branches, copy.deepcopy(network)
    for branches in [*(x for x in _BRANCHES if x < widest), widest]:
        for depth in (x for x in _DEPTHS if x < network.depth):
            cut.architecture.branches, cut.architecture.most_layers = branches, depth
            points.append(rate_and_work(solutions := solve(cut)))
            if np.mean([solution.converged.mean() for solution in solutions]) > 0.9:
                break
    return points


def rate_at(points: list[list[float]], work: float) -> float:
    """Return the best rate that the [rate, work] points reach with at most this work.

    Two points can each take a share of the instances, so the line between them counts too. Below
    the least work of any point, the rate is that at the least work.
    """
    work = max(work, min(cost for _, cost in points))
    pairs = combinations(sorted(points, key=lambda point: point[1]), 2)
    mixed = [np.interp(work, (a[1], b[1]), (a[0], b[0])) for a, b in pairs if a[1] < work < b[1]]
    return float(max([*mixed, *(rate for rate, cost in points if cost <= work)]))


def summary(trained_with: Stored) -> str | None:
    """Return one line on a stored model's gain from training, if its run measured that."""
    scores = trained_with["validation"]
    if "val/objective" in scores:
        first = f" from {trained_with['before']:.5g}" if "before" in trained_with else ""
        return (
            f"training took the mean objective{first} to {scores['val/objective']:.5g} on "
            f"validation, where {100 * scores['val/feasible']:.0f}% of the designs are feasible"
        )
    if "val/before_at_equal_work" not in scores:
        return None
    rate, before = scores["val/sum_rate"], scores["val/before_at_equal_work"]
    gain = f"{100 * (rate / before - 1):+.1f}%" if before else "no measurable share of"
    line = (
        f"training bought {gain} rate at equal work: {rate:.2f} against {before:.2f} bit/s/Hz "
        "on validation"
    )
    if "val/work" not in scores:
        return line
    uncut, work = trained_with["before"]
    return (
        f"{line}, with {scores['val/work']:.0f} layers on all branches; without that limit, the "
        f"initial weights reach {uncut:.2f} with {work:.0f}"
    )
