"""The kernel's driver: load a group of instances, run their branches, prune, and finish."""

from typing import NamedTuple

import numpy as np

from unfold.network import architecture as spec
from unfold.network.kernel import beams, streams, surface
from unfold.network.kernel.vectors import block, lanes, narrowed, squash
from unfold.network.kernel.workspace import (
    BLOCK,
    DUAL,
    LANES,
    MOVE,
    PSI,
    Weights,
    Workspace,
    fours,
    lay_out,
    restore,
    save,
)
from unfold.optimizers.starts import start_beam, start_powers
from unfold.system.designs import Designs, finish
from unfold.system.jit import compiled, internal, leaf
from unfold.system.scaling import Instance, scale
from unfold.system.variables import Arrays

_SHARED = (len(spec.SHARED_STEPS), spec.SHARED_FEATURES)
_STREAM_STEPS = len(spec.STREAM_STEPS)


class Runs(NamedTuple):
    """The branches of a group. `alive` lists their numbers, those of one instance together."""

    owners: np.ndarray
    bits: np.ndarray
    merits: np.ndarray
    probing: np.ndarray
    alive: np.ndarray


@internal
def _unpack(packed: np.ndarray, depth: int, steps: int, features: int) -> tuple:
    """Return one schedule from the front of `packed`, and the rest."""
    a = depth * steps
    b = a + features * spec.HIDDEN
    c = b + depth * spec.HIDDEN
    d = c + spec.HIDDEN * steps
    return Weights(
        packed[:a].reshape(depth, steps),
        packed[a:b].reshape(features, spec.HIDDEN),
        packed[b:c].reshape(depth, spec.HIDDEN),
        packed[c:d].reshape(spec.HIDDEN, steps),
    ), packed[d:]


@leaf
def _first_link(w: Workspace, owner: int) -> int:
    return owner * (fours(w.Nr) + fours(w.K + w.Nt))


