"""Designs from estimated channels, for a chosen probability of radar outage."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from unfold.system.designs import OUTAGE, Designs, allocate
from unfold.system.problem import Problem
from unfold.system.scoring import rescore
from unfold.system.solution import Solution
from unfold.system.variables import error_variances

_PASSES = 5
_SPARE = 1.02  # asks for a little more, so that the last trim lowers the probing power
_CHUNK_ENTRIES = 2**18


class _Leak(NamedTuple):
    """What reaches the radar filter from the users and the SI: CN(mean, covariance), (n, K+1)."""

    mean: np.ndarray
    covariance: np.ndarray


def _energy(array: np.ndarray, axis: int = -1) -> np.ndarray:
    return (np.abs(array) ** 2).sum(axis)


def _leak(problem: Problem, design: Designs) -> _Leak:
    """Return the interference at u_0 when the true channels are the estimates plus errors."""
    M, K = problem.sizes.M, problem.sizes.K
    u, w, root = design.u_0, design.W[..., 0], np.sqrt(design.q)
    variance = {name: v[:, 0] for name, v in error_variances(problem._arrays, len(u)).items()}
    incident = np.concatenate([problem.h_RU * root[:, None], problem.G_t @ w[..., None]], -1)
    si = problem.H_s.conj().swapaxes(1, 2) @ w[..., None]
    direct = np.concatenate([problem.h_BU * root[:, None], si], -1)
    heard = problem.G_r @ u[..., None]
    mean = u.conj()[:, None] @ direct + (heard[..., 0].conj() * design.phi)[:, None] @ incident

    probing = _energy(w)[:, None]
    at_bs = np.concatenate([variance["h_BU"] * design.q, variance["H_s"] * probing], -1)
    at_ris = np.concatenate([variance["h_RU"] * design.q, variance["G_t"] * probing], -1)
    apart = at_bs + at_ris * (_energy(heard, 1) + M * variance["G_r"])
    shared = variance["G_r"][..., None] * (incident.swapaxes(1, 2) @ incident.conj())
    return _Leak(mean[:, 0], shared + apart[..., None] * np.eye(K + 1))


def _quantile(leak: _Leak, trim: np.ndarray, outage: float) -> np.ndarray:
    """Return the interference power that is exceeded with probability `outage`.

    The probing power is scaled by `trim`. The power is a Gaussian quadratic form; the gamma
    distribution with the same three cumulants stands in for it.
    """
    from scipy.special import gammainccinv  # slow to import, and needed only here

    stretch = np.ones(leak.mean.shape)
    stretch[:, -1] = np.sqrt(trim)
    m, C = leak.mean * stretch, leak.covariance * stretch[:, None] * stretch[..., None]
    size = np.einsum("nii->n", C).real + 1e-300
    m, C = m / np.sqrt(size)[:, None], C / size[:, None, None]
    Cm = (C @ m[..., None])[..., 0]
    second = _energy(C).sum(-1) + 2 * (m.conj() * Cm).sum(-1).real + 1e-30
    third = 2 * np.einsum("nij,nji->n", C @ C, C).real + 6 * _energy(Cm) + 1e-30
    shape, width = 4 * second**3 / third**2, third / (2 * second)
    return size * np.maximum(1 + _energy(m) + width * (gammainccinv(shape, outage) - shape), 0)


class Robust:
    """Wraps a solver so that it honours `csi_nmse`.

    The solver sees the errors' mean power as more noise, and a radar floor raised by the gap
    between that mean and the quantile. Both depend on the design, so it runs at least twice.
    The probing power is then trimmed to put the outage probability on its target.
    """

    def __init__(self, solve: Callable[[Problem], Solution], outage: float) -> None:
        self.solve, self.outage = solve, outage

    def __call__(self, problem: Problem) -> Solution:
        if not np.count_nonzero(problem._arrays.csi_nmse):
            return self.solve(problem)
        out = allocate(problem.sizes)
        step = max(8, _CHUNK_ENTRIES // max(problem.sizes.M, 64))
        for start in range(0, len(problem), step):
            part = problem[start : start + step]
            for array, values in zip(out, self._design(part), strict=True):
                array[start : start + step] = values
        return Solution(out)

    def _design(self, problem: Problem) -> Designs:
        out = self.solve(problem)._arrays
        rows = np.flatnonzero((problem.csi_nmse > 0) & (out.faults == 0))
        design = Designs(*(array[rows] for array in out))
        out.faults[rows], out.sum_rate[rows] = OUTAGE, 0.0
        for attempt in range(_PASSES):
            if not len(rows):
                break
            part = problem[rows]
            leak, noise = _leak(part, design), part.noise_power
            errors = np.einsum("nii->n", leak.covariance).real
            worst = noise + _quantile(leak, np.ones(len(rows)), self.outage)
            margin = _SPARE ** (1 + attempt) * worst / (noise + errors + _energy(leak.mean))
            raised = part.replace(noise_power=noise + errors, Gamma_r=part.Gamma_r * margin)
            design = self.solve(raised)._arrays
            checked = self._trim(part, design)
            met = checked.faults == 0
            for array, values in zip(out, checked, strict=True):
                array[rows[met]] = values[met]
            rows, design = rows[~met], Designs(*(array[~met] for array in design))
        return out

    def _trim(self, problem: Problem, design: Designs) -> Designs:
        leak, trim = _leak(problem, design), np.ones(len(problem))
        heard = np.abs((design.u_0.conj() * problem.h_R).sum(-1)) ** 2
        lit = np.abs((problem.h_T.conj() * design.W[..., 0]).sum(-1)) ** 2
        per_watt = problem.Gamma_r / (problem.rcs * heard * lit + 1e-300)
        for _ in range(12):
            with np.errstate(over="ignore"):
                needed = per_watt * (problem.noise_power + _quantile(leak, trim, self.outage))
            tried, trim = trim, np.minimum(1.001 * needed, 1e6)
        checked = rescore(problem, design._replace(W=design.W * np.sqrt(tried)[:, None, None]))
        checked.faults[~(tried >= needed)] |= OUTAGE
        return checked
