"""Designs for a downlink whose channels are estimates."""

import functools
from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from unfold.solvers.believed import design
from unfold.system.check import Designs
from unfold.system.downlink import Downlink
from unfold.system.estimates import Outages, as_exact
from unfold.system.precoders import DownlinkSolution, check_precoders, checked
from unfold.system.problem import Problem, chunk_rows
from unfold.system.samples import MANY, expect_precoders, sample_count, true_channels
from unfold.system.solution import BaseSolution, Solver, join


class _Errors:
    """Gaussian errors around some rows of the estimates, alike at all phases; see `Belief`."""

    caution = 1.0

    def __init__(self, problem: Downlink, rows: np.ndarray) -> None:
        self.problem = problem[rows]
        self.estimate: Problem | Downlink = as_exact(self.problem)

    def refined(self, posed: Problem | Downlink, first: Designs) -> np.ndarray:
        return first.phi

    def surest(self, first: Designs) -> np.ndarray:
        return first.phi

    def draw(self, phi: np.ndarray, count: int) -> np.ndarray:
        return true_channels(self.problem, phi, count)


@dataclass(frozen=True)
class RobustDownlink:
    """A method whose rates and verdicts honour a downlink's `csi_nmse`.

    If it `adapts`, its precoders are fitted anew to the errors. Else they stay its own.
    """

    solve: Solver
    outage: float
    min_rate_outage: float | None = None
    adapts: bool = True

    def __call__(
        self, problem: Problem | Downlink, start: BaseSolution | None = None
    ) -> BaseSolution:
        if isinstance(problem, Problem) or not np.count_nonzero(problem.variables.csi_nmse):
            return self.solve(problem, start)
        if start is not None:
            check_precoders(problem, start, "start")
        return join(self._parts(problem, start), problem)

    def _parts(self, problem: Downlink, start: BaseSolution | None) -> Iterator[BaseSolution]:
        outages, (n, M, K, _, _) = Outages(self.outage, self.min_rate_outage), problem.sizes
        for rows in chunk_rows(n, M + K * max(MANY, sample_count(problem, outages))):
            part, warm = problem[rows], start and start[rows]
            if self.adapts:
                believe = functools.partial(_Errors, part)
                found = checked(part, design(len(part), believe, self.solve, outages, warm))
            else:
                found = self.solve(as_exact(part), warm).designs
            yield DownlinkSolution(expect_precoders(part, found, outages))
