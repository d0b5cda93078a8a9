"""Receivers, prices and powers for eight runs at once: `observe` and `update_streams`."""

from typing import Any

from unfold.network import architecture as spec
from unfold.network.architecture import TINY
from unfold.network.kernel.vectors import (
    at_least,
    at_most,
    conj,
    exp,
    lanes,
    log,
    mul_add,
    power,
    real,
    sqrt,
    squash,
    total,
    where_positive,
)
from unfold.network.kernel.workspace import Workspace
from unfold.optimizers.reduced import MAX_PROBING
from unfold.system.jit import leaf

Lanes = Any  # a vector of 8 doubles, real or complex


@leaf
def clamp(x: Lanes, low: float, high: float) -> Lanes:
    """Return x within [low, high]."""
    return at_most(at_least(x, low), high)


@leaf
def sweep(matrix: Any, turn: Any, size: int, first: int, last: int) -> None:
    """Sweep a Hermitian matrix, given by its lower triangle, on the pivots first to last.

    Swept on every pivot, it holds minus its inverse. Before that, the block that is not yet
    swept holds its Schur complement.
    """
    for k in range(first, last):
        pivot = 1.0 / real(matrix[k, k])
        for i in range(size):
            turn[i] = matrix[i, k] if i > k else conj(matrix[k, i])
        for i in range(size):
            ratio = turn[i] * pivot
            for j in range(i + 1):
                matrix[i, j] = mul_add(matrix[i, j], -ratio, conj(turn[j]))
        for i in range(size):
            if i > k:
                matrix[i, k] = turn[i] * pivot
            else:
                matrix[k, i] = conj(turn[i]) * pivot
        matrix[k, k] = -pivot


@leaf
def first_floored(w: Workspace) -> int:
    """Return the first stream that can have a floor: the echo, unless a lane has a min_rate."""
    floors = lanes(0.0)
    for k in range(w.K):
        floors += w.floors[k]
    return 0 if total(floors) > 0 else w.K


@leaf
def observe(w: Workspace, floored: int) -> tuple[Lanes, Lanes]:
    """Fill X, E, errors, shortfall and need; return p and the merit."""
    K, X, E = w.K, w.X, w.E
    toward = lanes(0j)
    for t in range(w.Nt):
        toward = mul_add(toward, conj(w.h_T[t]), w.v[t])
    for k in range(K):
        w.amplitude[k] = exp(w.log_q[k] * 0.5)
    for r in range(w.Nr):
        for k in range(K):
            X[r, k] = w.H[r, k] * w.amplitude[k]
        si = lanes(0j)
        for t in range(w.Nt):
            si = mul_add(si, w.H[r, K + t], w.v[t])
        X[r, K], X[r, K + 1] = w.h_R[r] * toward, si
    for i in range(K + 2):
        for j in range(i + 1):
            entry = lanes((1 + 0j) if i == j and i < K else 0j)
            for r in range(w.Nr):
                entry = mul_add(entry, conj(X[r, i]), X[r, j])
            E[i, j] = entry
    sweep(E, w.turn, K + 2, 0, K)

    a, e, floor = real(E[K, K]), real(E[K + 1, K + 1]), w.floors[K]
    curve, slope = at_least(a * e - power(E[K + 1, K]), 0.0), a - floor * e
    root = sqrt(slope * slope + 4.0 * curve * floor + TINY)
    p = where_positive(slope, 2.0 * floor, root - slope)
    p = p / where_positive(slope, slope + root, 2.0 * curve + TINY)
    p = clamp(where_positive(floor, p, 0.0), TINY, MAX_PROBING)
    w.amplitude[K] = stretch = sqrt(p)
    for i in range(K, K + 2):
        for r in range(w.Nr):
            X[r, i] *= stretch
        for j in range(i + 1):
            E[i, j] *= stretch if j < K else p
        E[i, i] += 1.0
    sweep(E, w.turn, K + 2, K, K + 2)
    for i in range(K + 2):
        for j in range(i + 1):
            entry = -E[i, j]
            E[j, i], E[i, j] = conj(entry), entry

    w.need[K] = log(p)
    rate, cost = lanes(TINY), spec.EXCESS_COST * at_least(w.need[K], 0.0)
    for k in range(K + 1):
        w.errors[k] = error = clamp(real(E[k, k]), TINY, 1 - 1e-15)
        if k < K:
            rate -= w.weights[k] * log(error)
        if floored <= k < K:
            w.shortfall[k] = shortfall = log(at_least(w.floors[k] * error / (1.0 - error), TINY))
            w.need[k] = w.log_q[k] + shortfall
            cost += spec.EXCESS_COST * at_least(w.need[k], 0.0)
            cost += spec.SHORTFALL_COST * at_least(shortfall, 0.0)
    return p, log(rate) - cost


@leaf
def _harm(w: Workspace) -> None:
    for j in range(w.K + 1):
        harm = lanes(0.0)
        for i in range(w.K + 1):
            harm += w.c[i] * w.leak[i, j]
        w.harm[j] = harm


@leaf
def update_streams(w: Workspace, steps: Any, layer: int, activity: Lanes, floored: int) -> None:
    """Update the prices, the stream weights c and the user powers. `steps` is (layers, 4)."""
    step, momentum = steps[layer, 0], steps[layer, 1]
    price_step, margin = steps[layer, 2], steps[layer, 3]
    K = w.K
    for i in range(K + 1):
        omega = 1.0 / w.errors[i]
        for j in range(K + 1):
            w.leak[i, j] = power(w.E[i, j]) * omega
        w.leak[i, i] = 0.0
        w.leak[i, K] += power(w.E[i, K + 1]) * omega
        w.own[i] = at_least(1.0 - w.errors[i] - w.leak[i, i], 1e-12)
        w.leak[i, i] = 0.0
    _harm(w)
    for j in range(floored, K + 1):
        price = w.prices[j] + price_step * activity * (clamp(w.need[j], -2.0, 2.0) + margin)
        w.prices[j] = where_positive(w.floors[j], at_least(price, 0.0), 0.0)
        gate = exp(2.0 * at_most(w.shortfall[j], 0.0)) if j < K else lanes(1.0)
        w.gate[j] = where_positive(w.floors[j], gate, 0.0)
    for _ in range(2):
        for j in range(floored, K + 1):
            extra = at_least((w.harm[j] + w.prices[j]) / w.own[j] - w.weights[j], 0.0)
            w.c[j] = w.weights[j] + w.gate[j] * extra
        _harm(w)
    for k in range(K):
        strength = lanes(1.0)
        for r in range(w.Nr):
            strength += power(w.H[r, k])
        balance = 4.0 * squash(log((w.weights[k] * w.own[k] + TINY) / (w.harm[k] + TINY)) * 0.25)
        log_q = w.log_q[k] + step * balance + momentum * w.log_q_move[k]
        lowest = log(spec.LOWEST_SNR / strength)
        log_q = at_most(
            at_least(log_q, lowest if k < floored else at_least(lowest, w.need[k])), 0.0
        )
        w.log_q[k], w.log_q_move[k] = log_q, log_q - w.log_q[k]
