"""Multi-start quasi-Newton search on the reduced problem, and the baselines built on it."""

from dataclasses import dataclass

import numpy as np

from unfold.errors import require
from unfold.optimizers.lbfgs import minimise
from unfold.optimizers.reduced import Penalty, unpack
from unfold.optimizers.starts import instance_generator, start_beam, start_powers
from unfold.runtime.threads import run_instances, thread_count
from unfold.system.designs import allocate, finish
from unfold.system.problem import Problem
from unfold.system.scaling import Instance, project_phases, scale
from unfold.system.solution import Solution
from unfold.system.warm import Warm, warm_start

_ROUGH, _FINE = 1e-5, 1e-8  # relative progress at which a start, and a finalist, stops
_FINALISTS, _STARTS_PER_SWAP = 4, 6
_ROUGH_ROUNDS, _FINE_ROUNDS = 3, 10  # of the method of multipliers
_STIFFENING, _MOST_STIFFNESS = 3.0, 1e5
_SAME_RATE = 1e-3
_MARGIN = 2e-4  # nats inside each floor: mending a small miss afterwards can cost half the rate


def beam_basis(instance: Instance) -> np.ndarray:
    """Return (I + p H_s H_s^H)^(-1/2) at the least probing power p, which evens out curvature."""
    si = instance.direct[:, len(instance.weights) :]
    least = min(instance.floors[-1] / (np.vdot(instance.h_T, instance.h_T).real + 1e-300), 1.0)
    gains, vectors = np.linalg.eigh(si.conj().T @ si)
    return (vectors / np.sqrt(1 + least * np.maximum(gains, 0))) @ vectors.conj().T


def pack(theta: np.ndarray, powers: np.ndarray, v: np.ndarray, basis: np.ndarray) -> np.ndarray:
    """Return the reduced variables of a start. Full power is a stationary point, so stay below."""
    b = np.linalg.solve(basis, v)
    b /= np.linalg.norm(b)
    return np.concatenate([theta, np.arcsin(np.sqrt(0.95 * powers)), b.real, b.imag])


class _Run:
    """One start: its variables, its multipliers and the best design that they completed to.

    `outlook` is the augmented Lagrangian, which estimates the rate once the floors hold.
    """

    def __init__(
        self, problem: Problem, instance: Instance, z: np.ndarray, penalty: Penalty
    ) -> None:
        self.problem, self.instance, self.z, self.penalty = problem, instance, z, penalty
        self.design = allocate(problem.sizes)
        self.M = problem.sizes.M
        self.metric = np.ones(len(z))
        self.metric[: self.M] = max(self.M, 1)
        self.score, self.outlook, self.steps, self.settled = -np.inf, -np.inf, 0, False

    def descend(self, iterations: int, tolerance: float, rounds: int) -> None:
        """Run the method of multipliers, and keep the design if it is the best so far."""
        margins = _MARGIN * (self.instance.floors > 0)
        for _ in range(rounds):
            penalty = self.penalty
            try:
                self.z, cost, violations, steps, self.settled = minimise(
                    self.z, self.instance, penalty, self.metric, iterations, tolerance
                )
            except np.linalg.LinAlgError:  # gains past float64: the start itself is finished
                violations, self.settled = np.zeros(len(margins)), False
                break
            self.outlook, self.steps = np.nan_to_num(-cost, nan=-np.inf), self.steps + steps
            prices = np.maximum(penalty.multipliers + penalty.stiffness * (violations + margins), 0)
            if not np.abs(prices - penalty.multipliers).max() > _MARGIN * penalty.stiffness:
                break
            stiffness = min(_STIFFENING * penalty.stiffness, _MOST_STIFFNESS)
            self.penalty = penalty._replace(multipliers=prices, stiffness=stiffness)
            self.settled = False
        phi, amplitude, v = unpack(self.z, self.instance, penalty.basis)
        powers = np.append(amplitude**2, np.exp(violations[-1]))
        design = allocate(self.problem.sizes)
        finish(self.problem._arrays, 0, self.instance, phi, v, powers, design)
        miss = np.nan_to_num(np.maximum(violations, 0).sum(), nan=1e9)
        score = -1 - miss if design.faults[0] else design.sum_rate[0]
        if score > self.score:
            self.design, self.score = design, score
        self.design.iterations[0] = self.steps

    def quantise(self, iterations: int) -> None:
        """Draw the phases to their alphabet ever harder, then fix them and refit the rest."""
        for pull in np.geomspace(0.03, 30, 9) / self.M:
            self.penalty = self.penalty._replace(pull=pull)
            self.descend(min(iterations, 40), _ROUGH, 1)
        phi = project_phases(np.exp(1j * self.z[: self.M]), self.instance.phase_bits)
        self.z[: self.M] = np.angle(phi)
        self.penalty = self.penalty._replace(free_phases=False)
        self.descend(iterations, _FINE, _FINE_ROUNDS)


@dataclass(frozen=True)
class Search:
    """L-BFGS from `starts` starts over whom to serve; the best few are run to convergence.

    By default there are 30 starts, and more where users outnumber the antennas. The last sixth
    try other users at the phases of the best design so far.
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
        out, warm = allocate(problem.sizes), warm_start(problem, start)

        def solve(index: int) -> None:
            first = None if start is None else Warm(*(field[index] for field in warm))
            best = self._best_run(problem[index], None if phases is None else phases[index], first)
            for array, value in zip(out, best.design, strict=True):
                array[index] = value[0]

        run_instances(solve, len(problem), thread_count(self.threads))
        return Solution(out)

    def _best_run(self, problem: Problem, phases: np.ndarray | None, warm: Warm | None) -> _Run:
        _, M, K, Nt, Nr = problem.sizes
        instance, random = scale(problem._arrays, 0), instance_generator(self.seed, problem)
        starts = self.starts or min(30 + 12 * max(K - Nr, 0), 96)
        sets, beam, basis = (
            start_powers(instance, starts),
            start_beam(instance),
            beam_basis(instance),
        )
        penalty = Penalty(basis, np.zeros(K + 1), 10.0, 0.0, phases is None)
        runs: list[_Run] = []
        fresh = starts - starts // _STARTS_PER_SWAP
        for start in range(-(warm is not None), starts - (warm is not None)):
            v, theta, powers = beam, np.zeros(M), sets[start % len(sets)]
            if warm is not None and start < 0:
                # A user at 0 has no slope, and could never come back.
                lowest = sets.min(0) * (sets.min(0) < 1)
                v, theta, powers = warm.v, np.angle(warm.phi), np.maximum(warm.powers[:K], lowest)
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
            run = _Run(problem, instance, pack(theta, powers, v, basis), penalty)
            run.descend(self.iterations, _ROUGH, _ROUGH_ROUNDS)
            runs.append(run)
        # The best design so far goes on too, in case the most hopeful never meet their floors.
        hopeful = sorted(runs, key=lambda run: -run.outlook)[:_FINALISTS]
        finalists = dict.fromkeys([*hopeful, max(runs, key=lambda run: run.score)])
        for run in finalists:
            run.descend(self.iterations, _FINE, _FINE_ROUNDS)
            if instance.phase_bits and phases is None:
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
            bits = int(problem.phase_bits[index])
            phases[index] = project_phases(np.exp(2j * np.pi * turns), bits)
        return phases


class NoRis(Search):
    """The best design for a problem `without_ris`. Its `phi` is all ones and means nothing."""

    def fixed_phases(self, problem: Problem) -> np.ndarray:
        return np.ones((len(problem), problem.sizes.M), complex)
