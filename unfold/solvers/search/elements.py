"""Changes of single few-bit phases on the reduced problem."""

import numpy as np

from unfold.runtime.algebra import (
    absorb,
    add,
    copy,
    fill,
    inner,
    normalise,
    solve,
    start_factor,
    times,
)
from unfold.runtime.jit import compiled, leaf
from unfold.solvers.search.reduced import (
    Derivatives,
    Lagrangian,
    at_phases,
    cost,
    lead_sinr,
    probe,
    set_phases,
)
from unfold.system.scaling import Instance, hardest
from unfold.system.sinr import Candidate, si_adjoint, signatures

_LEAST_GAIN = 5e-7  # the relative fall of the cost for which an element changes its phase
_LEAST_RIDGE = 1e-9


@leaf
def _set_element(s: Instance, d: Candidate, m: int, angle: float) -> None:
    """Give one element another phase, and update the channels that pass it."""
    K, phase = len(s.weights), complex(np.cos(angle), np.sin(angle))
    change, d.phi[m] = phase - d.phi[m], phase
    for r in range(len(s.reflect)):
        path = s.reflect[r, m] * change
        add(d.H[r], path, s.incident[:, m])
        add(d.h_R[: len(s.inward), r], path, s.inward[:, m])
    for echo in range(len(s.outward)):
        for t in range(d.h_T.shape[1]):
            d.h_T[echo, t] += (s.outward[echo, m] * change * s.incident[K + t, m]).conjugate()


@leaf
def _beam_response(
    s: Instance, d: Candidate, out: Derivatives, factor: np.ndarray, B: np.ndarray
) -> None:
    """Fill B (Nr, Nt), so that Δv = −e^T B is the beam's best response to a change e (Nr) of SI.

    With a_j = G^H u_j, it minimises Σ_j μ_j |u_j^H e + a_j^H Δv|² + μ_0 ‖Δv‖². μ_j is the cost of
    SI at filter j, and μ_0 that of the hardest target's SINR. B's last row is a buffer.
    """
    K, (S, Nr), lead, a = len(s.weights), d.U.shape, len(s.weights) + hardest(s), B[-1]
    start_factor(factor, max(out.c[lead] * d.sinr[lead] / (1 + d.sinr[lead]), _LEAST_RIDGE))
    fill(B, 0j)
    for j in range(S):
        mu = max(-out.c[j] * out.others[j] * d.x[K], 0.0)
        si_adjoint(d, d.U[j], a)
        for r in range(Nr):
            add(B[r], times(d.U[j, r].conjugate(), mu), a)
        absorb(factor, a, mu)
    for r in range(Nr):
        solve(factor, B[r], B[r])


@leaf
def _adapt_beam(
    s: Instance, d: Candidate, m: int, change: complex, B: np.ndarray, v: np.ndarray
) -> None:
    """Set the beam to v plus its response to a change of one phase."""
    K, beam, incident = len(s.weights), d.W[0], 0j
    for t in range(len(v)):
        beam[t], incident = v[t], incident + s.incident[K + t, m] * v[t]
    for r in range(len(s.reflect)):
        add(beam, -(s.reflect[r, m] * change * incident), B[r])
    normalise(beam)


@compiled
def sweep_elements(
    z: np.ndarray,
    s: Instance,
    d: Candidate,
    penalty: Lagrangian,
    to_basis: np.ndarray,
    out: Derivatives,
    thorough: bool,
) -> int:
    """Move each phase in turn along its alphabet to a lower cost; return how many have moved.

    The cost is nearly a sinusoid in one phase, so an element tries 1, 2, 4, … steps downhill while
    that helps. The filters, the probing power and the beam follow each trial: a null of the SI
    would otherwise forbid every move. A `thorough` sweep holds the beam, and tries every phase up
    to four steps away, which is all of them up to 3 bits. `to_basis` is the conjugate inverse of
    the penalty's basis.
    """
    M, K, (Nt, Nr), bits = len(d.phi), len(s.weights), (d.W.shape[1], d.U.shape[1]), s.phase_bits[0]
    buffer = np.zeros((Nr + Nt + 3, Nt), np.complex128)
    B, factor, v = buffer[: Nr + 1], buffer[Nr + 1 : -1], buffer[-1]
    set_phases(z, s, d)
    aim, best, probing, moved, stale = lead_sinr(z, s), 0.0, 0.0, 0, True
    for m in range(M):
        if stale:
            best, probing = at_phases(z, s, d, penalty, out, np.bool_(True)), d.x[K]
            _beam_response(s, d, out, factor, B)
            copy(v, d.W[0])
        first, phase, downhill = z[m], d.phi[m], -1 if out.gradient[m] > 0 else 1
        for trial in range(min((1 << bits) - 1, 8) if thorough else bits):
            steps = (trial // 2 + 1) * (1 - 2 * (trial % 2)) if thorough else downhill << trial
            angle = first + 2 * np.pi * steps / (1 << bits)
            _set_element(s, d, m, angle)
            _adapt_beam(s, d, m, 0j if thorough else d.phi[m] - phase, B, v)
            signatures(d)
            d.x[K] = probing
            probe(d, K + hardest(s), aim, np.int64(1))
            value = cost(s, d, penalty, aim, out)
            if value < best - _LEAST_GAIN * abs(best):
                best, z[m] = value, angle
                for i in range(Nt):
                    b = inner(to_basis[i], d.W[0])
                    z[M + K + i], z[M + K + Nt + i] = b.real, b.imag
            elif not thorough:
                break
        _set_element(s, d, m, z[m])
        stale = z[m] != first
        moved += stale
    return moved
