"""The units that every solver works in: unit noise and unit budgets."""

from typing import NamedTuple

import numpy as np

from unfold.io.schema import Variables
from unfold.runtime.algebra import aligned, copy_column, energy, power, times
from unfold.runtime.borrowed import borrowed
from unfold.runtime.jit import compiled, leaf
from unfold.system.problem import Dimensions


@borrowed
class Instance(NamedTuple):
    """One scaled instance. Its K + Nt sources are the users, then the transmit antennas.

    direct (Nr, K+Nt) is [h_BU, H_s^H], incident (K+Nt, M) is [h_RU, G_t]^T and reflect (Nr, M)
    is G_r^H at unit RMS. The R reflectors are the target, then the scatterers. h_T (R, Nt) carries
    their whole gain, so that ‖h_R‖ (R, Nr) is at most 1 at any phases. `inward` and `outward`
    (R, M) are their links to and from the surface, in the units of `incident` and `reflect`; they
    have no rows where no echo passes it. `bounds` (R) are upper bounds on the echoes' SINRs.

    The S = K + R streams are the users, then the echoes; `floors` (S) holds the SINR that each
    must reach. `weights` (K) has mean 1, and `phase_bits` has one entry. A user's unit of power is
    its budget min(P_U, P_total), and `budget_shares` (K) is that over P_total, or 0 without it.
    """

    direct: np.ndarray
    incident: np.ndarray
    reflect: np.ndarray
    h_T: np.ndarray
    h_R: np.ndarray
    weights: np.ndarray
    floors: np.ndarray
    phase_bits: np.ndarray
    inward: np.ndarray
    outward: np.ndarray
    bounds: np.ndarray
    budget_shares: np.ndarray


def blank_instance(dimensions: Dimensions) -> Instance:
    """Return arrays for `scale` to fill."""
    M, K, Nt, Nr, R, ris_echoes = dimensions
    shapes = (Nr, K + Nt), (K + Nt, M), (Nr, M), (R, Nt), (R, Nr), (ris_echoes, M), (ris_echoes, M)
    direct, incident, reflect, h_T, h_R, inward, outward = map(aligned, shapes)
    limits = np.empty(K), np.empty(K + R), np.empty(1, np.int64)
    rest = inward, outward, np.empty(R), np.empty(K)
    return Instance(direct, incident, reflect, h_T, h_R, *limits, *rest)


@leaf
def at(array: np.ndarray, index: int) -> int:
    """Return an instance's row in a variable, which is 0 if all instances share it."""
    return index if len(array) > 1 else 0


@leaf
def user_budget(p: Variables, index: int, k: int) -> float:
    """Return min(P_U, P_total) of a user, in W."""
    return min(p.P_U[at(p.P_U, index), k], p.P_total[at(p.P_total, index)])


@compiled
def spent(s: Instance, x: np.ndarray) -> float:
    """Return the part of the shared budget that the users take at scaled powers x."""
    total = 0.0
    for k in range(len(s.budget_shares)):
        total += s.budget_shares[k] * x[k]
    return total


@leaf
def _norm_bound(direct: np.ndarray, hop: np.ndarray, links: np.ndarray, echo: int) -> float:
    """Return ‖direct‖ + Σ_m |link_m| ‖hop_m‖, which bounds a reflector's channel at any phases."""
    total = np.sqrt(energy(direct))
    for m in range(links.shape[1] if len(links) else 0):
        total += np.sqrt(power(links[echo, m]) * energy(hop[m]))
    return total


@leaf
def _gather(target: np.ndarray, others: np.ndarray, index: int, into: np.ndarray) -> None:
    """Set the rows of `into` to the target's vector, then to each scatterer's."""
    first, rest = at(target, index), at(others, index)
    for echo in range(len(into)):
        for i in range(into.shape[1]):
            into[echo, i] = others[rest, i, echo - 1] if echo else target[first, i]


