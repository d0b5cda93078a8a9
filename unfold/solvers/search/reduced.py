"""The reduced problem: the filters are the best ones, and the probing power follows from a floor.

Its variables are z = (θ (M), a (K), Re b, Im b (Nt each), t), with φ = exp(jθ), user powers
sin² a and the beam's direction basis · b. The hardest target gets exp(t²) times its floor; alone,
it is best served at t = 0, which is a stationary point. The hardest target's stream is `lead`.
"""

from typing import NamedTuple

import numpy as np

from unfold.runtime.algebra import add, energy, fill, inner, normalise, times
from unfold.runtime.borrowed import borrowed
from unfold.runtime.jit import compiled, leaf
from unfold.system.physics.limits import TINY
from unfold.system.problem import Dimensions
from unfold.system.scaling import Instance, hardest, spent
from unfold.system.sinr import (
    Candidate,
    compute_sinrs,
    disturbance,
    effective_channels,
    mmse_filters,
    si_adjoint,
    signatures,
    sinrs,
)

MAX_PROBING = 1e3  # times the BS budget; the multiplier of that budget brings the power back
_PROBING_STEPS, _PROBING_CHANGE = 60, 1e-6  # of Newton's method, which then is within 1e-12


class Lagrangian(NamedTuple):
    """Augmented-Lagrangian terms, and what is held fixed.

    `multipliers` (S+1) belong to the constraints of `cost`, and `rho` is the penalty parameter ρ.
    `basis` (Nt, Nt) preconditions the beam. Without `free_phases` the phases are held.
    """

    basis: np.ndarray
    multipliers: np.ndarray
    rho: float
    free_phases: bool


@borrowed
class Derivatives(NamedTuple):
    """The objective's `gradient` (z) and `violations` (S+1), then buffers.

    `c` (S+1) weights each stream's rate. `own` and `others` (S) are that rate's derivatives in the
    wanted and the unwanted power at its filter. `in_rows` and `in_v` are the gradients in the
    conjugates of the candidate's `rows` and beam.
    """

    gradient: np.ndarray
    violations: np.ndarray
    c: np.ndarray
    own: np.ndarray
    others: np.ndarray
    in_rows: np.ndarray
    in_v: np.ndarray
    sums: np.ndarray


def blank_derivatives(dimensions: Dimensions) -> Derivatives:
    """Return arrays for `objective` to fill."""
    M, K, Nt, Nr, R, _ = dimensions
    real = [np.zeros(size) for size in (M + K + 2 * Nt + 1, *[K + R + 1] * 2, *[K + R] * 2)]
    buffers = [np.zeros(shape, complex) for shape in ((K + R + 1, Nr), Nt, (3, M))]
    return Derivatives._make(real + buffers)


@leaf
def probe(d: Candidate, stream: int, aim: float, steps: int) -> None:
    """Move the probing power to where a stream's SINR is `aim`, in turns with the filters."""
    K = len(d.x) - 1
    for _ in range(steps):
        mmse_filters(d)
        compute_sinrs(d)
        p, gain = d.x[K], d.wanted[stream] - aim * d.leaked[stream, K]
        rest = disturbance(d, stream, d.x[:K])
        d.x[K] = min(aim * rest / gain if gain > 0 else 10 * p, MAX_PROBING)
        if not abs(d.x[K] - p) > _PROBING_CHANGE * p:
            break
    sinrs(d, d.x)


@leaf
def _backpropagate(s: Instance, d: Candidate, out: Derivatives, to_phases: bool) -> None:
    """Fill `in_v` with the gradient of Σ c_j ln(1 + SINR_j) in v*, and sums[0] with that in φ."""
    K, (S, Nr), v, D = len(s.weights), d.U.shape, d.W[0], out.in_rows
    fill(D, 0j)
    for i in range(S + 1):
        for j in range(S):
            derivative = out.c[j] * d.x[min(i, K)] * (out.own[j] if i == j else out.others[j])
            add(D[i], times(inner(d.U[j], d.rows[i]), derivative), d.U[j])
    M = len(d.phi) if to_phases else 0
    back, beam, sources = out.sums[0], out.sums[1], out.sums[2]
    fill(out.sums[:2], 0j)
    for t in range(len(v)):
        add(beam, v[t], s.incident[K + t])
    si_adjoint(d, D[S], out.in_v)
    for echo in range(S - K):
        sent = inner(d.h_T[echo], v)
        in_sent = times(sent, inner(D[K + echo], d.h_R[echo]).real / (abs(sent) + TINY))
        add(out.in_v, in_sent, d.h_T[echo])
        for r in range(Nr):
            D[K + echo, r] = times(D[K + echo, r], abs(sent))
        for m in range(M if len(s.outward) else 0):
            back[m] += in_sent.conjugate() * s.outward[echo, m] * beam[m]
    for r in range(Nr if M else 0):
        for m in range(M):
            sources[m] = D[S, r].conjugate() * beam[m]
        for i in range(K + len(s.inward)):
            add(sources, D[i, r].conjugate(), s.incident[i] if i < K else s.inward[i - K])
        reflect = s.reflect[r]
        for m in range(M):
            back[m] += reflect[m] * sources[m]


@leaf
def set_phases(z: np.ndarray, s: Instance, d: Candidate) -> None:
    """Fill the candidate's phases from z, and its channels."""
    for m in range(len(d.phi)):
        d.phi[m] = complex(np.cos(z[m]), np.sin(z[m]))
    effective_channels(s, d)


