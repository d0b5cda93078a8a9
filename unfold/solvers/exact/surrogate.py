"""The WMMSE surrogate, and the subproblems (P3), (P4) and (P11) that it gives.

All are in the units of `system.scaling`. A point is a `Candidate` with Nt beams and x[K] = 1, so
that ‖W‖² is its probing power. Clutter adds interference to each subproblem, and keeps its form.
"""

from typing import NamedTuple, Protocol

import numpy as np

from unfold.solvers.exact.pdd import PddSettings
from unfold.system.scaling import Instance
from unfold.system.sinr import (
    Candidate,
    compute_sinrs,
    effective_channels,
    mmse_filters,
    signatures,
)


def moved(
    instance: Instance, point: Candidate, refit: bool = False, **parts: np.ndarray
) -> Candidate:
    """Return a point with other phi, W (Nt, Nt) or q (K), and with `refit` the MMSE filters.

    Those are the optima of (P6) and (P10), normalised.
    """
    new = Candidate._make(array.copy() for array in point)
    for name, values in parts.items():
        {"phi": new.phi, "W": new.W.T, "q": new.x[:-1]}[name][:] = values
    if "phi" in parts:
        effective_channels(instance, new)
    signatures(new)
    if refit:
        mmse_filters(new)
    compute_sinrs(new)
    return new


class BeamProblem(NamedTuple):
    """(P3): min ‖F W‖² with ‖g W‖² − 2 Re(t^H W s) + ‖s‖² + c ≤ 0 and ‖W‖ ≤ 1.

    The rows of g are the SI and the clutter at the radar. s = W_0^H t is the point of
    linearisation, and is passed separately.
    """

    F: np.ndarray
    g: np.ndarray
    t: np.ndarray
    c: float


class PowerProblem(NamedTuple):
    """(P4) in x = √q: min Σ a x² + b x with Σ d x² ≤ c, Σ shares x² ≤ 1 and 0 ≤ x ≤ 1."""

    a: np.ndarray
    b: np.ndarray
    d: np.ndarray
    c: float
    shares: np.ndarray


class PhaseProblem(NamedTuple):
    """(P11): min ‖A φ + a‖² with ‖A_0 φ + a_0‖² ≤ c. The paper's T is A^H A."""

    A: np.ndarray
    a: np.ndarray
    A_0: np.ndarray
    a_0: np.ndarray
    c: float


class Subproblems(Protocol):
    """A solver of (P3) and (P4), and of (P11) by Algorithm 1."""

    def beam(self, problem: BeamProblem, s: np.ndarray) -> np.ndarray: ...
    def amplitudes(self, problem: PowerProblem) -> np.ndarray: ...
    def pdd(
        self, problem: PhaseProblem, start: np.ndarray, bits: int, settings: PddSettings
    ) -> tuple[np.ndarray, np.ndarray]: ...


def _outputs(point: Candidate) -> np.ndarray:
    """Return each source's amplitude at the filters of the users and the target (K+1, S+Nt)."""
    outputs = point.U[: len(point.x)].conj() @ point.rows.T
    outputs[:, : len(point.x)] *= np.sqrt(point.x)
    return outputs


def auxiliaries(point: Candidate) -> tuple[np.ndarray, np.ndarray]:
    """Return β = √q u^H h / (received power) and ω = 1 + SINR, each (K)."""
    outputs = _outputs(point)[:-1]
    beta = outputs.diagonal() / (1 + (np.abs(outputs) ** 2).sum(1))
    return beta, 1 + point.sinr[: len(beta)]


def surrogate(instance: Instance, point: Candidate, beta: np.ndarray, omega: np.ndarray) -> float:
    """Return Σ weight (ln ω − ω MSE + 1) in nats, a lower bound of the weighted rate."""
    errors = beta.conj()[:, None] * _outputs(point)[:-1]
    errors -= np.eye(*errors.shape)
    mse = (np.abs(errors) ** 2).sum(1) + np.abs(beta) ** 2
    return float(instance.weights @ (np.log(omega) - omega * mse + 1))


def beam_problem(
    instance: Instance, point: Candidate, beta: np.ndarray, omega: np.ndarray
) -> BeamProblem:
    """Return (P3). The paper's D_1 is I ⊗ F^H F."""
    K = len(beta)
    outputs = point.U[: K + 1].conj() @ point.H
    echoes = (point.U[: K + 1].conj() @ point.h_R.T)[..., None] * point.h_T.conj()
    rows = np.concatenate([echoes, outputs[:, None, K:]], 1)
    gains = (np.sqrt(instance.weights * omega) * np.abs(beta))[:, None, None]
    return BeamProblem(
        (gains * rows[:K]).reshape(-1, rows.shape[2]),
        rows[K, 1:],
        rows[K, 0].conj() / np.sqrt(instance.floors[K]),
        float(1 + point.x[:K] @ np.abs(outputs[K, :K]) ** 2),
    )


def _allowed_interference(instance: Instance, outputs: np.ndarray) -> float:
    """Return the interference that the radar can take beside the clutter, or inf if it is off."""
    K, S = len(instance.weights), len(instance.floors)
    echoes = np.abs(outputs[K, K:S]) ** 2
    return echoes[0] / instance.floors[K] - echoes[1:].sum() - 1 if instance.floors[K] else np.inf


def power_problem(
    instance: Instance, point: Candidate, beta: np.ndarray, omega: np.ndarray
) -> PowerProblem:
    """Return (P4)."""
    K = len(beta)
    outputs = _outputs(point._replace(x=np.ones(K + 1)))
    gains, c = np.abs(outputs) ** 2, instance.weights * omega
    return PowerProblem(
        (c * np.abs(beta) ** 2) @ gains[:K, :K],
        -2 * c * (beta.conj() * outputs.diagonal()[:K]).real,
        gains[K, :K].copy(),
        float(_allowed_interference(instance, outputs) - gains[K, len(instance.floors) :].sum()),
        instance.budget_shares,
    )


def phase_problem(
    instance: Instance, point: Candidate, beta: np.ndarray, omega: np.ndarray
) -> PhaseProblem:
    """Return (P11), with one row for each pair of a filter and a source."""
    K, M = len(beta), len(point.phi)
    left, sizes, _ = np.linalg.svd(point.W.T)
    beams = (left * sizes)[:, sizes > 1e-7 * sizes[0]]  # same W W^H, fewer rows in A
    sources = np.zeros((K + len(beams), K + beams.shape[1]), complex)
    sources[:K, :K], sources[K:, K:] = np.diag(np.sqrt(point.x[:K])), beams
    root = np.sqrt(instance.weights * omega)
    filters = point.U[: K + 1].conj() * np.append(root * beta.conj(), 1)[:, None]
    rows = (filters @ instance.reflect)[:, None] * (sources.T @ instance.incident)
    offsets = filters @ instance.direct @ sources
    offsets[range(K), range(K)] -= root
    c = _allowed_interference(instance, _outputs(point))
    return PhaseProblem(rows[:K].reshape(-1, M), offsets[:K].ravel(), rows[K], offsets[K], c)
