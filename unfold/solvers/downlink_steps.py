"""The compiled steps of the downlink's classical methods, at unit noise and a unit budget.

Each objective is a weighted sum rate f in nats. It leaves its derivative in `in_H`: rows s_k with
df = 2 Re Σ_k dh_k s_k, for the rows h_k of H = H_d + H_r Φ G.
"""

from typing import NamedTuple

import numpy as np

from unfold.runtime.algebra import (
    absorb,
    add,
    conjugate_product,
    energy,
    fill,
    inners,
    power,
    solve,
    start_factor,
    times,
)
from unfold.runtime.borrowed import borrowed
from unfold.runtime.jit import compiled, leaf

ZERO_FORCING, FIXED_PRECODERS, CHANNEL_GAIN = range(3)  # what the phases maximise
_HALVINGS, _FIRST_STEP = 20, 0.5  # of the line search; the largest change of a phase, in rad
_UPDATES, _STEPS = 3, 2  # of the precoders and of the phases, in each iteration of `wmmse`
_RIDGE, _TINY = 1e-13, 1e-200


@borrowed
class Precoding(NamedTuple):
    """One instance and its design. Channels are held conjugated, as `inners` takes them.

    direct (K, Nt), users (K, M) and hop (Nt, M) are H_d*, H_r* and G^H, and H (K, Nt) is H* at the
    phases `theta` (M). W (K, Nt) has a precoder in each row. Zero forcing gives power only to the
    users that are `served` (K). The rest are buffers.
    """

    direct: np.ndarray
    users: np.ndarray
    hop: np.ndarray
    weights: np.ndarray
    served: np.ndarray
    theta: np.ndarray
    H: np.ndarray
    W: np.ndarray
    in_H: np.ndarray
    reflected: np.ndarray  # (Nt + 1, M); the last row is φ*
    steps: np.ndarray  # (3, M): the last phases, their gradient, and the new gradient
    products: np.ndarray  # (K + 1, K): the amplitudes h_k w_j, or for zero forcing (H H^H)⁻¹
    levels: np.ndarray  # (2, K): two real numbers per user
    over_users: np.ndarray  # a factor, (K + 1, K)
    over_antennas: np.ndarray  # a factor, (Nt + 1, Nt)


def workspace(H_d: np.ndarray, H_r: np.ndarray, G: np.ndarray, weights: np.ndarray) -> Precoding:
    """Return one scaled instance, with every user served."""
    (K, Nt), M = H_d.shape, len(G)
    links = (np.ascontiguousarray(x.conj()) for x in (H_d, H_r, G.T))
    design = (np.zeros(shape, complex) for shape in ((K, Nt), (K, Nt), (K, Nt), (Nt + 1, M)))
    factors = (np.zeros((size + 1, size), complex) for size in (K, Nt))
    rest = np.zeros((3, M)), np.zeros((K + 1, K), complex), np.zeros((2, K))
    fields = (*links, np.array(weights), np.ones(K, bool), np.zeros(M), *design, *rest, *factors)
    return Precoding._make(fields)


@leaf
def _channel(w: Precoding) -> None:
    """Fill H at the present phases, and `reflected` with the rows of (Φ G)^T."""
    (K, Nt), phi = w.H.shape, w.reflected[len(w.hop)]
    for m in range(len(phi)):
        phi[m] = complex(np.cos(w.theta[m]), -np.sin(w.theta[m]))
    for t in range(Nt):
        conjugate_product(w.hop[t], phi, w.reflected[t])
    inners(w.users, w.reflected[:Nt], w.H)
    for k in range(K):
        for t in range(Nt):
            w.H[k, t] = w.direct[k, t] + w.H[k, t].conjugate()


