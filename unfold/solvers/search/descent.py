"""One local run on the reduced problem: L-BFGS under the method of multipliers."""

import math

import numpy as np

from unfold.runtime.threads import stop_if_abandoned
from unfold.solvers.finish import RepairWorkspace, finish
from unfold.solvers.search.elements import sweep_elements
from unfold.solvers.search.lbfgs import minimise
from unfold.solvers.search.reduced import Lagrangian, blank_derivatives
from unfold.solvers.starts import beam_whitener, unserved_powers
from unfold.solvers.warm_start import warm_candidate
from unfold.system.check import Designs, allocate
from unfold.system.problem import Problem
from unfold.system.scaling import Instance, projected, spent

_ROUGH, _FINE = 1e-5, 1e-8  # relative progress at which a start, and a finalist, stops
_ROUGH_ROUNDS, _FINE_ROUNDS = 3, 10  # of the method of multipliers
_FIRST_RHO, _RHO_GROWTH, _MOST_RHO = 10.0, 3.0, 1e5  # of the penalty parameter ρ
_FIRST_SLACK = 0.5  # the variable t of a start with several targets
_MARGIN = 2e-4  # nats inside each floor: repairing a small violation can cost half the rate
_MOST_SWEEPS = 100
_FIXED_SHARE, _STAGE_ITERATIONS = 0.35, 40  # in each stage of `round_in_stages`
_SAME_RATE = 1e-3  # relative


def first_penalty(instance: Instance) -> Lagrangian:
    """Return a start's Lagrangian: zero multipliers, and the basis (I + p H_s H_s^H)^(-1/2).

    p is the least probing power. The basis preconditions the beam against the SI.
    """
    si, floors = instance.direct[:, len(instance.weights) :], instance.floors
    least = min((floors[len(instance.weights) :] / (instance.bounds + 1e-30)).max(), 1.0)
    basis = beam_whitener(si.conj().T @ si, least)
    return Lagrangian(basis, np.zeros(len(floors) + 1), _FIRST_RHO, free_phases=True)


def pack(
    instance: Instance, theta: np.ndarray, powers: np.ndarray, v: np.ndarray, basis: np.ndarray
) -> np.ndarray:
    """Return the reduced variables of a start, off the stationary points of powers and slack."""
    b = np.linalg.solve(basis, v)
    b /= np.linalg.norm(b)
    slack = _FIRST_SLACK * (np.count_nonzero(instance.floors[len(powers) :]) > 1)
    powers = powers / max(spent(instance, powers), 1)
    return np.concatenate([theta, np.arcsin(np.sqrt(0.95 * powers)), b.real, b.imag, [slack]])


