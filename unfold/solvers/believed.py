"""Designs for channels that are known only by their distribution."""

from collections.abc import Callable
from typing import Protocol

import numpy as np

from unfold.io.schema import MAX_MIN_RATE
from unfold.solvers.sampled import Sampled
from unfold.system.check import Designs
from unfold.system.downlink import Downlink
from unfold.system.estimates import Outages, stream_floors
from unfold.system.problem import Problem, user_budgets
from unfold.system.samples import MANY, sample_count
from unfold.system.solution import UNSERVED_RATE, BaseSolution, Solver

_FOR_REPORT = 128  # the most samples, and else half as many as for the fit
_FIRST, _TIGHTENED, _SUREST = range(3)  # the rounds
_ON_FLOOR = 0.9  # the shortfall from which a user's floor binds
_NOTABLE = 10.0  # errors of this power over the noise are worth more rounds
_ROOM, _MOST_RAISED = 1.03, 100.0  # factors on a floor; without room, the fit has no way to meet it


class Belief(Protocol):
    """What is known of the channels of n instances. `estimate` has their limits and mean hops."""

    estimate: Problem | Downlink
    caution: float  # the factor on the samples' spread at which their tails are wide enough

    def refined(self, posed: Problem | Downlink, first: Designs) -> np.ndarray:
        """Return phases (n, M) that are no worse for the mean channel than those for its hops."""

    def surest(self, first: Designs) -> np.ndarray:
        """Return good phases (n, M) among those at which the channels are known best."""

    def draw(self, phi: np.ndarray, count: int) -> np.ndarray:
        """Return samples (n, K, count, N) of the users' channels at the phases (n, M)."""


def design(
    n: int,
    believe: Callable[[np.ndarray], Belief],
    solve: Solver,
    outages: Outages,
    start: BaseSolution | None = None,
) -> Designs:
    """Return n designs that meet the floors but for `outages`, with the rates to expect.

    `believe` gives the belief for some rows, and `solve` finds phases and a probing beam for its
    estimate. The rest is fitted to samples of the channels at those phases, and the rates are means
    over other samples. Where the errors matter, a second round shows them to `solve`, and a third
    tries the surest phases.
    """
    rows, best, out = np.arange(n), np.full(n, -np.inf), None
    belief = believe(rows)
    posed, count = belief.estimate, sample_count(belief.estimate, outages)
    for turn in (_FIRST, _TIGHTENED, _SUREST):
        problem, first, K = belief.estimate, solve(posed, start).designs, posed.sizes.K
        first.phi[:] = belief.surest(first) if turn == _SUREST else belief.refined(posed, first)
        drawn = belief.draw(first.phi, count + min(count // 2, _FOR_REPORT))
        channels, others = np.split(drawn, [count], 2)
        if outages.by_stream(problem.uplink):
            channels = channels + (belief.caution - 1) * (channels - channels.mean(2)[:, :, None])
        sampled = Sampled(problem, first, channels, outages)
        point, values = sampled.best()
        shortfalls, floors = sampled.margins(point)
        found = sampled.designs(point, shortfalls > 1, others)
        out, wins = found if out is None else out, np.flatnonzero(values > best[rows])
        out.put(rows[wins], found.take(wins))
        best[rows[wins]] = values[wins]

        errors = _errors(problem, channels)
        binds = (shortfalls[:, :K] > _ON_FLOOR).any(1) & (turn == _FIRST)
        again = (best[rows] < 0) | binds | (errors.mean(1) > _NOTABLE)
        if turn == _SUREST or not again.any():
            break
        dropped = (found.rates < UNSERVED_RATE) & (values > 0)[:, None] & (floors[:, :K] == 0)
        posed, rows = _tightened(problem, errors, floors, dropped)[again], rows[again]
        belief, start = believe(rows), None
        if count < MANY:  # a fit to fewer samples overrates itself, so it must yield
            count, best[rows] = MANY, best[rows].clip(max=0)
    assert out is not None
    return out


def _errors(problem: Problem | Downlink, channels: np.ndarray) -> np.ndarray:
    """Return the power that the errors leak at full budgets, over the noise: (n, K) or (n, 1)."""
    errors = channels.var(2).mean(2) / problem.noise_power.reshape(len(problem), -1)
    if isinstance(problem, Downlink):
        return errors * problem.P_BS[:, None] * (1 - 1 / problem.sizes.K)
    return (errors * user_budgets(problem)).sum(1, keepdims=True)


def _tightened(
    problem: Problem | Downlink, errors: np.ndarray, floors: np.ndarray, dropped: np.ndarray
) -> Problem | Downlink:
    """Return the problem with the errors as noise, these SINR floors, and without some users."""
    K, given = problem.sizes.K, stream_floors(problem.uplink)[:, : floors.shape[1]]
    floors = (_ROOM * floors).clip(given, _MOST_RAISED * given)
    limits = {
        "noise_power": problem.noise_power * (1 + errors).reshape(problem.noise_power.shape),
        "min_rate": np.log2(1 + floors[:, :K]).clip(max=MAX_MIN_RATE),
        "weights": problem.weights * (~dropped | dropped.all(1, keepdims=True)),
    }
    if isinstance(problem, Problem):
        limits |= {"Gamma_r": floors[:, K], "scatter_Gamma": floors[:, K + 1 :]}
    return problem.assembled(problem.sizes, problem.variables._replace(**limits))
