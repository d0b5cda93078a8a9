"""Multi-start quasi-Newton search on the reduced problem, and the baselines built on it."""

from dataclasses import dataclass

import numpy as np

from unfold.errors import require
from unfold.optimizers.lbfgs import minimise
from unfold.optimizers.reduced import Penalty, blank_slopes
from unfold.optimizers.starts import instance_generator, start_beam, start_powers
from unfold.runtime.threads import run_instances, stop_if_abandoned, thread_count
from unfold.system.designs import Designs, Desk, allocate, desk_with, finish
from unfold.system.problem import Problem
from unfold.system.scaling import Instance, projected, spent
from unfold.system.solution import Solution
from unfold.system.warm import check_fit, warm_draft

_ROUGH, _FINE = 1e-5, 1e-8  # relative progress at which a start, and a finalist, stops
_FINALISTS, _STARTS_PER_SWAP = 4, 6
_ROUGH_ROUNDS, _FINE_ROUNDS = 3, 10  # of the method of multipliers
_FIRST_STIFFNESS, _STIFFENING, _MOST_STIFFNESS = 10.0, 3.0, 1e5
_STIFF_START, _FIRST_SLACK = 200.0, 0.5
_SAME_RATE = 1e-3
_MARGIN = 2e-4  # nats inside each floor: mending a small miss afterwards can cost half the rate


def first_penalty(instance: Instance, free_phases: bool) -> Penalty:
    """Return no multipliers yet, and the basis (I + p H_s H_s^H)^(-1/2) that evens out the beam.

    p is the least probing power.
    """
    si, floors = instance.direct[:, len(instance.weights) :], instance.floors
    least = min((floors[len(instance.weights) :] / (instance.bounds + 1e-30)).max(), 1.0)
    gains, vectors = np.linalg.eigh(si.conj().T @ si)
    basis = (vectors / np.sqrt(1 + least * np.maximum(gains, 0))) @ vectors.conj().T
    return Penalty(basis, np.zeros(len(floors) + 1), _FIRST_STIFFNESS, 0.0, free_phases)


def pack(
    instance: Instance, theta: np.ndarray, powers: np.ndarray, v: np.ndarray, basis: np.ndarray
) -> np.ndarray:
    """Return the reduced variables of a start, off the stationary points of powers and slack."""
    b = np.linalg.solve(basis, v)
    b /= np.linalg.norm(b)
    slack = _FIRST_SLACK * (np.count_nonzero(instance.floors[len(powers) :]) > 1)
    powers = powers / max(spent(instance, powers), 1)
    return np.concatenate([theta, np.arcsin(np.sqrt(0.95 * powers)), b.real, b.imag, [slack]])


class _Run:
    """One start: its variables, its multipliers and the best design that they completed to.

    `outlook` is the augmented Lagrangian, which estimates the rate once the floors hold.
    """

    def __init__(self, problem: Problem, desk: Desk, z: np.ndarray, penalty: Penalty) -> None:
        self.problem, self.desk, self.z, self.penalty = problem, desk, z, penalty
        self.design, self.slopes = allocate(1, problem.extent), blank_slopes(problem.extent)
        self.M = problem.sizes.M
        self.metric = np.ones(len(z))
        self.metric[: self.M] = max(self.M, 1)
        self.score, self.outlook, self.steps, self.settled = -np.inf, -np.inf, 0, False

    def descend(self, iterations: int, tolerance: float, rounds: int) -> None:
        """Run the method of multipliers, and keep the design if it is the best so far."""
        (instance, draft, _), violations = self.desk, self.slopes.violations
        margins = _MARGIN * np.append(instance.floors > 0, False)
        for _round in range(rounds):
            stop_if_abandoned()
            penalty = self.penalty
            cost, steps, self.settled = minimise(
                self.z, instance, draft, penalty, self.slopes, self.metric, iterations, tolerance
            )
            self.outlook, self.steps = -cost if cost == cost else -np.inf, self.steps + steps
            prices = np.maximum(penalty.multipliers + penalty.stiffness * (violations + margins), 0)
            if not np.abs(prices - penalty.multipliers).max() > _MARGIN * penalty.stiffness:
                break
            stiffness = min(_STIFFENING * penalty.stiffness, _MOST_STIFFNESS)
            self.penalty = penalty._replace(multipliers=prices, stiffness=stiffness)
            self.settled = False
        design = allocate(1, self.problem.extent)
        finish(self.problem.variables, 0, self.desk, design)
        miss = np.fmin(np.maximum(violations, 0).sum(), 1e9)
        score = -1 - miss if design.faults[0] else design.sum_rate[0]
        if score > self.score:
            self.design, self.score = design, score
        self.design.iterations[0] = self.steps

    def quantise(self, iterations: int) -> None:
        """Draw the phases to their alphabet ever harder, then fix them and refit the rest."""
        for pull in np.geomspace(0.03, 30, 9) / self.M:
            self.penalty = self.penalty._replace(pull=pull)
            self.descend(min(iterations, 40), _ROUGH, 1)
        phi = projected(np.exp(1j * self.z[: self.M]), self.desk.instance.phase_bits[0])
        self.z[: self.M] = np.angle(phi)
        self.penalty = self.penalty._replace(free_phases=False)
        self.descend(iterations, _FINE, _FINE_ROUNDS)


