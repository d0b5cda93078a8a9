"""Receive filters and the paper's SINRs, in solver units and float64.

H (Nr, K+Nt) is [h_U, G]. Streams are the K users, then the echo; filters are rows.
"""

import numpy as np

from unfold.runtime.jit import compiled, internal
from unfold.system.scaling import Instance, power, times


@compiled
def signatures(instance: Instance, H: np.ndarray, W: np.ndarray) -> np.ndarray:
    """Return what the BS receives from each source, as rows (K + 1 + columns of W, Nr).

    The rows are h_U,k at full power, the echo h_R ‖h_T^H W‖, and the columns of G W.
    """
    Nr, K = len(H), len(instance.weights)
    Nt, beams = W.shape
    rows = np.zeros((K + 1 + beams, Nr), np.complex128)
    lit = 0.0
    for b in range(beams):
        toward = 0j
        for t in range(Nt):
            toward += instance.h_T[t].conjugate() * W[t, b]
            for r in range(Nr):
                rows[K + 1 + b, r] += H[r, K + t] * W[t, b]
        lit += power(toward)
    for r in range(Nr):
        for k in range(K):
            rows[k, r] = H[r, k]
        rows[K, r] = times(instance.h_R[r], np.sqrt(lit))
    return rows


@internal
def _covariance_factor(rows: np.ndarray, powers: np.ndarray) -> np.ndarray:
    """Return L with L L^H = I + Σ power · row row^H, by rotations that cannot break down."""
    Nr = rows.shape[1]
    L = np.zeros((Nr + 1, Nr), np.complex128)  # the last row holds the vector being absorbed
    for r in range(Nr):
        L[r, r] = 1.0
    for j in range(len(rows)):
        amplitude = np.sqrt(powers[min(j, len(powers) - 1)])
        if amplitude == 0:
            continue
        for r in range(Nr):
            L[Nr, r] = times(rows[j, r], amplitude)
        for r in range(Nr):
            length = np.sqrt(L[r, r].real ** 2 + power(L[Nr, r]))
            cosine, sine = L[r, r].real / length, times(L[Nr, r], 1 / length)
            L[r, r] = length
            for i in range(r + 1, Nr):
                old = L[i, r]
                L[i, r] = times(old, cosine) + sine.conjugate() * L[Nr, i]
                L[Nr, i] = times(L[Nr, i], cosine) - sine * old
    return L


@compiled
def mmse_filters(rows: np.ndarray, powers: np.ndarray) -> np.ndarray:
    """Return unit-norm u_j ∝ C⁻¹ row_j (K+1, Nr), with C the received covariance.

    `powers` (K+1) scales each user, and the echo together with the SI. The filters maximise
    every SINR, and exist at zero power too.
    """
    Nr = rows.shape[1]
    L = _covariance_factor(rows, powers)
    U = np.empty((len(powers), Nr), np.complex128)
    for j in range(len(powers)):
        for r in range(Nr):
            value = rows[j, r]
            for i in range(r):
                value -= L[r, i] * U[j, i]
            U[j, r] = times(value, 1 / L[r, r].real)
        size = 0.0
        for r in range(Nr - 1, -1, -1):
            value = U[j, r]
            for i in range(r + 1, Nr):
                value -= L[i, r].conjugate() * U[j, i]
            U[j, r] = times(value, 1 / L[r, r].real)
            size += power(U[j, r])
        for r in range(Nr):
            U[j, r] = 1 / np.sqrt(Nr) if size == 0 else times(U[j, r], 1 / np.sqrt(size))
    return U


@compiled
def couplings(rows: np.ndarray, U: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Return wanted (K+1) and leaked (K+1, K+1) power at unit-norm filters, per unit sent.

    leaked[i, j] reaches filter i from stream j. The SI counts as leakage of the echo's stream.
    """
    streams = len(U)
    wanted, leaked = np.empty(streams), np.zeros((streams, streams))
    for i in range(streams):
        for j in range(len(rows)):
            output = 0j
            for r in range(rows.shape[1]):
                output += U[i, r].conjugate() * rows[j, r]
            if i == j:
                wanted[i] = power(output)
            else:
                leaked[i, min(j, streams - 1)] += power(output)
    return wanted, leaked


@compiled
def sinrs(wanted: np.ndarray, leaked: np.ndarray, powers: np.ndarray) -> np.ndarray:
    """Return SINR_i = x_i wanted_i / (1 + Σ_j leaked_ij x_j) for stream powers x (K+1)."""
    result = np.empty(len(powers))
    for i in range(len(powers)):
        disturbance = 1.0
        for j in range(len(powers)):
            disturbance += leaked[i, j] * powers[j]
        result[i] = powers[i] * wanted[i] / disturbance
    return result


@compiled
def weighted_rate(instance: Instance, sinr: np.ndarray) -> float:
    """Return Σ_k weight_k ln(1 + SINR_k) in nats, with the instance's mean-1 weights."""
    total = 0.0
    for k in range(len(instance.weights)):
        total += instance.weights[k] * np.log1p(sinr[k])
    return total
