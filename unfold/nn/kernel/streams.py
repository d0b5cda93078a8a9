"""The compiled twin of `physics.streams`, for a group of branches at once, in float64."""

from unfold.nn.kernel.grids import Table
from unfold.nn.kernel.vectors import (
    Lanes,
    at_least,
    at_most,
    conj,
    exp,
    lanes,
    log,
    mul_add,
    power,
    real,
    where_positive,
)
from unfold.nn.kernel.workspace import Workspace
from unfold.runtime.jit import leaf
from unfold.system.physics.limits import MOST_ERROR, TINY


@leaf
def clamp(x: Lanes, low: float, high: float) -> Lanes:
    """Return x within [low, high]."""
    return at_most(at_least(x, low), high)


@leaf
def apply(matrix: Table, vector: Table, size: int, result: Table) -> Lanes:
    """Set result = matrix · vector from a lower triangle; return vector^H result."""
    form = lanes(0.0)
    for s in range(size):
        entry = lanes(0j)
        for t in range(s + 1):
            entry = mul_add(entry, matrix[s, t], vector[t])
        for t in range(s + 1, size):
            entry = mul_add(entry, conj(matrix[t, s]), vector[t])
        result[s] = entry
        form += real(conj(vector[s]) * entry)
    return form


@leaf
def invert(matrix: Table, buffer: Table, size: int) -> None:
    """Replace the lower triangle of a Hermitian matrix by that of minus its inverse."""
    for k in range(size):
        pivot = 1.0 / real(matrix[k, k])
        for i in range(size):
            buffer[i] = matrix[i, k] if i > k else conj(matrix[k, i])
        for i in range(size):
            if i != k:
                ratio = buffer[i] * pivot
                for j in range(i + 1):
                    matrix[i, j] = mul_add(matrix[i, j], -ratio, conj(buffer[j]))
        for i in range(size):
            if i > k:
                matrix[i, k] = buffer[i] * pivot
            else:
                matrix[k, i] = conj(buffer[i]) * pivot
        matrix[k, k] = -pivot


@leaf
def receive(w: Workspace) -> None:
    """From the trial and `reflected`, fill the channels, X, E, U, errors and their slopes."""
    K, S, X, E = w.K, w.S, w.X, w.E
    for k in range(K + 1):
        w.amplitudes[k] = exp(w.x_trial[k] * 0.5)
    for r in range(w.Nr):
        for k in range(K):
            X[r, k] = (w.direct[r, k] + w.reflected[r, k]) * w.amplitudes[k]
        si = lanes(0j)
        for t in range(w.Nt):
            w.G[r, t] = entry = w.direct[r, K + t] + w.reflected[r, K + w.V + t]
            si = mul_add(si, entry, w.v_trial[t])
        X[r, S] = si * w.amplitudes[K]
    for echo in range(S - K):
        sent = lanes(0j)
        for t in range(w.Nt):
            entry = w.direct_T[echo, t]
            if w.V:
                entry += conj(w.reflected[w.Nr + echo, K + w.V + t])
            w.h_T[echo, t], sent = entry, mul_add(sent, conj(entry), w.v_trial[t])
        w.sent[echo], sent = sent, sent * w.amplitudes[K]
        for r in range(w.Nr):
            entry = w.direct_R[echo, r]
            if w.V:
                entry += w.reflected[r, K + echo]
            w.h_R[echo, r], X[r, K + echo] = entry, entry * sent
    for i in range(S + 1):
        for j in range(i + 1):
            entry = lanes((1 + 0j) if i == j else 0j)
            for r in range(w.Nr):
                entry = mul_add(entry, conj(X[r, i]), X[r, j])
            E[i, j] = entry
    invert(E, w.buffer, S + 1)
    for i in range(S + 1):
        for j in range(i + 1):
            entry = -E[i, j]
            E[j, i], E[i, j] = conj(entry), entry
    for j in range(S):
        w.errors[j] = error = clamp(real(E[j, j]), TINY, MOST_ERROR)
        w.shortfalls[j] = log(w.floors[j] * error / (1.0 - error) + TINY)
        omega, probing = 1.0 / error, lanes(0.0)
        for i in range(S + 1):
            slope = (1.0 if i == j else 0.0) - power(E[j, i]) * omega
            if i < K:
                w.slopes[j, i] = slope
            else:
                probing += slope
        w.slopes[j, K] = probing
        for r in range(w.Nr):
            entry = lanes(0j)
            for i in range(S + 1):
                entry = mul_add(entry, X[r, i], E[i, j])
            w.U[r, j] = entry


@leaf
def slopes(w: Workspace) -> None:
    """For the stream weights c, fill D, the gradient `beam_slope` in v*, and the form A of (P3).

    D is the gradient in the conjugate of each stream's channel and of G v, and `in_sent` that in
    the conjugate of each echo's `sent` = h_T^H v.
    """
    K, S, Nt = w.K, w.S, w.Nt
    for j in range(S):
        w.weighted[j] = w.c[j] / w.errors[j]
    for r in range(w.Nr):
        for j in range(S):
            w.buffer[j] = w.U[r, j] * w.weighted[j]
        for i in range(S + 1):
            entry = lanes(0j)
            for j in range(S):
                entry = mul_add(entry, w.buffer[j], w.E[j, i])
            w.D[r, i] = entry * w.amplitudes[min(i, K)]
    for t in range(Nt):
        entry = lanes(0j)
        for r in range(w.Nr):
            entry = mul_add(entry, conj(w.G[r, t]), w.D[r, S])
        w.beam_slope[t] = entry
        for s in range(t + 1):
            w.A[t, s] = lanes(0j)
    for echo in range(S - K):
        in_sent = lanes(0j)
        for r in range(w.Nr):
            in_sent = mul_add(in_sent, conj(w.h_R[echo, r]), w.D[r, K + echo])
            w.D[r, K + echo] *= conj(w.sent[echo])
        w.in_sent[echo] = in_sent
        for t in range(Nt):
            w.beam_slope[t] = mul_add(w.beam_slope[t], in_sent, w.h_T[echo, t])
    along = lanes(0j)
    for t in range(Nt):
        along = mul_add(along, conj(w.v_trial[t]), w.beam_slope[t])
    for t in range(Nt):
        w.beam_slope[t] = mul_add(w.beam_slope[t], -along, w.v_trial[t])

    for j in range(S):
        weight = w.weighted[j] * w.amplitudes[K] * w.amplitudes[K]
        for s in range(Nt):
            entry = lanes(0j)
            for r in range(w.Nr):
                entry = mul_add(entry, conj(w.G[r, s]), w.U[r, j])
            w.buffer[s], entry = conj(entry), entry * weight
            for t in range(s + 1):
                w.A[s, t] = mul_add(w.A[s, t], entry, w.buffer[t])
    for echo in range(S - K if S > K + 1 else 0):
        weight = lanes(0.0)
        for j in range(S):
            entry = lanes(0j)
            for r in range(w.Nr if j != K + echo else 0):
                entry = mul_add(entry, conj(w.U[r, j]), w.h_R[echo, r])
            harm = power(entry) * w.weighted[j]
            weight += harm if j >= K else where_positive(w.floors[K + echo], 0.0, harm)
        for s in range(Nt):
            entry = w.h_T[echo, s] * (weight * w.amplitudes[K] * w.amplitudes[K])
            for t in range(s + 1):
                w.A[s, t] = mul_add(w.A[s, t], entry, conj(w.h_T[echo, t]))
