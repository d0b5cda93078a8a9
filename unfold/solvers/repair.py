"""The repair: at given phases, powers and a beam that meet the floors of all targets and users."""

from typing import NamedTuple

import numpy as np

from unfold.runtime.algebra import (
    absorb,
    add,
    copy,
    fill,
    inner,
    normalise,
    power,
    solve,
    start_factor,
    times,
)
from unfold.runtime.borrowed import borrowed
from unfold.runtime.jit import compiled, leaf
from unfold.system.problem import Dimensions
from unfold.system.scaling import Instance, need, spent
from unfold.system.sinr import (
    Candidate,
    compute_sinrs,
    mmse_filters,
    si_adjoint,
    signatures,
    sinrs,
    weighted_rate,
)

HEADROOM = 1 + 1e-8  # keeps rounding on the feasible side of a floor
_POWER_STEPS, _POWER_TOLERANCE = 40, 1e-3  # of power control; the relative change that ends it
_LEAST_POWER, _MOST_POWER = 1e-20, 1e3  # limits on power / budget during power control
_BISECTIONS, _BACKOFFS = 16, (1e-6, 20.0)  # the range of −ln of the share of power that users keep
_BEAM_STEPS, _BEAM_GAIN, _PATIENCE = 100, 1 + 1e-5, 8  # `radar_beam` ends after so many stalls
_GIVEN, _RADAR, _NEXT, _LEAK = range(4)  # rows of `beams`


@borrowed
class RepairBuffers(NamedTuple):
    """The repair's arrays. The first four have an entry for each of the K + 1 powers.

    `guess` is the given power within the budgets, `wishes` a lower bound on the result, `lifted`
    the result of `_least_powers`, and `holds` the stream whose floor binds it, or −1. `system` is
    the linear system of those floors, and `shares` (R) weights the targets in `radar_beam`.
    """

    guess: np.ndarray
    wishes: np.ndarray
    lifted: np.ndarray
    holds: np.ndarray
    system: np.ndarray
    shares: np.ndarray
    beams: np.ndarray
    factor: np.ndarray


def blank_buffers(dimensions: Dimensions) -> RepairBuffers:
    """Return buffers for a problem of these dimensions."""
    size, Nt = dimensions.K + 1, dimensions.Nt
    guess, wishes, lifted = np.empty((3, size))
    real = np.empty(size, np.int64), np.empty((size, size + 1)), np.empty(dimensions.reflectors)
    beams, factor = np.empty((4, Nt), complex), np.empty((Nt + 1, Nt), complex)
    return RepairBuffers(guess, wishes, lifted, *real, beams, factor)


@leaf
def _worst_floor(s: Instance, d: Candidate, i: int) -> tuple[float, int]:
    """Return the greatest floor / SINR among the streams that power i drives, and that stream."""
    worst, stream = 0.0, i
    for j in range(i, i + 1 if i < len(s.weights) else len(s.floors)):
        if s.floors[j] > 0 and not s.floors[j] / d.sinr[j] <= worst:
            worst, stream = s.floors[j] / d.sinr[j], j
    return worst, stream


@leaf
def _least_powers(s: Instance, d: Candidate, buffers: RepairBuffers) -> bool:
    """Set `lifted` to the least powers ≥ wishes that meet the floors with these filters, if any do.

    This is an active-set method. Each pass makes an equation of every power's most violated floor,
    and solves for all powers.
    """
    x, holds, system, size = buffers.lifted, buffers.holds, buffers.system, len(d.x)
    copy(x, buffers.wishes)
    fill(holds, -1)
    for _ in range(2 * len(s.floors)):
        sinrs(d, x)
        grew = False
        for i in range(size):
            worst, stream = _worst_floor(s, d, i)
            if worst > 1 and stream != holds[i]:
                holds[i], grew = stream, True
        if not grew:
            return True
        for i in range(size):
            j = max(holds[i], 0)
            ratio = s.floors[j] * HEADROOM / d.wanted[j] if holds[i] >= 0 else 0.0
            for column in range(size):
                system[i, column] = (i == column) - ratio * d.leaked[j, column]
            system[i, size] = ratio if holds[i] >= 0 else buffers.wishes[i]
        # The floors can be met exactly when elimination meets only positive pivots.
        for j in range(size):
            if not system[j, j] > 0:
                return False
            for i in range(size):
                if i != j and system[i, j] != 0:
                    factor = system[i, j] / system[j, j]
                    for column in range(j, size + 1):
                        system[i, column] -= factor * system[j, column]
        for i in range(size):
            x[i] = system[i, size] / system[i, i]
    return False


