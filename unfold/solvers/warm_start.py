"""A solution as the start of another solve, and how far the instance has moved since."""

import numpy as np

from unfold.io.schema import Variables
from unfold.runtime.algebra import copy, energy, normalise, power, times
from unfold.runtime.jit import compiled, leaf
from unfold.system.check import SNAPSHOT_WIDTH, Designs, allocate
from unfold.system.problem import Dimensions
from unfold.system.scaling import Instance, at, hardest, project, user_budget
from unfold.system.sinr import Candidate
from unfold.system.solution import check_fit as check_fit

_DRIFT = 0.17  # the distance of snapshots beyond which other served users may have become better
COLD = allocate(0, Dimensions(0, 1, 1, 1, 1, 0))  # stands for no start
_HALF = SNAPSHOT_WIDTH // 2


@compiled
def warm_candidate(
    p: Variables, index: int, s: Instance, start: Designs, row: int, d: Candidate
) -> None:
    """Set a candidate to a `row` of the start, within the budgets of instance `index`.

    Its one unit beam is ∝ W W^H h_T, which illuminates the hardest target as well as W does and
    causes no more interference.
    """
    K, W, h_T, beam = len(s.weights), start.W[row], s.h_T[hardest(s)], d.W[0]
    copy(d.phi, start.phi[row])
    project(d.phi, np.int64(0))
    for i in range(K + 1):
        sent = start.q[row, i] if i < K else energy(W)
        budget = user_budget(p, index, i) if i < K else p.P_BS[at(p.P_BS, index)]
        d.x[i] = max(min(sent, budget), 0.0) / (budget + 1e-300)
    for t in range(len(beam)):
        beam[t] = h_T[t] if d.x[K] == 0 else 0j
    for b in range(len(beam)):
        overlap = 1e-30 + 0j  # a target that only the surface reaches leaves the beam as it is
        for t in range(len(beam)):
            overlap += W[t, b].conjugate() * h_T[t]
        for t in range(len(beam)):
            beam[t] += W[t, b] * overlap
    normalise(beam)


@leaf
def _sample_channels(s: Instance, snapshot: np.ndarray) -> None:
    """Fill a snapshot with a few entries of the channels.

    Each user and the BS's own links have a row, with a direct and a reflected half. The reflectors
    share one, with a transmit and a receive half.
    """
    K, (Nr, M), (R, Nt) = len(s.weights), s.reflect.shape, s.h_T.shape
    for j in range(_HALF):
        m, r, transmit, receive = j * M // _HALF, min(j, Nr - 1), 0j, 0j
        for k in range(K):
            snapshot[k, j] = s.direct[r, k]
            snapshot[k, _HALF + j] = times(s.incident[k, m], np.sqrt(M)) if M else 0j
        snapshot[K, j], snapshot[K, _HALF + j] = s.direct[r, K], s.reflect[r, m] if M else 0j
        for echo in range(R):
            transmit += times(s.h_T[echo, min(j, Nt - 1)], 1 / (np.sqrt(s.bounds[echo]) + 1e-30))
            receive += s.h_R[echo, r] + (times(s.inward[echo, m], M) if len(s.inward) else 0j)
        snapshot[K + 1, j], snapshot[K + 1, _HALF + j] = transmit, receive


@leaf
def _sum_limits(p: Variables, index: int, s: Instance, row: np.ndarray) -> None:
    """Fill a snapshot's last row with a checksum of each kind of limit.

    Limits do not fade as channels do, so any change of a sum means that the problem is another.
    """
    K, noise = len(s.weights), p.noise_power[at(p.noise_power, index)]
    weights = floors = budgets = cross_sections = 0.0
    for j in range(len(s.floors)):
        factor = np.sqrt(j + np.pi)
        floors += factor * s.floors[j] / (1 + np.sqrt(s.floors[j]))
        if j < K:
            weights += factor * s.weights[j]
            budgets += factor * np.sqrt(user_budget(p, index, j) / noise)
        elif j > K:
            cross_sections += factor * p.scatter_rcs[at(p.scatter_rcs, index), j - K - 1]
    row[0], row[1], row[2], row[3] = weights, floors, budgets, cross_sections
    row[4], row[5] = s.budget_shares[0], np.sqrt(p.P_BS[at(p.P_BS, index)] / noise)
    row[6], row[7] = p.rcs[at(p.rcs, index)], s.phase_bits[0]


@compiled
def take_snapshot(p: Variables, index: int, s: Instance, start: Designs, out: Designs) -> bool:
    """Fill the design's snapshot; return whether this is tracking: only the channels have moved.

    The design inherits the start's snapshot while the channels are near it, and otherwise gets this
    instance's. The distance of two rows, ‖a − b‖² / (‖a‖² + ‖b‖²), is about 1 minus their
    correlation. Few-bit phases never track, since they hardly leave the point at which they start.
    """
    snapshot = out.snapshot[index]
    _sample_channels(s, snapshot)
    _sum_limits(p, index, s, snapshot[-1])
    tracks = len(start.faults) == len(out.faults) and not (start.faults[index] or s.phase_bits[0])
    for i in range(SNAPSHOT_WIDTH if tracks else 0):
        tracks = tracks and snapshot[-1, i] == start.snapshot[index, -1, i]
    near = tracks
    for row in range(len(snapshot) - 1 if near else 0):
        gap = size = 0.0
        for i in range(SNAPSHOT_WIDTH):
            value, before = snapshot[row, i] + 0j, start.snapshot[index, row, i] + 0j
            gap, size = gap + power(value - before), size + power(value) + power(before)
        near = near and gap <= _DRIFT * size
    for row in range(len(snapshot) if near else 0):
        copy(snapshot[row], start.snapshot[index, row])
    return tracks