@leaf
def _rate(w: Precoding) -> float:
    """Return f under the present precoders. `levels` gets the total and the unwanted powers."""
    K, value = len(w.H), 0.0
    inners(w.H, w.W, w.products)
    fill(w.in_H, 0j)
    for k in range(K):
        rest = 1.0
        for j in range(K):
            rest += power(w.products[k, j]) * (j != k)
        total = rest + power(w.products[k, k])
        w.levels[0, k], w.levels[1, k] = total, rest
        value += w.weights[k] * np.log1p(power(w.products[k, k]) / rest)
        for j in range(K):
            weight = w.weights[k] * (1 / total - (j != k) / rest)
            add(w.in_H[k], times(w.products[k, j].conjugate(), weight), w.W[j])
    return value


@leaf
def _water_fill(w: Precoding) -> float:
    """Set the SINRs γ_k = (weight_k ν / c_k − 1)⁺ that spend the budget; return the level ν."""
    costs, sinrs, level = w.levels[0], w.levels[1], np.inf
    for _ in range(len(costs)):
        spent, shares = 1.0, _TINY
        for k in range(len(costs)):
            if w.served[k] and w.weights[k] * level > costs[k]:
                spent, shares = spent + costs[k], shares + w.weights[k]
        level = min(level, spent / shares)
    for k in range(len(costs)):
        sinrs[k] = max(w.weights[k] * level / costs[k] - 1, 0.0) if w.served[k] else 0.0
    return level


@leaf
def _zero_forcing(w: Precoding) -> float:
    """Set W to zero forcing with water-filling among the served users, and return f.

    With A = H H^H, user k's direction is v_k = H^H A⁻¹ e_k, and an SINR of 1 costs c_k = A⁻¹_kk.
    """
    (K, Nt), column, value = w.H.shape, w.products[len(w.H)], 0.0
    start_factor(w.over_users, _RIDGE * energy(w.H) + _TINY)
    for t in range(Nt):
        for k in range(K):
            column[k] = w.H[k, t].conjugate() if w.served[k] else 0j
        absorb(w.over_users, column, 1.0)
    for k in range(K):
        for i in range(K):
            w.products[k, i] = 1.0 * (i == k and w.served[k])
        if w.served[k]:
            solve(w.over_users, w.products[k], w.products[k])
        w.levels[0, k] = w.products[k, k].real
    level = _water_fill(w)
    fill(w.W, 0j)
    fill(w.in_H, 0j)
    for k in range(K):
        sinr = w.levels[1, k]
        value += w.weights[k] * np.log1p(sinr)
        for i in range(K if sinr > 0 else 0):
            add(w.W[k], times(w.products[k, i], np.sqrt(sinr)), w.H[i])
        for i in range(K if sinr > 0 else 0):
            add(w.in_H[i], times(w.products[k, i].conjugate(), np.sqrt(sinr) / level), w.W[k])
    return value


@leaf
def _gain(w: Precoding) -> float:
    """Return Σ_k weight_k ln(1 + ‖h_k‖² / K): the rate of equal powers without interference."""
    (K, Nt), value = w.H.shape, 0.0
    for k in range(K):
        gain = energy(w.H[k])
        value += w.weights[k] * np.log1p(gain / K)
        for t in range(Nt):
            w.in_H[k, t] = times(w.H[k, t], w.weights[k] / (K + gain))
    return value


@leaf
def _objective(w: Precoding, kind: int) -> float:
    _channel(w)
    if kind == ZERO_FORCING:
        return _zero_forcing(w)
    return _gain(w) if kind == CHANNEL_GAIN else _rate(w)


@leaf
def _gradient(w: Precoding, into: np.ndarray) -> None:
    """Set ∂f/∂θ_m = −2 Im Σ_k,t H_r[k, m] φ_m G[m, t] s_k[t]. It overwrites φ* in `reflected`."""
    (K, Nt), along = w.H.shape, w.reflected[len(w.hop)]
    fill(into, 0.0)
    for k in range(K):
        fill(along, 0j)
        for t in range(Nt):
            if w.in_H[k, t] != 0:
                add(along, w.in_H[k, t], w.reflected[t])
        user = w.users[k]
        for m in range(len(into)):
            into[m] -= 2 * (user[m].conjugate() * along[m]).imag