@leaf
def _try_floors(s: Instance, d: Candidate, buffers: RepairBuffers, end: int, kept: float) -> bool:
    """Return whether the floors can be met within the budgets, and leave that design in `d`.

    The users keep at least the share `kept` of their power, and the beam turns by the share
    1 − kept toward the row `end` of `beams`. Alternating MMSE filters and `_least_powers` is
    Newton's method on the fixed point of power control.
    """
    K, x, beam, fits = len(s.weights), d.x, d.W[0], False
    for t in range(len(beam)):
        beam[t] = times(buffers.beams[_GIVEN, t], kept) + times(buffers.beams[end, t], 1 - kept)
    normalise(beam)
    signatures(d)
    for i in range(K + 1):
        buffers.wishes[i] = kept * buffers.guess[i] if i < K else 0.0
        x[i] = buffers.wishes[i] if i < K and s.floors[i] == 0 else buffers.guess[i]
    for _ in range(_POWER_STEPS):
        mmse_filters(d)
        compute_sinrs(d)
        fits, change = _least_powers(s, d, buffers), 0.0
        if not fits:
            sinrs(d, x)
        for i in range(K + 1):
            lifted = buffers.lifted[i]
            if not fits:
                raised = max(x[i], _LEAST_POWER) * min(_worst_floor(s, d, i)[0], _MOST_POWER)
                lifted = max(buffers.wishes[i], min(raised, _MOST_POWER))
            if lifted != x[i]:
                change = max(change, abs(lifted - x[i]) / max(lifted, x[i]))
            x[i] = lifted
        if not change > _POWER_TOLERANCE:
            break
    for i in range(K + 1):
        fits = fits and x[i] <= 1
    return fits and spent(s, x) <= HEADROOM


@leaf
def _fit_budgets(s: Instance, x: np.ndarray, into: np.ndarray) -> None:
    """Cut powers to their own budgets, and lower the users alike until they fit the shared one."""
    for i in range(len(x)):
        into[i] = min(x[i], 1.0)
    excess = max(spent(s, into), 1.0)
    for k in range(len(s.weights)):
        into[k] /= excess


@leaf
def _next_beam(s: Instance, d: Candidate, buffers: RepairBuffers) -> None:
    """Set the row _NEXT to the fixed point of the gradient of Σ share_l ln SINR_l in the beam.

    With one target that is w ∝ (I + Σ a a^H)⁻¹ h_T, where each a^H w interferes at its filter.
    """
    K, R, beam, leak = len(s.weights), len(s.h_T), buffers.beams[_NEXT], buffers.beams[_LEAK]
    level = 0.0
    for echo in range(R):
        level += buffers.shares[echo] / (1 + d.leaked[K + echo, K])
    start_factor(buffers.factor, level)
    fill(beam, 0j)
    for echo in range(R):
        u, weight = d.U[K + echo], buffers.shares[echo] / (1 + d.leaked[K + echo, K])
        amplitude = inner(d.h_T[echo], d.W[0]) + 1e-30
        add(beam, times(amplitude, buffers.shares[echo] / power(amplitude)), d.h_T[echo])
        si_adjoint(d, u, leak)
        absorb(buffers.factor, leak, weight)
        for other in range(R):
            gain = power(inner(u, d.h_R[other])) * (other != echo)
            absorb(buffers.factor, d.h_T[other], weight * gain)
    solve(buffers.factor, beam, beam)
    normalise(beam)


