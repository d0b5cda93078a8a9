"""The fit a_m b_m^T of a cascade's slice at each RIS element, in compiled code."""

import math

import numpy as np

from unfold.runtime.jit import compiled, inlined, leaf

EXACT = 1e-12  # of a column's power: above what single precision leaves, and below any noise
_ITERATIONS, _TINY = 16, 1e-300


@inlined
def _power(z: complex) -> float:
    return z.real * z.real + z.imag * z.imag


@leaf
def _begin(C: np.ndarray, a: np.ndarray, sizes: np.ndarray, scales: np.ndarray) -> None:
    """Scale each column of C (M, R, J) to unit power, and take each slice's strongest for a."""
    M, R, J = C.shape
    sizes[:] = 0
    for m in range(M):
        for r in range(R):
            for j in range(J):
                sizes[j] += _power(C[m, r, j])
    for j in range(J):
        sizes[j] = math.sqrt(sizes[j])
        scales[j] = 1 / sizes[j] if sizes[j] else 1.0
    for m in range(M):
        strongest, most = 0, 0.0
        for j in range(J):
            power = 0.0
            for r in range(R):
                C[m, r, j] = complex(C[m, r, j].real * scales[j], C[m, r, j].imag * scales[j])
                power += _power(C[m, r, j])
            if power > most:
                strongest, most = j, power
        for r in range(R):
            a[m, r] = C[m, r, strongest]


@leaf
def _project(C: np.ndarray, a: np.ndarray, b: np.ndarray, left: np.ndarray) -> None:
    """Make each a_m a unit vector with a real first entry, and set b_m = a_m^H C_m.

    `left` (J) becomes the power of each column that this fit leaves.
    """
    M, R, J = C.shape
    left[:] = 0
    for m in range(M):
        power, first = _TINY, math.sqrt(_power(a[m, 0]))
        for r in range(R):
            power += _power(a[m, r])
        turn = a[m, 0].conjugate() * (1 / first) if first else 1 + 0j
        turn *= 1 / math.sqrt(power)
        for r in range(R):
            a[m, r] *= turn
        for j in range(J):
            entry, rest = 0j, 0.0
            for r in range(R):
                entry += a[m, r].conjugate() * C[m, r, j]
            for r in range(R):
                rest += _power(C[m, r, j] - a[m, r] * entry)
            b[m, j] = entry
            left[j] += rest


@leaf
def _estimate_noise(b: np.ndarray, left: np.ndarray, noise: np.ndarray, kept: np.ndarray) -> None:
    """The fit absorbs a part of each column's noise: the column's share of the fit."""
    M, J = b.shape
    kept[:] = 1
    for m in range(M):
        total = _TINY
        for j in range(J):
            total += _power(b[m, j]) / noise[j]
        for j in range(J):
            kept[j] -= _power(b[m, j]) / noise[j] / total / M
    for j in range(J):
        noise[j] = left[j] / (max(kept[j], 0.0) + EXACT) + EXACT


@compiled
def fit_slices(
    C: np.ndarray, a: np.ndarray, b: np.ndarray, shares: np.ndarray, work: np.ndarray
) -> None:
    """Fill a (n, M, R) and b (n, M, J) for C (n, M, R, J), which is overwritten. `work` is (4, J).

    `shares` (n, 3) gets the mean and the largest share of a column's power that is left, and the
    number of columns with any power.

    This is the power method, with each column weighted by the inverse of its noise power, as
    estimated from the last residual. So a noisy user does not spoil the others' channels. Every a_m
    gets unit power per entry, since the networks take ‖b_m‖ for an element's whole gain. Its first
    entry is real, so that similar cascades give similar hops, as a warm start needs.
    """
    n, M, R, J = C.shape
    sizes, left, noise, spare = work[0], work[1], work[2], work[3]
    for i in range(n):
        _begin(C[i], a[i], sizes, spare)
        noise[:] = 1
        for number in range(_ITERATIONS):
            _project(C[i], a[i], b[i], left)
            total, worst, columns = 0.0, 0.0, 0
            for j in range(J):
                total, worst = total + left[j], max(worst, left[j])
                columns += sizes[j] > 0
            shares[i, 0], shares[i, 1], shares[i, 2] = total / max(columns, 1), worst, columns
            if worst < EXACT or number == _ITERATIONS - 1:
                break
            if number > 1:
                _estimate_noise(b[i], left, noise, spare)
            for m in range(M):
                for r in range(R):
                    a[i, m, r] = 0
                    for j in range(J):
                        a[i, m, r] += C[i, m, r, j] * b[i, m, j].conjugate() * (1 / noise[j])
        for m in range(M):
            for r in range(R):
                a[i, m, r] *= math.sqrt(R)
            for j in range(J):
                b[i, m, j] *= sizes[j] / math.sqrt(R)
