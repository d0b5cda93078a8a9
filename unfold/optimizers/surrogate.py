"""The WMMSE surrogate, and the subproblems (P3), (P4) and (P11) that it gives.

All in solver units. Filters U (K+1, Nr) are unit-norm rows, the last for the radar.
"""

from typing import NamedTuple

import numpy as np

from unfold.system.scaling import Instance
from unfold.system.sinr import couplings, signatures, sinrs


class Iterate(NamedTuple):
    """Phases (M), the effective channel [h_U, G] at them, W (Nt, Nt), powers (K) and filters."""

    phi: np.ndarray
    H: np.ndarray
    W: np.ndarray
    q: np.ndarray
    U: np.ndarray


class BeamProblem(NamedTuple):
    """(P3): min ‖F W‖² with ‖g^H W‖² − 2 Re(t^H W s) + ‖s‖² + c ≤ 0 and ‖W‖ ≤ 1.

    s = W_0^H t is the point of linearisation, and is passed separately.
    """

    F: np.ndarray
    g: np.ndarray
    t: np.ndarray
    c: float


class PowerProblem(NamedTuple):
    """(P4) in x = √q: min Σ a x² + b x with Σ d x² ≤ c and 0 ≤ x ≤ 1."""

    a: np.ndarray
    b: np.ndarray
    d: np.ndarray
    c: float


class PhaseProblem(NamedTuple):
    """(P11): min ‖A φ + a‖² with ‖A_0 φ + a_0‖² ≤ c. The paper's T is A^H A."""

    A: np.ndarray
    a: np.ndarray
    A_0: np.ndarray
    a_0: np.ndarray
    c: float


def stream_sinrs(instance: Instance, point: Iterate) -> np.ndarray:
    """Return the users' SINRs and the radar's, shape (K+1)."""
    wanted, leaked = couplings(signatures(instance, point.H, point.W), point.U)
    return sinrs(wanted, leaked, np.append(point.q, 1.0))


def _outputs(instance: Instance, point: Iterate) -> np.ndarray:
    """Return each source's amplitude at each filter (K+1, K+1+Nt), with the users' powers."""
    outputs = point.U.conj() @ signatures(instance, point.H, point.W).T
    outputs[:, : len(point.q)] *= np.sqrt(point.q)
    return outputs


def auxiliaries(instance: Instance, point: Iterate) -> tuple[np.ndarray, np.ndarray]:
    """Return β = √q u^H h / (received power) and ω = 1 + SINR, each (K)."""
    outputs = _outputs(instance, point)[:-1]
    beta = outputs.diagonal() / (1 + (np.abs(outputs) ** 2).sum(1))
    return beta, 1 + stream_sinrs(instance, point)[:-1]


def surrogate(instance: Instance, point: Iterate, beta: np.ndarray, omega: np.ndarray) -> float:
    """Return Σ weight (ln ω − ω MSE + 1) in nats, a lower bound of the weighted rate."""
    errors = beta.conj()[:, None] * _outputs(instance, point)[:-1]
    errors -= np.eye(*errors.shape)
    mse = (np.abs(errors) ** 2).sum(1) + np.abs(beta) ** 2
    return float(instance.weights @ (np.log(omega) - omega * mse + 1))


def beam_problem(
    instance: Instance, point: Iterate, beta: np.ndarray, omega: np.ndarray
) -> BeamProblem:
    """Return (P3). The paper's D_1 is I ⊗ F^H F."""
    K = len(beta)
    outputs = point.U.conj() @ point.H
    echo = np.outer(point.U.conj() @ instance.h_R, instance.h_T.conj())
    gains = (np.sqrt(instance.weights * omega) * np.abs(beta))[:, None]
    return BeamProblem(
        np.concatenate([gains * echo[:K], gains * outputs[:K, K:]]),
        outputs[K, K:].conj(),
        echo[K].conj() / np.sqrt(instance.floors[K]),
        float(1 + point.q @ np.abs(outputs[K, :K]) ** 2),
    )


def _radar_room(instance: Instance, outputs: np.ndarray) -> float:
    """Return the interference that the radar filter can take, or inf without a radar."""
    K = len(instance.weights)
    return abs(outputs[K, K]) ** 2 / instance.floors[K] - 1 if instance.floors[K] else np.inf


def power_problem(
    instance: Instance, point: Iterate, beta: np.ndarray, omega: np.ndarray
) -> PowerProblem:
    """Return (P4)."""
    K = len(beta)
    outputs = _outputs(instance, point._replace(q=np.ones(K)))
    gains, c = np.abs(outputs) ** 2, instance.weights * omega
    return PowerProblem(
        (c * np.abs(beta) ** 2) @ gains[:K, :K],
        -2 * c * (beta.conj() * outputs.diagonal()[:K]).real,
        gains[K, :K].copy(),
        float(_radar_room(instance, outputs) - gains[K, K + 1 :].sum()),
    )


def phase_problem(
    instance: Instance, point: Iterate, beta: np.ndarray, omega: np.ndarray
) -> PhaseProblem:
    """Return (P11), with one row for each pair of a filter and a source."""
    K, M = len(beta), len(point.phi)
    left, sizes, _ = np.linalg.svd(point.W)
    beams = (left * sizes)[:, sizes > 1e-7 * sizes[0]]  # same W W^H, fewer rows in A
    sources = np.zeros((K + len(beams), K + beams.shape[1]), complex)
    sources[:K, :K], sources[K:, K:] = np.diag(np.sqrt(point.q)), beams
    root = np.sqrt(instance.weights * omega)
    filters = point.U.conj() * np.append(root * beta.conj(), 1)[:, None]
    rows = (filters @ instance.reflect)[:, None] * (sources.T @ instance.incident)
    offsets = filters @ instance.direct @ sources
    offsets[range(K), range(K)] -= root
    room = _radar_room(instance, _outputs(instance, point))
    return PhaseProblem(rows[:K].reshape(-1, M), offsets[:K].ravel(), rows[K], offsets[K], room)
