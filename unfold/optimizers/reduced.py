"""The reduced problem: filters and probing power eliminated in closed form.

Its variables are z = (θ (M), a (K), Re b, Im b (Nt each)), with φ = exp(jθ), user powers
sin² a and beam direction v = basis · b. The code is NumPy, and also compiles.
"""

from typing import NamedTuple

import numpy as np

from unfold.runtime.jit import jitable
from unfold.system.scaling import Instance, effective_channels

MAX_PROBING = 1e3  # in budgets; a design that needs more is steered back by its multiplier


class Penalty(NamedTuple):
    """Augmented-Lagrangian terms, and what is held fixed.

    `multipliers` (K+1) and `stiffness` act on each user's rate floor and on the BS budget.
    `pull` draws phases to their alphabet; with `free_phases` false they have no gradient.
    """

    basis: np.ndarray
    multipliers: np.ndarray
    stiffness: float
    pull: float
    free_phases: bool


@jitable
def probing_power(a: float, e: float, b: float, floor: float) -> float:
    """Return the p at which the radar SINR is `floor`: (a e − b) p² + (a − Γ e) p − Γ = 0.

    With C the users' covariance plus noise, and echo t and SI g at unit power, a = t^H C⁻¹ t,
    e = g^H C⁻¹ g and b = |g^H C⁻¹ t|².
    """
    curve, slope = max(a * e - b, 0.0), a - floor * e
    root = np.sqrt(slope * slope + 4 * curve * floor)
    p = 2 * floor / (slope + root) if slope > 0 else (root - slope) / (2 * curve + 1e-300)
    return min(max(p, 1e-30), MAX_PROBING)


@jitable
def unpack(z: np.ndarray, instance: Instance, basis: np.ndarray) -> tuple:
    """Return φ (M), user amplitudes (K) and the beam v (Nt), which is not normalised."""
    M, K, Nt = instance.reflect.shape[1], len(instance.weights), len(instance.h_T)
    b = z[M + K : M + K + Nt] + 1j * z[M + K + Nt :]
    return np.cos(z[:M]) + 1j * np.sin(z[:M]), np.sin(z[M : M + K]), basis @ b


@jitable
def objective(z: np.ndarray, instance: Instance, penalty: Penalty) -> tuple:
    """Return the penalised negative rate in nats, its gradient, and the violations (K+1).

    With X = [√q_k h_U,k, echo, SI] and E = (I + X^H X)⁻¹, stream j has rate −ln E_jj, and a
    sum of rates with weights c has the gradient X E diag(c / E_jj) E in X*. The echo's weight
    is the one that keeps the radar SINR on its floor. Violations are each user's missing rate
    and ln p.
    """
    (Nr, M), K, floors = instance.reflect.shape, len(instance.weights), instance.floors
    phi, amplitude, v = unpack(z, instance, penalty.basis)
    H = effective_channels(instance, phi)
    G = np.ascontiguousarray(H[:, K:])
    length = np.vdot(v, v).real
    X = np.empty((Nr, K + 2), np.complex128)
    X[:, :K] = H[:, :K] * amplitude
    X[:, K] = instance.h_R * np.vdot(instance.h_T, v)
    X[:, K + 1] = G @ v

    # The inverse with unit probing power holds the Schur complement that gives a, e and b.
    identity = np.eye(K + 2) * (1 + 0j)
    gram = X.conj().T @ X
    E = np.linalg.inv(identity + gram)
    determinant = E[K, K].real * E[K + 1, K + 1].real - abs(E[K, K + 1]) ** 2
    a, e = E[K + 1, K + 1].real / determinant - 1, E[K, K].real / determinant - 1
    b = abs(E[K, K + 1] / determinant) ** 2
    p = probing_power(a / length, e / length, b / length**2, floors[K])
    stretch = np.ones(K + 2)
    stretch[K:] = np.sqrt(p / length)
    X *= stretch
    E = np.linalg.inv(identity + gram * stretch * stretch.reshape(-1, 1))

    errors = np.diag(E).real[: K + 1]
    rates = -np.log(errors)
    violations = np.log1p(floors) - rates
    violations[K] = np.log(p)
    prices = np.maximum(penalty.multipliers + penalty.stiffness * violations, 0.0)
    value = (prices**2 - penalty.multipliers**2).sum() / (2 * penalty.stiffness)
    value -= (instance.weights * rates[:K]).sum()

    c = np.zeros(K + 2)
    c[:K] = instance.weights + prices[:K]
    leak = (np.abs(E[: K + 1, K]) ** 2 + np.abs(E[: K + 1, K + 1]) ** 2) / errors
    if floors[K] > 0:
        c[K] = ((c[:K] * leak[:K]).sum() + prices[K]) / max(1 - leak[K], 1e-12)
    c[: K + 1] /= errors
    D = ((X @ E) * c) @ E

    gradient = np.zeros(len(z))
    if penalty.free_phases:
        sources = np.empty((Nr, H.shape[1]), np.complex128)
        sources[:, :K] = D[:, :K].conj() * amplitude
        sources[:, K:] = np.outer(D[:, K + 1].conj(), v * stretch[K])
        gradient[:M] = 2 * (((sources @ instance.incident) * instance.reflect).sum(0) * phi).imag
        if penalty.pull > 0:
            levels = 2.0**instance.phase_bits
            value += penalty.pull * (1 - np.cos(levels * z[:M])).sum() / levels**2
            gradient[:M] += penalty.pull * np.sin(levels * z[:M]) / levels
    gradient[M : M + K] = -2 * (D[:, :K].conj() * H[:, :K]).real.sum(0) * np.cos(z[M : M + K])
    toward = np.vdot(instance.h_R, D[:, K].copy()) * instance.h_T
    in_v = stretch[K] * (toward + G.conj().T @ D[:, K + 1].copy()) - prices[K] * v / length
    in_b = -2 * (penalty.basis.conj().T @ in_v)
    gradient[M + K : M + K + len(v)] = in_b.real
    gradient[M + K + len(v) :] = in_b.imag
    return value, gradient, violations