@leaf
def lead_sinr(z: np.ndarray, s: Instance) -> float:
    """Return the SINR that z gives the hardest target."""
    return s.floors[len(s.weights) + hardest(s)] * np.exp(min(z[-1] ** 2, 100.0))


@leaf
def _set_powers_and_beam(z: np.ndarray, s: Instance, d: Candidate, penalty: Lagrangian) -> float:
    """Fill the rest of the candidate from z; return the length of basis · b."""
    M, K, v = len(d.phi), len(s.weights), d.W[0]
    Nt, lead = len(v), K + hardest(s)
    for k in range(K):
        d.x[k] = np.sin(z[M + k]) ** 2
    for t in range(Nt):
        v[t] = 0j
        for i in range(Nt):
            v[t] += penalty.basis[t, i] * complex(z[M + K + i], z[M + K + Nt + i])
    length, aim = np.sqrt(energy(v)), lead_sinr(z, s)
    normalise(v)
    signatures(d)
    d.x[K] = min(aim / (energy(d.rows[lead]) + TINY), MAX_PROBING)
    probe(d, lead, aim, np.int64(_PROBING_STEPS))
    return length


@leaf
def cost(s: Instance, d: Candidate, penalty: Lagrangian, aim: float, out: Derivatives) -> float:
    """Return the penalised negative rate in nats; fill the violations, and `c` with their π.

    The violations are a user's missing rate, a target's ln(floor / SINR), for the hardest one also
    ln p, and last the ln of the part of the shared budget that is spent. π is the multiplier
    estimate max(multiplier + ρ violation, 0).
    """
    K, S, lead, value = len(s.weights), len(s.floors), len(s.weights) + hardest(s), 0.0
    for j in range(S + 1):
        if j < K:
            rate = np.log1p(d.sinr[j])
            violation, value = np.log1p(s.floors[j]) - rate, value - s.weights[j] * rate
        elif j < S:
            ratio = (aim * d.x[K] if j == lead else s.floors[j]) / (d.sinr[j] + TINY)
            violation = np.log(ratio + TINY)
        else:
            violation = np.log(spent(s, d.x) + TINY)
        multiplier, out.violations[j] = penalty.multipliers[j], violation
        out.c[j] = pi = max(multiplier + penalty.rho * violation, 0.0)
        value += (pi**2 - multiplier**2) / (2 * penalty.rho)
    return value


@compiled
def objective(
    z: np.ndarray, s: Instance, d: Candidate, penalty: Lagrangian, out: Derivatives
) -> float:
    """Return `cost` at z; leave the design in `d`, and the gradient and the violations in `out`."""
    set_phases(z, s, d)
    return at_phases(z, s, d, penalty, out, penalty.free_phases)


@leaf
def at_phases(
    z: np.ndarray, s: Instance, d: Candidate, penalty: Lagrangian, out: Derivatives, to_phases: bool
) -> float:
    """Do as `objective` does, once the phases are set. Only `to_phases` gives them a gradient.

    The hardest target's weight is what keeps its SINR in place as the probing power follows.
    """
    M, K, S, v = len(d.phi), len(s.weights), len(s.floors), d.W[0]
    Nt, lead, gradient, c = len(v), K + hardest(s), out.gradient, out.c
    length, aim = _set_powers_and_beam(z, s, d, penalty), lead_sinr(z, s)
    value, in_p = cost(s, d, penalty, aim, out), 0.0
    lead_pi, c[lead] = c[lead], 0.0
    for j in range(S):
        sinr = d.sinr[j]
        out.own[j] = 1 / (disturbance(d, j, d.x) * (1 + sinr))
        out.others[j] = -sinr * out.own[j]
        c[j] = s.weights[j] + c[j] if j < K else c[j] * (1 + sinr) / (sinr + TINY)
        in_p -= c[j] * (d.leaked[j, K] * out.others[j] + (j >= K) * d.wanted[j] * out.own[j])
    share, pi = d.sinr[lead] / (1 + d.sinr[lead]), lead_pi
    if 0 < d.x[K] < MAX_PROBING:
        rise = d.leaked[lead, K] * out.others[lead] + d.wanted[lead] * out.own[lead]
        pi = (in_p + lead_pi / d.x[K]) * share / (rise + TINY)
    c[lead], gradient[-1] = pi / (share + TINY), 2 * z[-1] * pi

    _backpropagate(s, d, out, to_phases)
    for m in range(M):
        gradient[m] = 2 * (out.sums[0, m] * d.phi[m]).imag
    budget_pi = c[S] / (spent(s, d.x) + TINY)
    for k in range(K):
        derivative = c[k] * d.wanted[k] * out.own[k] - budget_pi * s.budget_shares[k]
        for j in range(S):
            derivative += c[j] * d.leaked[j, k] * out.others[j]
        gradient[M + k] = -derivative * np.sin(2 * z[M + k])
    add(out.in_v, -inner(v, out.in_v), v)
    for i in range(Nt):
        in_b = 0j
        for t in range(Nt):
            in_b -= times(penalty.basis[t, i].conjugate() * out.in_v[t], 2 / length)
        gradient[M + K + i], gradient[M + K + Nt + i] = in_b.real, in_b.imag
    return value