@leaf
def _ascend(w: Precoding, kind: int, steps: int, tolerance: float) -> tuple[float, int]:
    """Take gradient steps in θ, of Barzilai and Borwein's length, halved until f rises."""
    value, base, old, new, size = _objective(w, kind), w.steps[0], w.steps[1], w.steps[2], 0.0
    for step in range(steps if len(base) else 0):
        _gradient(w, new)
        steepest = moved = curvature = 0.0
        for m in range(len(base)):
            move = w.theta[m] - base[m]
            steepest = max(steepest, abs(new[m]))
            moved, curvature = moved + move * move, curvature + move * (old[m] - new[m])
            base[m], old[m] = w.theta[m], new[m]
        size = moved / curvature if step and curvature > 0 else _FIRST_STEP / (steepest + _TINY)
        size, trial = min(size, np.pi / (steepest + _TINY)), value
        for attempt in range(_HALVINGS + 1):
            for m in range(len(base)):
                w.theta[m] = base[m] + size * new[m] * (attempt < _HALVINGS)
            trial, size = _objective(w, kind), size / 2
            if trial > value:
                break
        gain, value = trial - value, trial
        if not gain > tolerance * value:
            return value, step
    return value, steps if len(base) else 0


@leaf
def _sweep(w: Precoding, kind: int, bits: int) -> float:
    """Move each phase to a neighbour in its alphabet where that raises f, and return f."""
    value, spacing = _objective(w, kind), 2 * np.pi / (1 << bits)
    for m in range(len(w.theta)):
        for side in range(min(bits, 2)):
            kept = w.theta[m]
            w.theta[m] += spacing * (1 - 2 * side)
            trial = _objective(w, kind)
            if trial > value:
                value = trial
                break
            w.theta[m] = kept
    return _objective(w, kind)


@leaf
def _wmmse(w: Precoding) -> float:
    """Take one WMMSE step in W at the present phases, and return f.

    With the receivers u_k, the weights ω_k and c_k = weight_k ω_k |u_k|², it is w_k ∝
    weight_k ω_k u_k (Σ_j c_j h_j^H h_j + Σ_j c_j I)⁻¹ h_k^H. The second sum comes from writing
    the noise as ‖W‖², which leaves no multiplier to search for.
    """
    K, Nt = w.H.shape
    _rate(w)
    ridge = _TINY
    for k in range(K):
        w.levels[0, k] = w.weights[k] * power(w.products[k, k]) / (w.levels[0, k] * w.levels[1, k])
        ridge += w.levels[0, k]
    start_factor(w.over_antennas, 1.0)
    for k in range(K):
        absorb(w.over_antennas, w.H[k], w.levels[0, k] / ridge)
    for k in range(K):
        solve(w.over_antennas, w.H[k], w.W[k])
        for t in range(Nt):
            w.W[k, t] *= times(w.products[k, k], w.weights[k] / w.levels[1, k])
    shrink = 1 / np.sqrt(energy(w.W) + _TINY)
    for k in range(K):
        for t in range(Nt):
            w.W[k, t] = times(w.W[k, t], shrink)
    return _rate(w)


@compiled
def improve(
    w: Precoding, kind: int, bits: int, iterations: int, tolerance: float
) -> tuple[float, int, bool]:
    """Return f, the iterations taken, and whether the relative gain fell below `tolerance`.

    An iteration is a step in θ, or with `bits` a sweep. For FIXED_PRECODERS, WMMSE updates of W
    alternate with a few such steps, or with the sweep.
    """
    if kind != FIXED_PRECODERS and not bits:
        value, taken = _ascend(w, kind, iterations, tolerance)
        return value, taken, taken < iterations
    value = _objective(w, kind)
    for done in range(iterations):
        before = value
        for _ in range(_UPDATES if kind == FIXED_PRECODERS else 0):
            _wmmse(w)
        value = _sweep(w, kind, bits) if bits else _ascend(w, kind, np.int64(_STEPS), tolerance)[0]
        if not value - before > tolerance * value:
            return value, done + 1, True
    return value, iterations, False
