"""Designs for a cascade whose rank is above one, by a method that knows only hops."""

from dataclasses import dataclass

import numpy as np

from unfold.solvers.cascade_phases import Ascent
from unfold.system.cascades import at_phases, in_columns, with_columns
from unfold.system.instances import Instances
from unfold.system.problem import chunk_rows, user_budgets
from unfold.system.solution import BaseSolution, Solver, join

_RANDOM_STARTS, _ROUNDS, _LEAST_GAIN = 2, 5, 1e-3
_CHUNK_ENTRIES = 2**20  # of the cascades


@dataclass(frozen=True)
class AsGiven:
    """A method whose designs are for a cascade as it was given.

    The method finds phases for the cascade's fit of rank one. At any phases the channel is known
    exactly, and the method then finds the powers, beams and filters for it, with their rates and
    verdicts. If it `refines`, that alternates with an ascent of the phases on the cascade.
    """

    solve: Solver
    refines: bool = True

    def __call__(self, problem: Instances, start: BaseSolution | None = None) -> BaseSolution:
        if (rest := problem.cascade_rest) is None or not len(problem):
            return self.solve(problem, start)
        first = self.solve(problem.on_hops(), start)
        chunks = chunk_rows(len(problem), problem.sizes.M, _CHUNK_ENTRIES // rest[0].size + 1)
        return join((self._designed(problem[rows], first[rows]) for rows in chunks), problem)

    def _at(self, problem: Instances, phi: np.ndarray) -> BaseSolution:
        """Return the method's designs for the exact channel at the phases (n, M)."""
        D, a, b = in_columns(at_phases(problem, phi))
        exact = self.solve(with_columns(problem, D + (a * phi[..., None]).mT @ b, 0 * a, 0 * b))
        exact.phi[:] = phi
        return exact

    def _designed(self, problem: Instances, first: BaseSolution) -> BaseSolution:
        """Return the best designs that the phases for the hops lead to."""
        best = self._at(problem, first.phi)
        (n, M), designs, budgets = best.phi.shape, best.designs, user_budgets(problem.uplink)
        reasons, rows, settled = best.status, np.arange(n), np.ones(n, bool)

        def gains(phi: np.ndarray, q: np.ndarray) -> np.ndarray:
            """Keep the better designs of an ascent, and return where it has gained."""
            part, before = problem[rows], designs.sum_rate[rows]
            found = self._at(part, _better_phases(part, phi, q, designs.W[rows]))
            wins = np.flatnonzero(found.feasible & (found.sum_rate >= before))
            designs.put(rows[wins], found.designs.take(wins))
            return found.sum_rate > before * (1 + _LEAST_GAIN)

        if self.refines:
            # The cascade may carry more users than its fit, so these starts serve them all.
            angles = np.random.default_rng(0).uniform(0, 2 * np.pi, (_RANDOM_STARTS, 1, M))
            starts = [(x, budgets) for x in (first.phi, *np.exp(1j * angles).repeat(n, 1))]
            for start in ((first.phi, designs.q.copy()), *starts):
                gains(*start)
            for _ in range(_ROUNDS):
                rows = rows[gains(designs.phi[rows], designs.q[rows])] if len(rows) else rows
            settled[rows] = False
        designs.iterations[:], designs.work[:] = first.iterations, first.designs.work
        designs.converged[:] &= settled
        solution = type(best)(designs)
        solution.status = np.where(solution.feasible, "ok", reasons)
        return solution


def _better_phases(problem: Instances, phi: np.ndarray, q: np.ndarray, W: np.ndarray) -> np.ndarray:
    """Return phases (n, M), from an ascent that begins at the uplink's phi, q and W."""
    p, rest, n = problem.uplink, problem.cascade_rest, len(problem)
    assert rest is not None
    if p is not problem:  # a downlink's dual has no beam, and its users are scaled to unit noise
        rest, W = rest / np.sqrt(problem.noise_power)[:, None, None], np.zeros((n, 1, 1))
    D, a, b = in_columns(p)
    cascade = a[..., None] * b[:, :, None]
    cascade[..., : rest.shape[3]] += rest
    powers = np.column_stack([q, (np.abs(W) ** 2).sum((1, 2))])
    return Ascent(p, D, cascade, W[..., W.any((0, 1))]).phases(phi, powers)