class Descent:
    """The run from one start: its variables, its multipliers and its best repaired design so far.

    `score` is that design's rate, or negative if it is infeasible. `predicted` is the augmented
    Lagrangian in nats, which predicts the final rate once the floors hold.
    """

    def __init__(
        self, problem: Problem, workspace: RepairWorkspace, z: np.ndarray, penalty: Lagrangian
    ) -> None:
        self.problem, self.workspace, self.z, self.penalty = problem, workspace, z, penalty
        self.design = allocate(1, problem.dimensions)
        self.derivatives = blank_derivatives(problem.dimensions)
        self.M = problem.sizes.M
        self.metric = np.ones(len(z))
        self.metric[: self.M] = max(self.M, 1)
        self.score, self.predicted, self.steps, self.converged = -np.inf, -np.inf, 0, False

    @classmethod
    def from_design(
        cls, problem: Problem, workspace: RepairWorkspace, start: Designs, row: int
    ) -> "Descent":
        """Return a run with free phases on the workspace's instance, from a row of the designs."""
        instance, candidate, _ = workspace
        warm_candidate(problem.variables, 0, instance, start, row, candidate)
        penalty = first_penalty(instance)
        powers = np.maximum(candidate.x[:-1], unserved_powers(instance))
        z = pack(instance, np.angle(candidate.phi), powers, candidate.W[0], penalty.basis)
        return cls(problem, workspace, z, penalty)

    def fix_phases(self, theta: np.ndarray) -> None:
        """Hold the phases at these angles from now on."""
        self.z[: self.M], self.penalty = theta, self.penalty._replace(free_phases=False)

    def _iterate(self, iterations: int, tolerance: float, raise_rho: bool = True) -> bool:
        """Minimise, and update the multipliers; return whether those have converged."""
        stop_if_abandoned()
        (instance, candidate, _), penalty, out = self.workspace, self.penalty, self.derivatives
        cost, steps, self.converged = minimise(
            self.z, instance, candidate, penalty, out, self.metric, iterations, tolerance
        )
        self.predicted, self.steps = -cost if cost == cost else -np.inf, self.steps + steps
        violations = out.violations + _MARGIN * np.append(instance.floors > 0, False)
        multipliers = np.maximum(penalty.multipliers + penalty.rho * violations, 0)
        if not np.abs(multipliers - penalty.multipliers).max() > _MARGIN * penalty.rho:
            return True
        rho = min(_RHO_GROWTH**raise_rho * penalty.rho, _MOST_RHO)
        self.penalty = penalty._replace(multipliers=multipliers, rho=rho)
        return False

    def _keep_if_best(self) -> None:
        design = allocate(1, self.problem.dimensions)
        finish(self.problem.variables, 0, self.workspace, design)
        violation = np.fmin(np.maximum(self.derivatives.violations, 0).sum(), 1e9)
        score = -1 - violation if design.faults[0] else design.sum_rate[0]
        if score > self.score:
            self.design, self.score = design, score
        self.design.iterations[0] = self.steps

    def descend(
        self, iterations: int, tolerance: float = _ROUGH, rounds: int = _ROUGH_ROUNDS
    ) -> None:
        """Run the method of multipliers, and keep the design if it is the best so far."""
        stationary = any(self._iterate(iterations, tolerance) for _ in range(rounds))
        self._keep_if_best()
        # Multipliers that still move do not matter once the design has the predicted rate.
        expected = self.predicted * self.problem.weights.mean() / np.log(2)
        self.converged &= stationary or self.score >= (1 - _SAME_RATE) * expected

    def converge(self, iterations: int) -> None:
        """Run a finalist to its end, which for free few-bit phases is on their alphabet."""
        self.descend(iterations, _FINE, _FINE_ROUNDS)
        if self.workspace.instance.phase_bits[0] and self.penalty.free_phases:
            self.round_in_stages(iterations)
            self.descend_on_alphabet(iterations)

    def round_in_stages(self, iterations: int) -> None:
        """Fix the phases nearest to their alphabet, refit all else, and so on until none is free.

        The free ones make up for the others' errors, which keeps deep nulls.
        """
        step, free = 2 * np.pi / 2 ** self.workspace.instance.phase_bits[0], np.arange(self.M)
        while len(free) > 1:
            nearest = step * np.rint(self.z[free] / step)
            order = np.argsort(np.abs(self.z[free] - nearest))
            fixed = order[: math.ceil(_FIXED_SHARE * len(free))]
            self.z[free[fixed]], self.metric[free[fixed]] = nearest[fixed], 0.0
            free = np.delete(free, fixed)
            self._iterate(min(iterations, _STAGE_ITERATIONS), _ROUGH, raise_rho=False)
        self.round_phases(iterations)

    def round_phases(self, iterations: int) -> None:
        """Fix the phases on their alphabet, and refit the rest."""
        bits = self.workspace.instance.phase_bits[0]
        self.fix_phases(np.angle(projected(np.exp(1j * self.z[: self.M]), bits)))
        self.descend(iterations, rounds=1)

    def descend_on_alphabet(self, iterations: int) -> None:
        """Change single elements and refit the rest in turns, until neither gains."""
        (instance, candidate, _), stationary, idle = self.workspace, False, 0
        to_basis = np.linalg.inv(self.penalty.basis).conj()

        def sweep(thorough: bool) -> int:
            given = instance, candidate, self.penalty, to_basis, self.derivatives
            return sweep_elements(self.z, *given, thorough)

        for _ in range(_MOST_SWEEPS):
            last = stationary or idle >= _FINE_ROUNDS
            if not (sweep(False) or (last and sweep(True))):
                if last:
                    break
                idle += 1
            stationary = self._iterate(iterations, _ROUGH)
        self.descend(iterations, _FINE, rounds=1)
