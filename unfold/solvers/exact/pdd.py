"""Algorithm 1: penalty dual decomposition for the phases."""

from collections.abc import Callable
from typing import NamedTuple, TypeVar

import numpy as np

from unfold.runtime.algebra import power
from unfold.runtime.jit import compiled
from unfold.system.scaling import project

Data = TypeVar("Data")
Result = tuple[np.ndarray, np.ndarray]
PROGRESS = 0.7  # the dual moves if ‖φ − ψ‖∞ has fallen to this share; otherwise ρ shrinks


@compiled
def _distance(a: np.ndarray, b: np.ndarray) -> float:
    total = 0.0
    for m in range(len(a)):
        total += power(a[m] - b[m])
    return np.sqrt(total)


class PddSettings(NamedTuple):
    """The first ρ, its shrink factor c, the stopping tolerance on ‖φ − ψ‖, and loop limits."""

    rho: float
    shrink: float
    tolerance: float
    outer: int
    inner: int


def make_pdd(solve: Callable[[Data, np.ndarray, float], np.ndarray]) -> Callable[..., Result]:
    """Return Algorithm 1 around solve(data, ψ − ρλ, ρ), a solver of (P14).

    The result runs as Python, and compiles if `solve` does.
    """

    def pdd(data: Data, start: np.ndarray, bits: int, settings: PddSettings) -> Result:
        """Return ψ, and ‖φ − ψ‖ and the change in φ after each outer iteration (its, 2)."""
        phi, psi, dual = start, start, np.zeros_like(start)
        rho, threshold, residual = settings.rho, np.inf, np.inf
        residuals = np.empty((settings.outer, 2))
        done = 0
        while done < settings.outer and residual > settings.tolerance:
            before, shift = phi, rho * dual
            for _ in range(settings.inner):
                phi, last = solve(data, psi - shift, rho), psi
                psi = phi + shift
                project(psi, bits)
                residual = _distance(phi, psi)
                if _distance(psi, last) <= 0.1 * residual:
                    break
            largest = np.abs(phi - psi).max()
            if largest <= threshold:
                dual = dual + (phi - psi) / rho
            else:
                rho *= settings.shrink
            threshold = PROGRESS * largest
            residuals[done, 0], residuals[done, 1] = residual, _distance(phi, before)
            done += 1
        return psi, residuals[:done]

    return pdd
