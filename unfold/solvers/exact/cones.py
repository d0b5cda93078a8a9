"""(P3), (P4) and (P14) as cone programs through CVXPY and Clarabel, as the paper solves them."""

import warnings
from collections.abc import Callable
from typing import TypeAlias

import cvxpy as cp
import numpy as np

from unfold.solvers.exact.pdd import PddSettings, make_pdd
from unfold.solvers.exact.surrogate import BeamProblem, PhaseProblem, PowerProblem

Program = tuple[cp.Problem, cp.Variable]
Given: TypeAlias = cp.Parameter


def _beam_program(F: Given, g: Given, d: Given) -> Program:
    W = cp.Variable(d.shape, complex=True)
    radar = cp.sum_squares(g @ W) - 2 * cp.real(cp.sum(cp.multiply(d, W))) + 1 <= 0
    return cp.Problem(cp.Minimize(cp.norm(F @ W, "fro")), [radar, cp.norm(W, "fro") <= 1]), W


def _power_program(a: Given, b: Given, d: Given, shares: Given) -> Program:
    x = cp.Variable(a.shape)
    objective = cp.Minimize(cp.sum_squares(cp.multiply(a, x)) + b @ x)
    balls = [cp.norm(cp.multiply(d, x)) <= 1, cp.norm(cp.multiply(shares, x)) <= 1]
    return cp.Problem(objective, [*balls, x >= 0, x <= 1]), x


def _phase_program(A: Given, a: Given, A_0: Given, a_0: Given, z: Given) -> Program:
    phi = cp.Variable(z.shape, complex=True)
    objective = cp.Minimize(cp.sum_squares(A @ phi + a) + cp.sum_squares(phi - z))
    return cp.Problem(objective, [cp.norm(A_0 @ phi + a_0) <= 1]), phi


def _radius(c: float) -> float:
    """Return the divisor that makes ‖rows‖² ≤ c a ball of radius 1. Without a radar it is inf."""
    return np.sqrt(max(c, 1e-30))


class ConeSolver:
    """Each program is parametrised once per shape, and then only solved. Not for threads."""

    def __init__(self) -> None:
        self._programs: dict[tuple, tuple] = {}

    def _solve(self, build: Callable[..., Program], *values: np.ndarray) -> np.ndarray:
        key = (build, *map(np.shape, values))
        if key not in self._programs:
            parameters = [cp.Parameter(np.shape(x), complex=np.iscomplexobj(x)) for x in values]
            self._programs[key] = (*build(*parameters), parameters)
        program, variable, parameters = self._programs[key]
        for parameter, value in zip(parameters, values, strict=True):
            parameter.value = value
        # A failed or inaccurate solve is harmless: Algorithm 2 checks every step.
        try:
            with warnings.catch_warnings(action="ignore", category=UserWarning):
                program.solve(solver=cp.CLARABEL)
        except (cp.SolverError, ValueError):
            variable.value = None
        return np.full(variable.shape, np.nan) if variable.value is None else variable.value

    def beam(self, problem: BeamProblem, s: np.ndarray) -> np.ndarray:
        """Return the optimal W of (P3)."""
        F, g, t, c = problem
        size = c + np.vdot(s, s).real
        F = F / (np.linalg.norm(F) * np.linalg.norm(s) / np.linalg.norm(t) + 1e-30)
        d = np.outer(t.conj(), s) / size
        return self._solve(_beam_program, F, g / np.sqrt(size), d).astype(complex, "C")

    def amplitudes(self, problem: PowerProblem) -> np.ndarray:
        """Return the optimal √q of (P4)."""
        a, b, d, c, shares = problem
        radar = np.sqrt(d) / _radius(c)
        return self._solve(_power_program, np.sqrt(a), b, radar, np.sqrt(shares)).clip(0, 1)

    def phases(self, problem: PhaseProblem, z: np.ndarray, rho: float) -> np.ndarray:
        """Return the optimal φ of (P14), for z = ψ − ρλ."""
        A, a, A_0, a_0, c = problem
        if not np.isfinite(z).all():
            return z
        root, radar = np.sqrt(2 * rho), (A_0 / _radius(c), a_0 / _radius(c))
        return self._solve(_phase_program, root * A, root * a, *radar, z).astype(complex)

    def pdd(
        self, problem: PhaseProblem, start: np.ndarray, bits: int, settings: PddSettings
    ) -> tuple[np.ndarray, np.ndarray]:
        """Run Algorithm 1."""
        return make_pdd(self.phases)(problem, start, bits, settings)
