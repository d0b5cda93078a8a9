"""Multi-start quasi-Newton search on the reduced problem, and the baselines built on it."""

import itertools
from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from unfold.errors import require_counts
from unfold.runtime.threads import run_instances, thread_count
from unfold.solvers.finish import RepairWorkspace, workspace_with
from unfold.solvers.search.descent import Descent, first_penalty, pack
from unfold.solvers.starts import instance_generator, start_beam, start_powers
from unfold.solvers.user_sets import FIRST_BEAM_NOISE
from unfold.solvers.variations import SAME_RATE, VARIATIONS, further_rounds
from unfold.solvers.warm_start import COLD
from unfold.system.check import Designs, allocate
from unfold.system.problem import Problem
from unfold.system.scaling import projected
from unfold.system.solution import Solution, check_fit

_FINALISTS = 4  # runs that go on to convergence
_STARTS_PER_SWAP = 6  # one in so many starts swaps users at the best phases so far
_LARGE_RHO = 200.0  # the first penalty parameter ρ of some starts


@dataclass(frozen=True)
class Search:
    """L-BFGS from `starts` starts over whom to serve; the best few are run to convergence.

    By default there are 30 starts, and more where users outnumber the antennas or echoes pass
    the surface. The last sixth try other users at the phases of the best design so far. Every
    eight starts allow one restart round from variations of the best design.
    """

    starts: int | None = None
    iterations: int = 500
    seed: int = 0
    threads: int | None = None

    def __post_init__(self) -> None:
        starts = 1 if self.starts is None else self.starts
        require_counts(1, starts=starts, iterations=self.iterations)
        require_counts(0, seed=self.seed)

    def __call__(self, problem: Problem, start: Solution | None = None) -> Solution:
        return self.fit(problem, self.fixed_phases(problem), start)

    def fixed_phases(self, problem: Problem) -> np.ndarray | None:
        """Return the phases (n, M) that a baseline keeps, or None to optimise them."""
        return None

    def fit(
        self, problem: Problem, phases: np.ndarray | None, start: Solution | None = None
    ) -> Solution:
        """Solve every instance; given `phases` (n, M), optimise everything else.

        `start` runs first, and counts as one of the starts.
        """
        (_, _, K, _, Nr), threads = problem.sizes, thread_count(self.threads)
        usual = min(30 + 12 * max(K - Nr, 0) + 30 * (problem.dimensions.ris_echoes > 0), 96)
        starts = self.starts or usual

        def run(part: Problem, given: Designs, own: int = 0) -> Designs:
            """Return each instance's best design from its given starts and `own` others."""
            out, each = allocate(len(part), part.dimensions), len(given.faults) // max(len(part), 1)

            def solve(index: int) -> None:
                workspace, runs = workspace_with(one := part[index], 0), []
                for row in range(index * each, (index + 1) * each):
                    runs.append(Descent.from_design(one, workspace, given, row))
                for descent in itertools.chain(runs[:], self._starts(one, workspace, own, runs)):
                    if phases is not None:
                        descent.fix_phases(np.angle(phases[index]))
                    descent.descend(self.iterations)
                out.put(np.array([index]), self._finished(runs, _FINALISTS if own else 1))

            run_instances(solve, len(part), threads)
            return out

        warm = COLD if start is None else check_fit(problem, start, "start")
        out = run(problem, warm, starts - (start is not None))
        rounds = starts // VARIATIONS if phases is None else 0
        rows = np.arange(len(problem))
        further_rounds(lambda part, x, _: run(part, x), problem, out, rows, rounds, VARIATIONS)
        return Solution(out)

    def _starts(
        self, problem: Problem, workspace: RepairWorkspace, count: int, runs: list[Descent]
    ) -> Iterator[Descent]:
        """Add `count` runs to those so far, and yield each, to be descended before the next."""
        if not count:
            return
        (_, M, _, Nt, _), random = problem.sizes, instance_generator(self.seed, problem)
        instance, candidate, _ = workspace
        start_beam(workspace)
        sets, beam = start_powers(instance, problem.dimensions, count), candidate.W[0].copy()
        basis, *_ = penalty = first_penalty(instance)
        fresh = count - count // _STARTS_PER_SWAP
        for start in range(count):
            theta, powers = random.uniform(0, 2 * np.pi, M), sets[start % len(sets)]
            again = len(sets) <= start < fresh
            if start >= fresh:
                # Phases that suit the strong users stay, while the weak ones change places.
                leader = max(runs, key=lambda run: run.score)
                theta, powers = leader.z[:M], sets[(start - fresh) % len(sets)]
            noise = basis @ random.standard_normal((Nt, 2)).view(complex)[:, 0]
            size = random.uniform(0, 1.5) if again else FIRST_BEAM_NOISE
            z = pack(instance, theta, powers, beam + size * noise / np.linalg.norm(noise), basis)
            # A small ρ finds better optima, and a large one meets difficult floors.
            first = penalty._replace(rho=_LARGE_RHO) if again and start % 2 else penalty
            runs.append(Descent(problem, workspace, z, first))
            yield runs[-1]

    def _finished(self, runs: list[Descent], count: int) -> Designs:
        """Return the best design, once the `count` runs of highest predicted rate have ended."""
        # The best design so far goes on too, in case those never meet their floors.
        leading = sorted(runs, key=lambda run: -run.predicted)[:count]
        finalists = dict.fromkeys([*leading, max(runs, key=lambda run: run.score)])
        for run in finalists:
            run.converge(self.iterations)
        best = max(finalists, key=lambda run: run.score)
        # A run that is stuck below a floor may be repaired to an optimum that another has reached.
        near = best.score - SAME_RATE * abs(best.score)
        best.design.converged[0] = any(run.converged for run in finalists if run.score >= near)
        return best.design


class RandomRis(Search):
    """Uniformly random phases, with everything else optimised."""

    def fixed_phases(self, problem: Problem) -> np.ndarray:
        phases = np.empty((len(problem), problem.sizes.M), complex)
        for index in range(len(problem)):
            turns = instance_generator(self.seed + 1, problem[index]).random(problem.sizes.M)
            phases[index] = projected(np.exp(2j * np.pi * turns), problem.phase_bits[index])
        return phases


class NoRis(Search):
    """The best design for a problem `without_ris`. Its `phi` is all ones and means nothing."""

    def fixed_phases(self, problem: Problem) -> np.ndarray:
        return np.ones((len(problem), problem.sizes.M), complex)
