"""The one gate that every design leaves through: check in float64, then return to SI units."""

from typing import NamedTuple

import numpy as np

from unfold.runtime.jit import compiled, internal
from unfold.system.floors import meet_floors
from unfold.system.layout import Sizes
from unfold.system.scaling import (
    Instance,
    effective_channels,
    energy,
    power,
    project_phases,
    row,
    times,
)
from unfold.system.sinr import couplings, signatures, sinrs
from unfold.system.variables import Arrays

TOLERANCE = 5e-7  # half of the promised 1e-6, so that any other float64 check agrees

# Bits of a design's `faults`; 0 is feasible.
RADAR_FLOOR, UNREACHABLE, MIN_RATE, BUDGET, PHASES, NOT_FINITE, OUTAGE = (2**b for b in range(7))


class Designs(NamedTuple):
    """The arrays of n designs, in SI units. `short` (n, K) marks users below their min_rate.

    The method itself fills `iterations` and `converged`.
    """

    phi: np.ndarray
    W: np.ndarray
    q: np.ndarray
    U: np.ndarray
    u_0: np.ndarray
    rates: np.ndarray
    sum_rate: np.ndarray
    radar_sinr: np.ndarray
    faults: np.ndarray
    short: np.ndarray
    iterations: np.ndarray
    converged: np.ndarray


def allocate(sizes: Sizes) -> Designs:
    """Return arrays for `record` to fill."""
    n, M, K, Nt, Nr = sizes
    return Designs(
        np.empty((n, M), complex),
        np.empty((n, Nt, Nt), complex),
        np.empty((n, K)),
        np.empty((n, Nr, K), complex),
        np.empty((n, Nr), complex),
        np.empty((n, K)),
        np.empty(n),
        np.empty(n),
        np.empty(n, np.int64),
        np.empty((n, K), bool),
        np.zeros(n, np.int64),
        np.zeros(n, bool),
    )


@internal
def _phases_hold(phi: np.ndarray, bits: int) -> bool:
    worst = 0.0
    for m in range(len(phi)):
        worst = max(worst, abs(power(phi[m]) - 1))
    if bits:
        nearest = project_phases(phi, bits)
        for m in range(len(phi)):
            worst = max(worst, np.sqrt(power(phi[m] - nearest[m])))
    return worst <= TOLERANCE


@compiled
def record(
    arrays: Arrays,
    index: int,
    instance: Instance,
    phi: np.ndarray,
    H: np.ndarray,
    W: np.ndarray,
    x: np.ndarray,
    U: np.ndarray,
    out: Designs,
) -> None:
    """Score a scaled design against every constraint of (P0) and store it as row `index`.

    H is the effective channel at φ. The design sends √x[K] W and user powers x[:K], and has
    unit-norm filters U (K+1, Nr). A design that is not finite is stored as silence.
    """
    K, Nt, floors = len(x) - 1, len(W), instance.floors
    wanted, leaked = couplings(signatures(instance, H, W), U)
    sinr = sinrs(wanted, leaked, x)
    total = energy(phi) + energy(W) + energy(U)
    for j in range(K + 1):
        total += sinr[j] + x[j]
    finite = np.isfinite(total)

    faults = 0 if finite else NOT_FINITE
    if sinr[K] < floors[K] * (1 - TOLERANCE):
        faults |= RADAR_FLOOR
    if floors[K] * (1 - TOLERANCE) > energy(instance.h_T):
        faults |= UNREACHABLE
    if x[K] * energy(W) > 1 + TOLERANCE:
        faults |= BUDGET
    if not _phases_hold(phi, instance.phase_bits):
        faults |= PHASES
    weights, P_U = row(arrays.weights, index), row(arrays.P_U, index)
    sum_rate = 0.0
    for k in range(K):
        out.short[index, k] = sinr[k] < floors[k] * (1 - TOLERANCE)
        if out.short[index, k]:
            faults |= MIN_RATE
        if x[k] < 0 or x[k] > 1 + TOLERANCE:
            faults |= BUDGET
        out.q[index, k] = x[k] * P_U[k] if finite else 0.0
        out.rates[index, k] = np.log1p(sinr[k]) / np.log(2.0) if finite else 0.0
        sum_rate += weights[k] * out.rates[index, k]

    for m in range(len(phi)):
        out.phi[index, m] = phi[m] if finite else 1.0
    amplitude = np.sqrt(x[K] * row(arrays.P_BS, index))
    for t in range(Nt):
        for b in range(Nt):
            out.W[index, t, b] = times(W[t, b], amplitude) if finite and b < W.shape[1] else 0.0
    for r in range(U.shape[1]):
        for k in range(K):
            out.U[index, r, k] = U[k, r] if finite else 0.0
        out.u_0[index, r] = U[K, r] if finite else 0.0
    out.radar_sinr[index] = sinr[K] if finite else 0.0
    out.sum_rate[index] = 0.0 if faults else sum_rate
    out.faults[index] = faults


@compiled
def finish(
    arrays: Arrays,
    index: int,
    instance: Instance,
    phases: np.ndarray,
    v: np.ndarray,
    powers: np.ndarray,
    out: Designs,
) -> None:
    """Complete phases, a beam direction and stream powers (K+1) to a design, and record it."""
    phi = project_phases(phases, instance.phase_bits)
    H = effective_channels(instance, phi)
    W, x, U = meet_floors(instance, H, v, powers)
    record(arrays, index, instance, phi, H, W, x, U, out)
