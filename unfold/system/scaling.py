"""The units that every solver works in: unit noise and unit budgets."""

from typing import NamedTuple

import numpy as np

from unfold.runtime.jit import compiled, internal, jitable
from unfold.system.variables import Arrays


class Instance(NamedTuple):
    """One scaled instance. Its K + Nt sources are the users, then the transmit antennas.

    direct (Nr, K+Nt) is [h_BU, H_s^H], incident (K+Nt, M) is [h_RU, G_t]^T and reflect (Nr, M)
    is G_r^H at unit RMS. h_R has unit norm, and h_T carries the whole echo gain. The K + 1
    streams are the users, then the echo; `floors` holds the SINR that each must reach.
    `weights` has mean 1.
    """

    direct: np.ndarray
    incident: np.ndarray
    reflect: np.ndarray
    h_T: np.ndarray
    h_R: np.ndarray
    weights: np.ndarray
    floors: np.ndarray
    phase_bits: int


@internal
def row(array: np.ndarray, index: int) -> np.ndarray:
    """Return an instance's part of a variable, shared or not."""
    return array[index if len(array) > 1 else 0]


@internal
def power(z: complex) -> float:
    """Return |z|²."""
    return z.real * z.real + z.imag * z.imag


@internal
def times(z: complex, factor: float) -> complex:
    """Return z · factor without promoting the factor to a complex number."""
    return complex(z.real * factor, z.imag * factor)


@compiled
def energy(array: np.ndarray) -> float:
    """Return the sum of |entry|² over a contiguous complex array."""
    parts = array.reshape(array.size).view(np.float64)
    if 64 < len(parts) < 10_000:  # below, a BLAS call costs too much; above, it starts threads
        return np.dot(parts, parts)
    total = 0.0
    for part in parts:
        total += part * part
    return total


@compiled
def scale(arrays: Arrays, index: int) -> Instance:
    """Return instance `index` in solver units."""
    G_t, G_r, H_s = row(arrays.G_t, index), row(arrays.G_r, index), row(arrays.H_s, index)
    h_BU, h_RU, h_R = row(arrays.h_BU, index), row(arrays.h_RU, index), row(arrays.h_R, index)
    (Nr, K), (M, Nt) = h_BU.shape, G_t.shape
    noise, P_U = row(arrays.noise_power, index), row(arrays.P_U, index)
    probing = np.sqrt(row(arrays.P_BS, index) / noise)
    ris = np.sqrt(energy(G_r) / max(G_r.size, 1))

    direct = np.empty((Nr, K + Nt), np.complex128)
    incident = np.empty((K + Nt, M), np.complex128)
    reflect = np.empty((Nr, M), np.complex128)
    for j in range(K + Nt):
        amplitude = np.sqrt(P_U[j] / noise) if j < K else probing
        for r in range(Nr):
            direct[r, j] = times(h_BU[r, j] if j < K else H_s[j - K, r].conjugate(), amplitude)
        source, column = (h_RU, j) if j < K else (G_t, j - K)
        for m in range(M):
            incident[j, m] = times(source[m, column], amplitude * ris)
    inverse = 1 / ris if ris > 0 else 0.0
    for r in range(Nr):
        for m in range(M):
            reflect[r, m] = times(G_r[m, r].conjugate(), inverse)

    echo = np.sqrt(energy(h_R))
    h_T = row(arrays.h_T, index) * (probing * echo * np.sqrt(row(arrays.rcs, index)))
    weights, min_rate = row(arrays.weights, index), row(arrays.min_rate, index)
    floors = np.empty(K + 1)
    total = 0.0
    for k in range(K):
        floors[k] = np.expm1(min_rate[k] * np.log(2.0))
        total += weights[k]
    floors[K] = row(arrays.Gamma_r, index)
    return Instance(
        direct,
        incident,
        reflect,
        h_T,
        h_R * (1 / echo if echo > 0 else 0.0),
        weights * (K / total if total > 0 else 0.0),
        floors,
        int(row(arrays.phase_bits, index)) if M else 0,
    )


@jitable
def effective_channels(instance: Instance, phi: np.ndarray) -> np.ndarray:
    """Return [h_U, G] = direct + G_r^H diag(φ) [h_RU, G_t], shape (Nr, K+Nt)."""
    return instance.direct + (instance.reflect * phi) @ instance.incident.T


@compiled
def project_phases(z: np.ndarray, bits: int) -> np.ndarray:
    """Return the nearest unit-modulus vector, on multiples of 2π/2^bits if bits > 0."""
    phi = np.empty(len(z), np.complex128)
    step = 2 * np.pi / 2**bits
    for m in range(len(z)):
        if bits:
            angle = step * np.rint(np.arctan2(z[m].imag, z[m].real) / step)
            phi[m] = complex(np.cos(angle), np.sin(angle))
        else:
            size = power(z[m])
            phi[m] = 1.0 if size == 0 else times(z[m], 1 / np.sqrt(size))
    return phi
