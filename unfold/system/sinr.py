"""What the BS receives, its filters, the SINRs and their slopes, in solver units and float64.

This is the final check's arithmetic, on which the classical methods build too. It shares nothing
with the tensor functions of `unfold.system.physics`.
"""

from typing import NamedTuple

import numpy as np

from unfold.compat import forwarding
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
from unfold.runtime.jit import compiled, leaf
from unfold.system.problem import Dimensions
from unfold.system.scaling import Instance

__getattr__ = forwarding(__name__)


@borrowed
class Candidate(NamedTuple):
    """One design, and what follows from it. Each function below fills the next part.

    The design has phases phi (M), beams W as rows (beams, Nt), powers x (K+1) in budgets, of
    which the last scales W W^H, and a unit-norm filter per stream, U (S, Nr). H (Nr, K+Nt), h_T
    and h_R are the channels at phi. `rows` (S + beams, Nr) arrive from each stream, and from the
    SI of each beam, at x = 1. A filter passes `wanted` (S) of its stream, and `leaked` (S, K+1) of
    all else that each power drives. `turned` and `factor` are working space.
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
    """Return a draft of zeros."""
    M, K, Nt, Nr, R, _ = dimensions
    S = K + R
    shapes = (S, Nr), (Nr, K + Nt), (R, Nt), (R, Nr), (S + beams, Nr)
    U, H, h_T, h_R, rows = (np.zeros(shape, complex) for shape in shapes)
    design = np.zeros(M, complex), np.zeros((beams, Nt), complex), np.zeros(K + 1), U
    heard = rows, np.zeros(S), np.zeros((S, K + 1)), np.zeros(S)
    return Candidate(
        *design, H, h_T, h_R, *heard, aligned((Nr, M)), np.zeros((Nr + 1, Nr), complex)
    )


@compiled
def effective_channels(s: Instance, d: Candidate) -> None:
    """Fill H = direct + reflect Φ incident^T, and each reflector's h_T and h_R likewise."""
    K, (R, Nt), through = len(s.weights), s.h_T.shape, len(s.inward) > 0
    for r in range(len(s.reflect)):
        conjugate_product(s.reflect[r], d.phi, d.turned[r])
    inners(d.turned, s.incident, d.H)
    for r in range(len(s.reflect)):
        for j in range(K + Nt):
            d.H[r, j] += s.direct[r, j]
        for echo in range(R):
            heard = inner(d.turned[r], s.inward[echo]) if through else 0j
            d.h_R[echo, r] = s.h_R[echo, r] + heard
    for echo in range(R):
        if through:
            conjugate_product(s.outward[echo], d.phi, d.turned[0])
        for t in range(Nt):
            lit = inner(s.incident[K + t], d.turned[0]) if through else 0j
            d.h_T[echo, t] = s.h_T[echo, t] + lit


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
        lit = 0.0
        for b in range(beams):
            lit += power(inner(d.h_T[echo], d.W[b]))
        for r in range(Nr):
            d.rows[K + echo, r] = times(d.h_R[echo, r], np.sqrt(lit))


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


@leaf
def sinrs(d: Candidate, x: np.ndarray) -> None:
    """Fill SINR_j = x_j wanted_j / (1 + Σ_i leaked_ji x_i) for powers x."""
    for j in range(len(d.sinr)):
        disturbance = 1.0
        for i in range(len(x)):
            disturbance += d.leaked[j, i] * x[i]
        d.sinr[j] = x[min(j, len(x) - 1)] * d.wanted[j] / disturbance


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


@compiled
def weighted_rate(s: Instance, d: Candidate) -> float:
    """Return Σ_k weight_k ln(1 + SINR_k) in nats, with the instance's mean-1 weights."""
    total = 0.0
    for k in range(len(s.weights)):
        total += s.weights[k] * np.log1p(d.sinr[k])
    return total
