"""The fit a_m b_m^T of a cascade's slice at each RIS element, in compiled code."""

import math

import numpy as np

from unfold.runtime.jit import compiled, inlined, leaf

EXACT = 1e-12  # of a column's power: above what single precision leaves, and below any noise
_ITERATIONS, _TINY = 16, 1e-300


@inlined
def _power(z: complex) -> float:
    return z.real * z.real + z.imag * z.imag


@inlined
def _total(x: np.ndarray) -> float:
    total = 0.0
    for entry in x:
        total += entry
    return total


@leaf
def _begin(C: np.ndarray, a: np.ndarray, sizes: np.ndarray, rows: np.ndarray) -> None:
    """Scale each column of C (J, R, M) to unit power, and take each slice's strongest for a."""
    (J, R, M), powers, most = C.shape, rows[0], rows[1]
    for m in range(M):
        most[m] = -1.0
    for j in range(J):
        for m in range(M):
            powers[m] = 0.0
        for r in range(R):
            for m in range(M):
                powers[m] += _power(C[j, r, m])
        sizes[j] = math.sqrt(_total(powers))
        scale = 1 / sizes[j] if sizes[j] else 1.0
        for r in range(R):
            for m in range(M):
                C[j, r, m] = complex(C[j, r, m].real * scale, C[j, r, m].imag * scale)
        for m in range(M):
            power = powers[m] * scale * scale
            if power > most[m]:
                most[m] = power
                for r in range(R):
                    a[r, m] = C[j, r, m]


@leaf
def _project(
    C: np.ndarray, a: np.ndarray, b: np.ndarray, left: np.ndarray, rests: np.ndarray
) -> None:
    """Make each a_m a unit vector with a real first entry, and set b_m = a_m^H C_m.

    `left` (J) becomes the power of each column that this fit leaves.
    """
    J, R, M = C.shape
    for m in range(M):
        power, first = _TINY, math.sqrt(_power(a[0, m]))
        for r in range(R):
            power += _power(a[r, m])
        turn = a[0, m].conjugate() * (1 / first) if first else 1 + 0j
        turn *= 1 / math.sqrt(power)
        for r in range(R):
            a[r, m] *= turn
    for j in range(J):
        for m in range(M):
            b[j, m], rests[m] = 0, 0.0
        for r in range(R):
            for m in range(M):
                b[j, m] += a[r, m].conjugate() * C[j, r, m]
        for r in range(R):
            for m in range(M):
                rests[m] += _power(C[j, r, m] - a[r, m] * b[j, m])
        left[j] = _total(rests)


@leaf
def _estimate_noise(b: np.ndarray, left: np.ndarray, noise: np.ndarray, kept: np.ndarray) -> None:
    """The fit absorbs a part of each column's noise: the column's share of the fit."""
    J, M = b.shape
    kept[:] = 1
    for m in range(M):
        total = _TINY
        for j in range(J):
            total += _power(b[j, m]) / noise[j]
        for j in range(J):
            kept[j] -= _power(b[j, m]) / noise[j] / total / M
    for j in range(J):
        noise[j] = left[j] / (max(kept[j], 0.0) + EXACT) + EXACT


@compiled
def fit_slices(C: np.ndarray, a: np.ndarray, b: np.ndarray, shares: np.ndarray) -> bool:
    """Fill a (n, R, M) and b (n, J, M) for C (n, J, R, M), and return whether they fit exactly.

    C is overwritten. `shares` (n, 2) gets the mean share of a column's power that is left, and the
    number of columns with any power.

    This is the power method, with each column weighted by the inverse of its noise power, as
    estimated from the last residual. So a noisy user does not spoil the others' channels. Every a_m
    gets unit power per entry, since the networks take ‖b_m‖ for an element's whole gain. Its first
    entry is real, so that similar cascades give similar hops, as a warm start needs.
    """
    (n, J, R, M), is_exact = C.shape, True
    work, rows = np.empty((4, J)), np.empty((2, M))
    sizes, left, noise, spare = work[0], work[1], work[2], work[3]
    for i in range(n):
        _begin(C[i], a[i], sizes, rows)
        noise[:] = 1
        for number in range(_ITERATIONS):
            _project(C[i], a[i], b[i], left, rows[0])
            worst, columns = 0.0, 0
            for j in range(J):
                worst, columns = max(worst, left[j]), columns + (sizes[j] > 0)
            shares[i, 0], shares[i, 1] = _total(left) / max(columns, 1), columns
            if worst < EXACT or number == _ITERATIONS - 1:
                is_exact &= worst < EXACT
                break
            if number > 1:
                _estimate_noise(b[i], left, noise, spare)
            for r in range(R):
                for m in range(M):
                    a[i, r, m] = 0
                for j in range(J):
                    for m in range(M):
                        a[i, r, m] += C[i, j, r, m] * b[i, j, m].conjugate() * (1 / noise[j])
        for r in range(R):
            for m in range(M):
                a[i, r, m] *= math.sqrt(R)
        for j in range(J):
            for m in range(M):
                b[i, j, m] *= sizes[j] / math.sqrt(R)
    return is_exact
