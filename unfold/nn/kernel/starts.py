"""Loading an instance, and the compiled twin of `nn.starts`."""

import numpy as np

from unfold.nn.curvature.steps import CONTINUOUS, SPLIT, STEPS
from unfold.nn.kernel import surface, vectors
from unfold.nn.kernel import workspace as at
from unfold.nn.kernel.grids import Table
from unfold.nn.kernel.lbfgs import gradient_row
from unfold.nn.kernel.pool import ThreadMemory
from unfold.nn.kernel.streams import invert
from unfold.nn.kernel.vectors import BLOCK, LANES, block, conj, lanes, mul_add, narrowed, sqrt
from unfold.nn.kernel.workspace import Workspace
from unfold.runtime.algebra import copy, energy, inner, power, times
from unfold.runtime.jit import inlined, leaf
from unfold.solvers import user_sets as spec
from unfold.solvers.starts import start_beam
from unfold.system.physics.limits import LOWEST_POWER, TINY
from unfold.system.scaling import hardest, need, spent


@inlined
def _narrow(w: Workspace, source: np.ndarray, grid: Table, row: int) -> None:
    """Copy M entries into a row of a grid. What pads its last block stays as it is."""
    whole = w.M // BLOCK
    for b in range(whole):
        grid[row, b] = narrowed(source, b * BLOCK)
    for i in range(w.M - whole * BLOCK):
        grid[row, whole, i] = source[whole * BLOCK + i]


@leaf
def _load_rows(w: Workspace, source: np.ndarray, row: int) -> None:
    """Copy rows into `links`, whose padding is 0."""
    for j in range(len(source)):
        _narrow(w, source[j], w.links, row + j)


@leaf
def load(w: Workspace, memory: ThreadMemory, slot: int) -> None:
    """Copy an instance into its slot and the spare group, and compute what its starts share."""
    s, pool, K, row = memory.workspaces[slot].instance, memory.pool, w.K, slot * w.slot_rows
    _load_rows(w, s.reflect, row)
    _load_rows(w, s.outward, row + w.sinks)
    users = row + w.beam_row + 1
    _load_rows(w, s.incident[:K], users)
    _load_rows(w, s.inward, users + K)
    _load_rows(w, s.incident[K:], users + K + w.V)
    for field in range(w.own_rows):
        w.x[field] = 0.0
    for r in range(w.Nr):
        for j in range(K + w.Nt):
            w.direct[r, j] = s.direct[r, j]
    for echo in range(w.S - K):
        for t in range(w.Nt):
            w.direct_T[echo, t] = s.h_T[echo, t]
        for r in range(w.Nr):
            w.direct_R[echo, r] = s.h_R[echo, r]
    for j in range(w.S):
        w.weights[j], w.floors[j], w.rho[j] = s.weights[j] if j < K else 0.0, s.floors[j], 1.0
    for k in range(K):
        w.budget_shares[k] = s.budget_shares[k]
    for i in range(STEPS):
        w.offsets[i] = pool.offsets[i]
    w.state[at.STAGE] = SPLIT if s.phase_bits[0] else CONTINUOUS
    w.state[at.FRESH] = w.state[at.LENGTH] = w.state[at.SCALE] = lanes(1.0)

    lows, at_radar, h_R = pool.users[0], pool.users[1], s.h_R[hardest(s)]
    for k in range(K):
        reflected, link = memory.ranking.gram[spec.REFLECTED, k, k].real, memory.ranking.links[k]
        at_radar[k] = power(inner(h_R, link)) + reflected + TINY
        lows[k] = spec.UNSERVED_SNR + spec.FLOOR_START * s.floors[k]
        lows[k] /= energy(link) + w.Nr * reflected + TINY


@leaf
def _rotation(number: int, i: int) -> complex:
    return spec.ROTATIONS[number % len(spec.ROTATIONS), i % spec.ROTATIONS.shape[1]]


@leaf
def _aim(w: Workspace, memory: ThreadMemory, slot: int, first: int) -> None:
    """Fill the lanes of U with the weighted `_aims` of the starts from `first` on."""
    ranking, K, served = memory.ranking, w.K, w.c
    for k in range(K):
        for lane in range(LANES):
            served[k, 0, lane] = ranking.served[min(first + lane, len(ranking.rounds) - 1), k]
        for j in range(k + 1):
            w.E[k, j] = served[k] * served[j] * ranking.gram[spec.BESIDE_ECHOES, k, j]
        w.E[k, k] += 1.0
    invert(w.E, w.buffer, K)
    for k in range(K):
        size = lanes(TINY)
        for r in range(w.Nr):
            aim = lanes(spec.FAINT + 0j)
            for j in range(K):
                entry = w.E[j, k] if j > k else conj(w.E[k, j])
                aim = mul_add(aim, entry, -ranking.whitened[j, r])
            w.U[r, k], size = aim, size + vectors.power(aim)
        share = served[k] * memory.workspaces[slot].instance.weights[k] / sqrt(size)
        for r in range(w.Nr):
            w.U[r, k] *= share