@compiled
def scale(p: Variables, index: int, s: Instance) -> None:
    """Fill `s` with instance `index`. `Channels.scaled` is the differentiable form."""
    G_t, G_r = p.G_t[at(p.G_t, index)], p.G_r[at(p.G_r, index)]
    h_BU, h_RU = p.h_BU[at(p.h_BU, index)], p.h_RU[at(p.h_RU, index)]
    (Nr, K), (M, Nt), noise = h_BU.shape, G_t.shape, p.noise_power[at(p.noise_power, index)]
    probing = np.sqrt(p.P_BS[at(p.P_BS, index)] / noise)
    _gather(p.h_T, p.scatter_T, index, s.h_T)
    _gather(p.h_R, p.scatter_R, index, s.h_R)
    _gather(p.h_RT, p.scatter_RIS, index, s.inward)
    ris = np.sqrt(energy(G_r) / max(G_r.size, 1))
    outward_unit = ris if ris > 0 else np.sqrt(energy(s.inward) / max(s.inward.size, 1))

    inverse, total = 1 / ris if ris > 0 else 0.0, 0.0
    for r in range(Nr):
        copy_column(G_r, r, inverse, -inverse, s.reflect[r])
    for t in range(Nt):
        copy_column(G_t, t, probing * outward_unit, probing * outward_unit, s.incident[K + t])
        for r in range(Nr):
            s.direct[r, K + t] = times(p.H_s[at(p.H_s, index), t, r].conjugate(), probing)
    for k in range(K):
        budget = user_budget(p, index, k)
        amplitude = np.sqrt(budget / noise)
        s.budget_shares[k] = budget / p.P_total[at(p.P_total, index)] if budget > 0 else 0.0
        copy_column(h_RU, k, amplitude * ris, amplitude * ris, s.incident[k])
        for r in range(Nr):
            s.direct[r, k] = times(h_BU[r, k], amplitude)
        s.floors[k] = np.expm1(p.min_rate[at(p.min_rate, index), k] * np.log(2.0))
        total += p.weights[at(p.weights, index), k]
    for k in range(K):
        s.weights[k] = p.weights[at(p.weights, index), k] * (K / total if total > 0 else 0.0)
    s.phase_bits[0] = p.phase_bits[at(p.phase_bits, index)] if M else 0

    for echo in range(len(s.bounds)):
        rcs, floor = p.rcs[at(p.rcs, index)], p.Gamma_r[at(p.Gamma_r, index)]
        if echo:
            rcs = p.scatter_rcs[at(p.scatter_rcs, index), echo - 1]
            floor = p.scatter_Gamma[at(p.scatter_Gamma, index), echo - 1]
        h_R_bound = _norm_bound(s.h_R[echo], G_r, s.inward, echo)
        gain, shrink = h_R_bound * np.sqrt(rcs), 1 / h_R_bound if h_R_bound > 0 else 0.0
        s.bounds[echo] = (probing * gain * _norm_bound(s.h_T[echo], G_t, s.inward, echo)) ** 2
        s.floors[K + echo] = floor
        for t in range(Nt):
            s.h_T[echo, t] = times(s.h_T[echo, t], probing * gain)
        for r in range(Nr):
            s.h_R[echo, r] = times(s.h_R[echo, r], shrink)
        outward_gain = gain / outward_unit if outward_unit > 0 else 0.0
        for m in range(M if len(s.inward) else 0):
            s.outward[echo, m] = times(s.inward[echo, m], outward_gain)
            s.inward[echo, m] = times(s.inward[echo, m], ris * shrink)


@leaf
def need(s: Instance, echo: int) -> float:
    """Return the share of the BS budget that a reflector's floor takes at the least, up to 1."""
    return min(s.floors[len(s.weights) + echo] / (s.bounds[echo] + 1e-30), 1.0)


@leaf
def clutter(s: Instance, echo: int) -> float:
    """Return ‖h_R‖² of a reflector without a floor, and otherwise 0."""
    return 0.0 if s.floors[len(s.weights) + echo] > 0 else energy(s.h_R[echo])


@compiled
def hardest(s: Instance) -> int:
    """Return the hardest target: the reflector with the greatest `need`."""
    found = 0
    for echo in range(len(s.bounds)):
        found = echo if need(s, echo) > need(s, found) else found
    return found


@compiled
def project(phi: np.ndarray, bits: int) -> None:
    """Move each entry to the nearest of modulus 1, on multiples of 2π/2^bits if bits > 0."""
    step = 2 * np.pi / (1 << bits)
    for m in range(len(phi) if bits else 0):
        angle = step * np.rint(np.arctan2(phi[m].imag, phi[m].real) / step)
        phi[m] = complex(np.cos(angle), np.sin(angle))
    for m in range(0 if bits else len(phi)):
        size = power(phi[m])
        phi[m] = 1.0 if size == 0 else times(phi[m], 1 / np.sqrt(size))


def projected(z: np.ndarray, bits: int) -> np.ndarray:
    """Return what `project` makes of a copy."""
    project(phi := np.array(z, complex), int(bits))
    return phi