@compiled
def radar_beam(s: Instance, d: Candidate, buffers: RepairBuffers) -> None:
    """Turn W to the best beam found for the weakest target, with all users silent.

    Filters and beam alternate from three starts: W; the matched beam, so that the filters null the
    SI; and matched filters, so that the beam nulls it. A target whose floor is above its bound is
    ignored, unless all are.
    """
    K, (R, Nt), beam, shares = len(s.weights), s.h_T.shape, d.W[0], buffers.shares
    targets, best = 0, -1.0
    for i in range(K + 1):
        d.x[i] = i == K
    copy(buffers.beams[_RADAR], beam)
    for echo in range(R):
        targets += 0 < need(s, echo) < 1
    for start in range(3):
        if start:
            fill(beam, 0j)
        for echo in range(R):
            shares[echo] = need(s, echo) > 0 and (need(s, echo) < 1 or not targets)
            for t in range(Nt if start else 0):
                beam[t] += times(d.h_T[echo, t], shares[echo] / (np.sqrt(s.bounds[echo]) + 1e-30))
        before, stalls = 0.0, 0
        for step in range(_BEAM_STEPS):
            normalise(beam)
            signatures(d)
            mmse_filters(d)
            compute_sinrs(d)
            weakest = np.inf
            for echo in range(R):
                if shares[echo] > 0:
                    weakest = min(weakest, d.sinr[K + echo] / s.floors[K + echo])
            if weakest > best:
                best = weakest
                copy(buffers.beams[_RADAR], beam)
            stalls = 0 if weakest > before * _BEAM_GAIN or step < 2 else stalls + 1
            before = max(before, weakest)
            if stalls > _PATIENCE * (targets > 1) or weakest == np.inf:
                break
            for echo in range(R):
                if shares[echo] > 0 and weakest > 0:
                    shares[echo] *= (weakest * s.floors[K + echo] / d.sinr[K + echo]) ** 0.25
                if start == 2 and step == 0:
                    copy(d.U[K + echo], d.h_R[echo])
            _next_beam(s, d, buffers)
            for t in range(Nt):  # with several targets, full steps would oscillate
                beam[t] = buffers.beams[_NEXT, t] + times(beam[t], 1.0 * (targets > 1))
    copy(beam, buffers.beams[_RADAR])


@leaf
def _least_violation(s: Instance, d: Candidate) -> None:
    """Run power control within the budgets, so that the streams at fault end below their floors.

    Users stay silent if a target fails even without them, which shows its best SINR.
    """
    K, x = len(s.weights), d.x
    fill(x, 0.0)
    for j in range(K, len(s.floors)):
        x[K] = 1.0 if s.floors[j] > 0 else x[K]
    for step in range(100):
        mmse_filters(d)
        compute_sinrs(d)
        if step == 0 and _worst_floor(s, d, K)[0] > 1:
            break
        for i in range(K + 1):
            worst = _worst_floor(s, d, i)[0]
            x[i] = x[i] * 1.001 * worst if worst < np.inf else 1.0
        _fit_budgets(s, x, x)


@compiled
def meet_floors(s: Instance, d: Candidate, buffers: RepairBuffers) -> None:
    """Change a candidate with one beam, whose channels are filled, to meet all floors if it can.

    Users keep their powers, or get more where a floor asks for it. The probing power becomes the
    least that will do. Where that exceeds a budget, the users are lowered by the least share, with
    or without turning the beam to the targets, whichever costs less rate. If nothing fits, the
    result is within the budgets and misses a floor.
    """
    beam, beams = d.W[0], buffers.beams
    normalise(beam)
    _fit_budgets(s, d.x, buffers.guess)
    copy(beams[_GIVEN], beam)
    if _try_floors(s, d, buffers, np.int64(_GIVEN), 1.0):
        return

    radar_beam(s, d, buffers)
    overlap = inner(beams[_RADAR], beams[_GIVEN])
    for t in range(len(beam) if power(overlap) > 0 else 0):
        beams[_RADAR, t] *= times(overlap, 1 / np.sqrt(power(overlap)))
    best_end, best_kept, best_rate = np.int64(_RADAR), 0.0, -1.0
    for end in range(_RADAR + 1):
        low, high = _BACKOFFS
        for step in range(_BISECTIONS + 1):
            middle = np.sqrt(low * high)
            kept = np.exp(-middle) if step else 0.0
            if _try_floors(s, d, buffers, end, kept):
                high, rate = middle if step else high, weighted_rate(s, d)
                if rate > best_rate:
                    best_end, best_kept, best_rate = np.int64(end), kept, rate
            elif step:
                low = middle
            else:
                break
    if not _try_floors(s, d, buffers, best_end, best_kept):
        _least_violation(s, d)