@internal
def _load(
    w: Workspace,
    instance: Instance,
    overshoot: float,
    owner: int,
    runs: Runs,
    count: int,
    width: int,
) -> int:
    """Add an instance's branches after the first `count` runs; return the new count."""
    K, first = w.K, _first_link(w, owner)
    for source, row in ((instance.reflect, first), (instance.incident, first + fours(w.Nr))):
        for j in range(len(source)):
            for b in range(w.blocks):
                if (b + 1) * BLOCK <= w.M:
                    w.links[row + j, b] = narrowed(source, j * w.M + b * BLOCK)
                else:
                    for i in range(w.M - b * BLOCK):
                        w.links[row + j, b, i] = source[j, b * BLOCK + i]
    for field in range(LANES * w.eights):
        w.record[field] = 0.0
    for r in range(w.Nr):
        w.h_R[r] = instance.h_R[r]
        for j in range(K + w.Nt):
            w.direct[r, j] = instance.direct[r, j]
    v = start_beam(instance)
    for t in range(w.Nt):
        w.h_T[t], w.v[t] = instance.h_T[t], v[t]
    for j in range(K + 1):
        w.floors[j] = instance.floors[j] * (overshoot if j < K else 1.0)
        w.weights[j] = w.c[j] = instance.weights[j] if j < K else 0.0
    powers = start_powers(instance, width)
    for branch in range(len(powers)):
        run = count + branch
        for m in range(w.blocks):
            w.phases[4 * run + PSI, m] = 1.0
            w.phases[4 * run + MOVE, m] = w.phases[4 * run + DUAL, m] = block(0j)
        if branch == 0:  # all branches start at the same phases
            surface.reflect(w, branch, first, 4 * run)
            surface.add_direct(w)
            save(w, (run, run, run, run, run, run, run, run), branch + 1)
        for i in range(w.eights if branch else 0):
            w.saved[run, i] = w.saved[count, i]
        for k in range(K):
            log_q = np.log(powers[branch, k]) if powers[branch, k] < 1 else 0.0
            w.saved[run, k // LANES, k % LANES] = log_q
        runs.owners[run], runs.bits[run], runs.alive[run] = owner, instance.phase_bits, run
    return count + len(powers)


@leaf
def _group(alive: np.ndarray, first: int, last: int) -> tuple:
    """Return 8 runs from alive[first] on; spare lanes repeat alive[last]."""
    a, b, c = alive[first], alive[min(first + 1, last)], alive[min(first + 2, last)]
    d, e, f = alive[min(first + 3, last)], alive[min(first + 4, last)], alive[min(first + 5, last)]
    return a, b, c, d, e, f, alive[min(first + 6, last)], alive[last]


@leaf
def _advance(
    w: Workspace, runs: Runs, start: int, used: int, first: int, last: int, model: tuple
) -> None:
    """Take `used` runs from alive[start] on through the layers first to last, and score them."""
    shared, stream, rounding, dual = model
    group = _group(runs.alive, start, start + used - 1)
    restore(w, group)
    floored = streams.first_floored(w)
    for layer in range(first, last + 1):
        p, merit = streams.observe(w, floored)
        if layer == last:
            break
        progress = squash(100.0 * (merit - w.merit[0])) if layer else lanes(0.0)
        w.merit[0], activity = merit, lanes(spec.TINY)
        for k in range(w.K):
            activity += w.weights[k] * (1.0 - w.errors[k])
        streams.update_streams(w, stream, layer, activity, floored)
        norm = beams.slopes(w, p)
        for lane in range(used):
            run = runs.alive[start + lane]
            surface.slope(w, lane, _first_link(w, runs.owners[run]), 4 * run)
        beams.steer(w, shared, layer, norm, activity, progress)
        for j in range(w.Nr * fours(w.K + w.Nt) if used < LANES else 0):
            w.H[j] = 0.0
        for lane in range(used):
            run = runs.alive[start + lane]
            if runs.bits[run] and rounding[layer] >= 0:
                carry = layer > 0 and rounding[layer - 1] >= 0
                surface.round_phases(w, lane, 4 * run, runs.bits[run], rounding[layer], carry)
            else:
                surface.step_phases(w, lane, 4 * run, dual)
            surface.reflect(w, lane, _first_link(w, runs.owners[run]), 4 * run)
        surface.add_direct(w)
    w.steps[0], w.steps[1] = p, merit
    for lane in range(used):
        run, score = runs.alive[start + lane], w.steps[1, 0, lane]
        runs.probing[run], runs.merits[run] = (
            w.steps[0, 0, lane],
            -np.inf if score != score else score,
        )
    save(w, group, used)


@leaf
def _prune(runs: Runs, count: int, kept: int) -> int:
    """Keep each instance's best `kept` runs, best first; return how many are alive."""
    alive, owners = runs.alive, runs.owners
    for i in range(1, count):
        run, j = alive[i], i
        while j and owners[alive[j - 1]] == owners[run]:
            if not runs.merits[alive[j - 1]] < runs.merits[run]:
                break
            alive[j], j = alive[j - 1], j - 1
        alive[j] = run
    left, rank, owner = 0, 0, -1
    for i in range(count):
        rank, owner = (rank + 1 if owners[alive[i]] == owner else 0), owners[alive[i]]
        if rank < kept:
            alive[left], left = alive[i], left + 1
    return left


@compiled
def solve(
    arrays: Arrays,
    indices: np.ndarray,
    packed: np.ndarray,
    widths: np.ndarray,
    dual: bool,
    overshoot: float,
    out: Designs,
) -> int:
    """Solve the instances `indices` with one stack's `packed` weights and branch `widths`.

    The layers aim at the users' SINR floors times `overshoot`.
    """
    (_, Nr, K), (_, M, Nt), depth = arrays.h_BU.shape, arrays.G_t.shape, len(widths)
    shared, rest = _unpack(packed, depth, *_SHARED)
    rounding, stream = rest[:depth], rest[depth:].reshape(depth, _STREAM_STEPS)
    group = min(len(indices), LANES)
    most = group * widths[0]
    memory = np.zeros(lay_out(0, M, K, Nt, Nr, group, most)[1] + 64, np.uint8)
    w = lay_out((np.int64(memory.ctypes.data) + 63) // 64 * 64, M, K, Nt, Nr, group, most)[0]
    integers, scores = np.empty((3, most), np.int64), np.empty((2, most))
    runs = Runs(integers[0], integers[1], scores[0], scores[1], integers[2])
    psi, v, powers = np.empty(M, np.complex128), np.empty(Nt, np.complex128), np.empty(K + 1)

    for start in range(0, len(indices), LANES):
        # No comprehension: Numba would then drop writes to grids as dead code.
        instances = []
        count = first = start - start  # a literal 0 would compile the callees twice
        for owner in range(min(LANES, len(indices) - start)):
            instances.append(scale(arrays, indices[start + owner]))
            count = _load(w, instances[owner], overshoot, owner, runs, count, widths[0])
        for last in range(1, depth + 1):
            if last == depth or widths[last] < widths[first]:
                for at in range(0, count, LANES):
                    used = min(LANES, count - at)
                    _advance(w, runs, at, used, first, last, (shared, stream, rounding, dual))
                count, first = _prune(runs, count, widths[last] if last < depth else 1), last
        for owner in range(len(instances)):
            run = runs.alive[owner]
            for field in range(K + 1 + 2 * Nt):  # log_q and v
                w.record[field] = w.saved[run, field // LANES, field % LANES]
            for m in range(M):
                psi[m] = w.phases[4 * run + PSI, m // BLOCK, m % BLOCK]
            for t in range(Nt):
                v[t] = w.v[t, 0, 0]
            for k in range(K):
                powers[k] = np.exp(w.log_q[k, 0, 0])
            powers[K] = runs.probing[run]
            finish(arrays, indices[start + owner], instances[owner], psi, v, powers, out)
    return memory[0]  # the grids hold bare addresses: this use keeps their memory alive
