"""Loading an instance, and the compiled twin of `network.starts`."""

import numpy as np

from unfold.network.kernel import surface, vectors
from unfold.network.kernel import workspace as at
from unfold.network.kernel.memory import gradient_row
from unfold.network.kernel.vectors import block, lanes, narrowed, sqrt
from unfold.network.kernel.workspace import BLOCK, LANES, Workspace, even
from unfold.network.steps import CONTINUOUS, LOWEST_POWER, SPLIT, STEPS
from unfold.optimizers import openings as spec
from unfold.optimizers.starts import start_beam
from unfold.physics.limits import TINY
from unfold.runtime.jit import inlined, internal, leaf
from unfold.system.scaling import Instance, energy, power, times
from unfold.system.warm import Warm


@leaf
def _load_rows(w: Workspace, source: np.ndarray, row: int) -> None:
    for j in range(even(len(source))):
        for b in range(w.blocks):
            if j < len(source) and (b + 1) * BLOCK <= w.M:
                w.links[row + j, b] = narrowed(source, j * w.M + b * BLOCK)
                continue
            w.links[row + j, b] = block(0j)
            for i in range(w.M - b * BLOCK if j < len(source) else 0):
                w.links[row + j, b, i] = source[j, b * BLOCK + i]


@leaf
def load(w: Workspace, instance: Instance, offsets: np.ndarray, slot: int) -> None:
    """Put an instance into a slot. Its h_T and h_R hold the reflectors one after another."""
    _load_rows(w, instance.reflect, surface.first_link(w, slot))
    _load_rows(w, instance.incident, surface.first_link(w, slot) + even(w.Nr))
    for r in range(w.Nr):
        for j in range(w.K + w.Nt):
            w.direct[r, j] = instance.direct[r, j]
    for i in range(len(instance.h_T)):
        w.h_T[i] = instance.h_T[i]
    for i in range(len(instance.h_R)):
        w.h_R[i] = instance.h_R[i]
    for j in range(w.S):
        w.weights[j], w.floors[j] = instance.weights[j] if j < w.K else 0.0, instance.floors[j]
    for i in range(STEPS):
        w.offsets[i] = offsets[i]
    for field in range(LANES * w.given_eights):
        w.loaded[slot, 0, field] = w.given[field, 0, 0]


@leaf
def _twist(number: int, i: int) -> complex:
    angle = spec.TWIST * number * (i + 1) ** 2
    return complex(np.cos(angle), np.sin(angle)) if number else 1 + 0j


@inlined
def _open_run(w: Workspace, run: int, slot: int, rank: int, bits: int) -> None:
    """Store a fresh run at the powers and beam in the lanes, with phases from `coefficients`."""
    for m in range(w.blocks):
        phi = surface.carry_back(w, slot, m, block(0j)) + spec.FAINT
        w.phases[3 * run + at.TRIAL, m] = phi * (1.0 / sqrt(vectors.power(phi) + TINY))
        w.phases[3 * run + at.SPLIT_DUAL, m] = block(0j)
    for m in range(w.z_blocks):
        w.vectors[gradient_row(w, run), m] = w.vectors[gradient_row(w, run) + 1, m] = block(0.0)
    for j in range(w.S):
        w.rho[j] = 1.0
    w.state[at.RANK], w.state[at.STAGE] = rank, SPLIT if bits else CONTINUOUS
    w.state[at.FRESH] = w.state[at.LENGTH] = w.state[at.SCALE] = lanes(1.0)
    for field in range(LANES * w.record_eights):
        w.saved[run, 0, field] = w.record[field, 0, 0]


@internal
def open_runs(
    w: Workspace,
    instance: Instance,
    slot: int,
    served: np.ndarray,
    rounds: np.ndarray,
    warm: Warm,
    index: int,
    runs: np.ndarray,
) -> None:
    """Start all `runs` of a loaded instance, as `start_point` does. A warm start comes first."""
    K, Nt, Nr, direct, floors = w.K, w.Nt, w.Nr, instance.direct, instance.floors
    users, v = np.empty((3, K)), np.empty(Nt, np.complex128)
    norms, lows, heard = users[0], users[1], users[2]
    for k in range(K):
        reflected, strength, aim, along = energy(instance.incident[k]), 0.0, TINY, 0j
        for r in range(Nr):
            strength, aim = strength + power(direct[r, k]), aim + power(direct[r, k] + spec.FAINT)
            along += instance.h_R[r].conjugate() * direct[r, k]
        norms[k], heard[k] = 1 / np.sqrt(aim * (reflected + TINY)), power(along) + reflected + TINY
        lows[k] = spec.UNSERVED_SNR + spec.FLOOR_START * floors[k]
        lows[k] /= strength + Nr * reflected + TINY
    beam, share = start_beam(instance), min(floors[K] / (energy(instance.h_T) + TINY), 1.0)
    for field in range(LANES * w.record_eights):
        w.record[field] = 0.0
    for rank in range(len(runs)):
        is_warm = rank == 0 and len(warm.v) > 0
        start = max(rank - 1, 0) if len(warm.v) else rank
        number, lit, length, count = rounds[start], 0j, TINY, 0
        shake = spec.BEAM_SHAKE * (number > 0) * (1 - share) / np.sqrt(Nt)
        for t in range(Nt):
            v[t] = warm.v[index, t] if is_warm else beam[t] + times(_twist(number, t), shake)
            lit, length = lit + instance.h_T[t].conjugate() * v[t], length + power(v[t])
        for t in range(Nt):
            w.v[t] = times(v[t], 1 / np.sqrt(length))
        for r in range(Nr):
            twist = _twist(number, r)
            for k in range(K):
                aim = norms[k] * served[start, k] * instance.weights[k]
                w.coefficients[r, k, 0] = times((direct[r, k] + spec.FAINT) * twist, aim)
        for k in range(K):
            count += served[start, k]
        least = floors[K] / (power(lit) / length + TINY)
        room = max(1 / (least + TINY) - 1, spec.LEAST_ROOM) / max(count, 1)
        for k in range(K + 1):
            q = spec.FLOOR_START * least
            if k < K:
                q = max(lows[k], (room / heard[k] if number % 2 else 1.0) * served[start, k])
            if is_warm:
                q = max(warm.powers[index, k], lows[k] if k < K else least)
                q = q if k < K or floors[K] > 0 else 0.0
            w.x[k] = max(np.log(q + TINY), LOWEST_POWER) if q < 1 else 0.0
        _open_run(w, runs[rank], slot, rank, instance.phase_bits)
        for m in range(w.M if is_warm else 0):
            w.phases[3 * runs[rank] + at.TRIAL, m // BLOCK, m % BLOCK] = warm.phi[index, m]
