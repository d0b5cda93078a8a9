"""Slopes, the shared controller and the beam for eight runs at once, as in `PddLayer`."""

from unfold.network import architecture as spec
from unfold.network.architecture import TINY
from unfold.network.kernel.streams import Lanes, clamp, sweep
from unfold.network.kernel.vectors import (
    at_least,
    conj,
    exp,
    lanes,
    log,
    mul_add,
    power,
    real,
    sqrt,
    squash,
)
from unfold.network.kernel.workspace import Weights, Workspace
from unfold.system.jit import leaf


@leaf
def slopes(w: Workspace, p: Lanes) -> Lanes:
    """Fill A, and D with the gradient in [h_U, G v]* at unit norm; return that norm."""
    K, E, U = w.K, w.E, w.U
    for j in range(K + 1):
        w.harm[j] = w.c[j] / w.errors[j]  # free by now, so it holds c ω
    norm = lanes(TINY)
    for r in range(w.Nr):
        for j in range(K + 1):
            entry = lanes(0j)
            for i in range(K + 2):
                entry = mul_add(entry, w.X[r, i], E[i, j])
            U[r, j], w.turn[j] = entry, entry * w.harm[j]
        for j in range(K + 1):
            entry = lanes(0j)
            for i in range(K + 1):
                entry = mul_add(entry, w.turn[i], E[i, j if j < K else K + 1])
            entry *= w.amplitude[j]
            norm += power(entry)
            w.D[r, j] = entry
    norm = sqrt(norm)
    shrink = 1.0 / norm
    for j in range(w.Nr * (K + 1)):
        w.D[j] *= shrink

    for s in range(w.Nt):
        for t in range(s + 1):
            w.A[s, t] = w.prices[K] if s == t else lanes(0.0)
    for j in range(K + 1):
        weight = w.harm[j] * p
        for s in range(w.Nt):
            entry = lanes(0j)
            for r in range(w.Nr):
                entry = mul_add(entry, conj(w.H[r, K + s]), U[r, j])
            w.turn[s], entry = conj(entry), entry * weight
            for t in range(s + 1):
                w.A[s, t] = mul_add(w.A[s, t], entry, w.turn[t])
    return norm


@leaf
def _apply(matrix: Lanes, vector: Lanes, size: int, result: Lanes) -> Lanes:
    """Set result = matrix · vector from a lower triangle; return vector^H result."""
    form = lanes(0.0)
    for s in range(size):
        entry = lanes(0j)
        for t in range(size):
            entry = mul_add(entry, matrix[s, t] if t <= s else conj(matrix[t, s]), vector[t])
        result[s] = entry
        form += real(conj(vector[s]) * entry)
    return form


@leaf
def _dot(a: Lanes, b: Lanes, size: int) -> Lanes:
    total = lanes(0j)
    for t in range(size):
        total = mul_add(total, conj(a[t]), b[t])
    return total


@leaf
def control(w: Workspace, weights: Weights, layer: int) -> None:
    """Turn `features` into raw `steps`, as `Schedule.forward` does before its exponential."""
    for h in range(spec.HIDDEN // 4):
        u = 4 * h
        a, b = lanes(weights.bias[layer, u]), lanes(weights.bias[layer, u + 1])
        c, d = lanes(weights.bias[layer, u + 2]), lanes(weights.bias[layer, u + 3])
        for f in range(len(weights.w_in)):
            x = w.features[f]
            a, b = a + x * weights.w_in[f, u], b + x * weights.w_in[f, u + 1]
            c, d = c + x * weights.w_in[f, u + 2], d + x * weights.w_in[f, u + 3]
        w.hidden[u], w.hidden[u + 1] = at_least(a, 0.0), at_least(b, 0.0)
        w.hidden[u + 2], w.hidden[u + 3] = at_least(c, 0.0), at_least(d, 0.0)
    for s in range(weights.table.shape[1]):
        step = lanes(weights.table[layer, s])
        for u in range(spec.HIDDEN):
            step += w.hidden[u] * weights.w_out[u, s]
        w.steps[s] = clamp(step, -spec.MAX_EXPONENT, spec.MAX_EXPONENT)


@leaf
def steer(
    w: Workspace, weights: Weights, layer: int, norm: Lanes, activity: Lanes, progress: Lanes
) -> None:
    """Set the phase steps, and move the beam. `sums[0]` becomes 1 / RMS of the stored slope."""
    K, Nt, mean = w.K, w.Nt, 1 / max(w.M, 1)
    size = sqrt(w.sums[0] * mean + TINY)
    w.sums[0] = shrink = 1.0 / size
    turning = sqrt(w.sums[1] * mean * shrink * shrink + 1e-8)
    moving = sqrt(w.sums[2] * mean + 1e-8)
    cost = at_least(_apply(w.A, w.v, Nt, w.pull), 0.0) + TINY
    toward = _dot(w.v, w.h_T, Nt)
    along = real(_dot(w.v_move, w.h_T, Nt) * conj(toward)) / (power(toward) + TINY)
    slope = cost * along - real(_dot(w.v_move, w.pull, Nt))
    w.features[0] = log(at_least(real(w.E[K + 1, K + 1]), TINY)) * (1 / 3)
    w.features[1], w.features[2] = squash(w.need[K] * 0.5), squash(2.0 * w.prices[K] / cost)
    w.features[3] = squash(slope / (_apply(w.A, w.v_move, Nt, w.lit) + 1e-6 * cost))
    w.features[4] = squash(log(cost / activity) * (1 / 3))
    w.features[5] = w.sums[3] * mean * shrink / (turning * moving)
    w.features[6], w.features[7] = 2.0 * turning, 2.0 * moving
    w.features[8], w.features[9] = squash(log(size * norm * w.M / activity + TINY) * 0.5), progress
    control(w, weights, layer)
    w.steps[0], curvature, damping = exp(w.steps[0]), exp(w.steps[4]), exp(w.steps[5])

    trace = lanes(TINY)
    for t in range(Nt):
        trace += real(w.A[t, t])
    ridge = damping * cost + 1e-10 * curvature * trace
    ridge += at_least(1.0 - curvature, 0.0) * w.prices[K]
    per_trace = 1.0 / trace
    for s in range(Nt):
        for t in range(s + 1):
            w.A[s, t] *= curvature * per_trace
        w.A[s, s] += ridge * per_trace
        w.pull[s] *= per_trace
    sweep(w.A, w.turn, Nt, 0, Nt)  # now −Q, so `lit` and `descent` change sign too
    _apply(w.A, w.pull, Nt, w.descent)
    gain = _apply(w.A, w.h_T, Nt, w.lit)
    share, length = _dot(w.h_T, w.descent, Nt) / (gain - TINY), lanes(TINY)
    for t in range(Nt):
        w.v_move[t] = w.descent[t] - share * w.lit[t] + w.steps[6] * w.v_move[t]
        w.v[t] += w.v_move[t]
        length += power(w.v[t])
    shrink = 1.0 / sqrt(length)
    for t in range(Nt):
        w.v[t] *= shrink
        w.v_move[t] *= shrink