@dataclass(frozen=True)
class Search:
    """L-BFGS from `starts` starts over whom to serve; the best few are run to convergence.

    By default there are 30 starts, and more where users outnumber the antennas or echoes pass
    the surface. The last sixth try other users at the phases of the best design so far.
    """

    starts: int | None = None
    iterations: int = 500
    seed: int = 0
    threads: int | None = None

    def __post_init__(self) -> None:
        require(self.starts is None or self.starts > 0, f"starts is {self.starts}; expected 1+")
        require(self.iterations > 0, f"iterations is {self.iterations}; expected 1 or more")
        require(self.seed >= 0, f"seed is {self.seed}; expected 0 or more")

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
        out = allocate(len(problem), problem.extent)
        warm = None if start is None else check_fit(problem, start, "start")

        def solve(index: int) -> None:
            row, fixed = np.array([index]), None if phases is None else phases[index]
            out.put(row, self._best_run(problem[index], fixed, warm and warm.take(row)).design)

        run_instances(solve, len(problem), thread_count(self.threads))
        return Solution(out)

    def _best_run(self, problem: Problem, phases: np.ndarray | None, warm: Designs | None) -> _Run:
        (_, M, K, Nt, Nr), random = problem.sizes, instance_generator(self.seed, problem)
        starts = self.starts or min(
            30 + 12 * max(K - Nr, 0) + 30 * (problem.extent.bounces > 0), 96
        )
        instance, draft, _ = desk = desk_with(problem, 0)
        start_beam(desk)
        sets, beam = start_powers(instance, problem.extent, starts), draft.W[0].copy()
        basis, *_ = penalty = first_penalty(instance, phases is None)
        runs: list[_Run] = []
        fresh = starts - starts // _STARTS_PER_SWAP
        for start in range(-(warm is not None), starts - (warm is not None)):
            v, theta, powers = beam, np.zeros(M), sets[start % len(sets)]
            if warm is not None and start < 0:
                warm_draft(problem.variables, 0, instance, warm, draft)
                # A user at 0 has no slope, and could never come back.
                lowest = sets.min(0) * (sets.min(0) < 1)
                v, theta, powers = draft.W[0], np.angle(draft.phi), np.maximum(draft.x[:K], lowest)
            elif start >= fresh:
                # Phases that suit the strong users stay, while the weak ones change places.
                leader = max(runs, key=lambda run: run.score)
                theta, powers = leader.z[:M], sets[(start - fresh) % len(sets)]
            elif start >= len(sets):
                theta = random.uniform(0, 2 * np.pi, M)
                noise = basis @ random.standard_normal((Nt, 2)).view(complex)[:, 0]
                v = beam + random.uniform(0, 1.5) * noise / np.linalg.norm(noise)
            if phases is not None:
                theta = np.angle(phases)
            # A soft penalty finds better optima, and a stiff one meets difficult floors.
            stiff = len(sets) <= start < fresh and start % 2
            first = penalty._replace(stiffness=_STIFF_START) if stiff else penalty
            run = _Run(problem, desk, pack(instance, theta, powers, v, basis), first)
            run.descend(self.iterations, _ROUGH, _ROUGH_ROUNDS)
            runs.append(run)
        # The best design so far goes on too, in case the most hopeful never meet their floors.
        hopeful = sorted(runs, key=lambda run: -run.outlook)[:_FINALISTS]
        finalists = dict.fromkeys([*hopeful, max(runs, key=lambda run: run.score)])
        for run in finalists:
            run.descend(self.iterations, _FINE, _FINE_ROUNDS)
            if instance.phase_bits[0] and phases is None:
                run.quantise(self.iterations)
        best = max(finalists, key=lambda run: run.score)
        # A start that is stuck below a floor may complete to the optimum that another settled in.
        near = best.score - _SAME_RATE * abs(best.score)
        best.design.converged[0] = any(run.settled for run in finalists if run.score >= near)
        return best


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
