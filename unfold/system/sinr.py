"""Effective channels, MMSE filters and SINRs of one scaled instance, compiled and in float64.

This is the arithmetic of the final check, and the classical solvers build on it too. It shares
no code with `unfold.system.physics`, so that the check is independent of the networks.
"""

from typing import NamedTuple

import numpy as np

from unfold.runtime.algebra import (
    absorb,
    aligned,
    conjugate_product,
    inner,
    inners,
    normalise,
    power,
    solve,
    start_factor,
    times,
)
from unfold.runtime.borrowed import borrowed
from unfold.runtime.jit import compiled, inlined, leaf
from unfold.system.problem import Dimensions
from unfold.system.scaling import Instance


@borrowed
class Candidate(NamedTuple):
    """One design, and what follows from it. The functions below fill it, in their order.

    The design has phases phi (M), beams W as rows (beams, Nt), and a unit-norm filter per stream,
    U (S, Nr). x (K+1) holds each power over its budget: the users', then the probing power, which
    scales W W^H. H (Nr, K+Nt), h_T and h_R are the effective channels at phi.

    `rows` (S + beams, Nr) are the vectors that arrive at x = 1: one per stream, then the
    self-interference (SI) of each beam. At x = 1, filter j puts out the power wanted[j] of its own
    stream, and the interference leaked[j, i] (S, K+1) due to power i. The rest are buffers.
    """

    phi: np.ndarray
    W: np.ndarray
    x: np.ndarray
    U: np.ndarray
    H: np.ndarray
    h_T: np.ndarray
    h_R: np.ndarray
    rows: np.ndarray
    wanted: np.ndarray
    leaked: np.ndarray
    sinr: np.ndarray
    turned: np.ndarray
    factor: np.ndarray


def blank_candidate(dimensions: Dimensions, beams: int = 1) -> Candidate:
    """Return a candidate of zeros."""
    M, K, Nt, Nr, R, _ = dimensions
    S = K + R
    shapes = (S, Nr), (Nr, K + Nt), (R, Nt), (R, Nr), (S + beams, Nr)
    U, H, h_T, h_R, rows = (np.zeros(shape, complex) for shape in shapes)
    design = np.zeros(M, complex), np.zeros((beams, Nt), complex), np.zeros(K + 1), U
    outputs = np.zeros(S), np.zeros((S, K + 1)), np.zeros(S)
    buffers = aligned((Nr, M)), np.zeros((Nr + 1, Nr), complex)
    return Candidate(*design, H, h_T, h_R, rows, *outputs, *buffers)


@compiled
def effective_channels(s: Instance, d: Candidate) -> None:
    """Fill H = direct + reflect Φ incident^T, and each reflector's h_T and h_R likewise."""
    K, (R, Nt), via_ris = len(s.weights), s.h_T.shape, len(s.inward) > 0
    for r in range(len(s.reflect)):
        conjugate_product(s.reflect[r], d.phi, d.turned[r])
    inners(d.turned, s.incident, d.H)
    for r in range(len(s.reflect)):
        for j in range(K + Nt):
            d.H[r, j] += s.direct[r, j]
        for echo in range(R):
            reflected = inner(d.turned[r], s.inward[echo]) if via_ris else 0j
            d.h_R[echo, r] = s.h_R[echo, r] + reflected
    for echo in range(R):
        if via_ris:
            conjugate_product(s.outward[echo], d.phi, d.turned[0])
        for t in range(Nt):
            reflected = inner(s.incident[K + t], d.turned[0]) if via_ris else 0j
            d.h_T[echo, t] = s.h_T[echo, t] + reflected


@compiled
def signatures(d: Candidate) -> None:
    """Fill `rows` with the users' h_k, the echoes h_R ‖h_T^H W‖, and the columns of G W."""
    K, (S, Nr), (beams, Nt) = len(d.x) - 1, d.U.shape, d.W.shape
    for r in range(Nr):
        for k in range(K):
            d.rows[k, r] = d.H[r, k]
        for b in range(beams):
            si = 0j
            for t in range(Nt):
                si += d.H[r, K + t] * d.W[b, t]
            d.rows[S + b, r] = si
    for echo in range(S - K):
        illumination = 0.0
        for b in range(beams):
            illumination += power(inner(d.h_T[echo], d.W[b]))
        for r in range(Nr):
            d.rows[K + echo, r] = times(d.h_R[echo, r], np.sqrt(illumination))


@compiled
def mmse_filters(d: Candidate) -> None:
    """Fill U with u_j ∝ C⁻¹ row_j, for the received covariance C.

    These filters maximise every SINR, and exist at zero power too.
    """
    start_factor(d.factor, 1.0)
    for j in range(len(d.rows)):
        absorb(d.factor, d.rows[j], d.x[min(j, len(d.x) - 1)])
    for j in range(len(d.U)):
        solve(d.factor, d.rows[j], d.U[j])
        normalise(d.U[j])


@inlined
def disturbance(d: Candidate, j: int, x: np.ndarray) -> float:
    """Return 1 + Σ_i leaked_ji x_i: the noise and the interference of powers x at filter j."""
    total = 1.0
    for i in range(len(x)):
        total += d.leaked[j, i] * x[i]
    return total


@leaf
def sinrs(d: Candidate, x: np.ndarray) -> None:
    """Fill SINR_j = x_j wanted_j / disturbance_j for powers x (K+1)."""
    for j in range(len(d.sinr)):
        d.sinr[j] = x[min(j, len(x) - 1)] * d.wanted[j] / disturbance(d, j, x)


@compiled
def compute_sinrs(d: Candidate) -> None:
    """Fill `wanted`, `leaked` and `sinr` for the present filters."""
    K, rows, leaked = len(d.x) - 1, d.rows, d.leaked
    for j in range(len(d.U)):
        leaked[j, K] = 0.0
        for i in range(len(rows)):
            output = power(inner(d.U[j], rows[i]))
            if i == j:
                d.wanted[j], output = output, 0.0
            leaked[j, min(i, K)] = output if i < K else leaked[j, K] + output
    sinrs(d, d.x)


@inlined
def si_adjoint(d: Candidate, u: np.ndarray, into: np.ndarray) -> None:
    """Set `into` (Nt) to a = G^H u, so that a beam w leaks the amplitude a^H w into a filter u."""
    K = len(d.x) - 1
    for t in range(len(into)):
        into[t] = 0j
        for r in range(len(u)):
            into[t] += d.H[r, K + t].conjugate() * u[r]


@compiled
def weighted_rate(s: Instance, d: Candidate) -> float:
    """Return Σ_k weight_k ln(1 + SINR_k) in nats, with the instance's mean-1 weights."""
    total = 0.0
    for k in range(len(s.weights)):
        total += s.weights[k] * np.log1p(d.sinr[k])
    return total
