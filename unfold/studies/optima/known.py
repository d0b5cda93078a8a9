"""Optima by duality, eigenvalues and enumeration, for one instance and in unit noise."""

import numpy as np
import scipy.linalg

_ITERATIONS, _SETTLED = 500, 1e-10


def _dual_gains(H: np.ndarray, q: np.ndarray) -> np.ndarray:
    """Return |u_kᴴ h_j|² (K, K) in the dual uplink, with unit MMSE filters for the powers q."""
    U = np.linalg.solve(np.eye(H.shape[1]) + (H.conj().T * q) @ H, H.conj().T)
    return np.abs(H @ (U / np.linalg.norm(U, axis=0))).T ** 2


def balanced_sinr(H: np.ndarray, power: float) -> float:
    """Return the highest SINR that all users (rows of H) can have within a total power.

    It is also the floor whose least power is `power`. Filters and powers take turns in the dual
    uplink, where the powers are the Perron vector of the coupling matrix.
    """
    K = len(H)
    q, sinr = np.full(K, power / K), 0.0
    for _ in range(_ITERATIONS):
        gains = _dual_gains(H, q)
        wanted = gains.diagonal()
        coupling = (gains * (1 - np.eye(K)) + 1 / power) / wanted[:, None]
        values, vectors = np.linalg.eig(coupling)
        q, last, sinr = np.abs(vectors[:, values.real.argmax()]), sinr, 1 / values.real.max()
        q *= power / q.sum()
        if abs(sinr - last) <= _SETTLED * sinr:
            break
    return sinr


def water_filling(gains: np.ndarray, power: float) -> float:
    """Return the most Σ log₂(1 + p g) within a total power."""
    floors = np.sort(1 / gains)
    levels = (power + floors.cumsum()) / np.arange(1, len(floors) + 1)
    level = levels[levels > floors][-1]
    return float(np.log2(np.maximum(level / floors, 1)).sum())


def secrecy_capacity(h: np.ndarray, E: np.ndarray, power: float) -> float:
    """Return the most log₂((1 + |h w|²) / (1 + ‖E w‖²)), from a generalised eigenvalue."""
    A, B = (np.eye(len(h)) + power * X.conj().T @ X for X in (h[None], E))
    return float(np.log2(max(scipy.linalg.eigh(A, B, eigvals_only=True)[-1], 1)))


def few_bit_gain(direct: complex, cascade: np.ndarray, bits: int) -> float:
    """Return the most |direct + Σ c φ|² with few-bit phases.

    The best phases turn every path as near as they can to one angle, and only the angles between
    those at which a phase changes need trying.
    """
    spacing = 2 * np.pi / 2**bits
    changes = np.angle(cascade)[:, None] + spacing * (np.arange(2**bits) + 0.5)
    angles = changes.ravel()[:, None] + 1e-9
    phi = np.exp(1j * spacing * np.round((angles - np.angle(cascade)) / spacing))
    return float(np.abs(direct + phi @ cascade).max() ** 2)


def best_place(gains: np.ndarray, cosines: np.ndarray, half_width: float) -> float:
    """Return the most |Σ g exp(j 2π cosine x)|² for |x| ≤ `half_width`, on a fine grid."""
    places = np.linspace(-half_width, half_width, 20_001)[:, None]
    return float(np.abs(np.exp(2j * np.pi * places * cosines) @ gains).max() ** 2)