@leaf
def _aim_phases(w: Workspace, memory: ThreadMemory, slot: int, branch: int, start: int) -> None:
    """Set a branch's trial phases to those of a chosen start."""
    if start % LANES == 0:
        _aim(w, memory, slot, start)
    number = memory.ranking.rounds[start]
    for r in range(w.Nr):
        rotation = _rotation(number, r) if number or memory.pool.break_symmetry[0] else 1 + 0j
        for k in range(w.K):
            w.coefficients[r, k + 1, 0] = (w.U[r, k, start % LANES] * rotation).conjugate()
    for m in range(w.blocks):
        w.temporary[m] = block(spec.FAINT + 0j)
    surface.backpropagate(w, slot, np.int64(1), w.K + 1)
    for m in range(w.blocks):
        phi = conj(w.temporary[m])
        w.phases[3 * branch + at.TRIAL, m] = phi * (1.0 / sqrt(vectors.power(phi) + TINY))


@leaf
def open_branch(
    w: Workspace,
    memory: ThreadMemory,
    slot: int,
    branch: int,
    start: int,
    duals: np.ndarray,
    row: int,
) -> None:
    """Put a chosen start into the spare group, as `start_point` does.

    Start −1 is the workspace's candidate, with the `row` of `duals`. The others must come in their
    order, since each uses what the one before it has computed.
    """
    workspace, ranking, pool, K = memory.workspaces[slot], memory.ranking, memory.pool, w.K
    s, d = workspace.instance, workspace.candidate
    v, lows, at_radar, warm = d.W[0], pool.users[0], pool.users[1], start < 0
    number, served = 0 if warm else ranking.rounds[start], ranking.served[max(start, 0)]
    if start == 0:
        start_beam(workspace)
        copy(pool.first_beam, v)
    size = spec.BEAM_NOISE if number else spec.FIRST_BEAM_NOISE * pool.break_symmetry[0]
    size *= (1 - need(s, hardest(s))) / np.sqrt(w.Nt)
    for t in range(0 if warm else w.Nt):
        v[t] = pool.first_beam[t] + times(_rotation(max(number, 1), t), size)
    length, least, count = energy(v) + TINY, 0.0, 0
    for t in range(w.Nt):
        w.v[t] = times(v[t], 1 / np.sqrt(length))
    for echo in range(w.S - K):
        gain = power(inner(s.h_T[echo], v)) * energy(s.h_R[echo]) / length
        least = max(least, s.floors[K + echo] / (gain + TINY))
    for k in range(K):
        count += served[k]
    allowed = max(1 / (least + TINY) - 1, spec.LEAST_INTERFERENCE) / max(count, 1)
    for k in range(K + 1):
        q = spec.FLOOR_START * least
        if warm:
            q = max(d.x[k], lows[k] if k < K else need(s, hardest(s))) * (k < K or least > 0)
        elif k < K:
            q = max(lows[k], (allowed / at_radar[k] if number % 2 else 1.0) * served[k])
        d.x[k] = min(q + TINY, 1.0)
    excess = max(spent(s, d.x), 1.0)
    for k in range(K + 1):
        q = d.x[k] / excess if k < K else d.x[k]
        w.x[k] = max(np.log(q), LOWEST_POWER) if q < 1 else 0.0
    for j in range(w.S):
        w.duals[j] = duals[row, j] if warm and s.floors[j] > 0 else 0.0
    w.state[at.RANK] = start

    for m in range(w.blocks):
        w.phases[3 * branch + at.SPLIT_DUAL, m] = block(0j)
        w.phases[3 * branch + at.TRIAL, m] = block(1 + 0j)
    gradient = gradient_row(w, branch)
    for m in range(w.z_blocks):
        w.vectors[gradient, m] = w.vectors[gradient + 1, m] = block(0.0)
    if warm:
        _narrow(w, d.phi, w.phases, 3 * branch + at.TRIAL)
    else:
        _aim_phases(w, memory, slot, branch, start)
