"""Powers that meet every SINR floor: the radar's and the users' minimum rates alike."""

import numpy as np

from unfold.runtime.jit import compiled, internal
from unfold.system.scaling import Instance, energy, power, times
from unfold.system.sinr import couplings, mmse_filters, signatures, sinrs, weighted_rate

HEADROOM = 1 + 1e-8  # keeps rounding on the feasible side of a floor
_BISECTIONS = 16


@compiled
def unit_beam(v: np.ndarray) -> np.ndarray:
    """Return v / ‖v‖ as a one-column W; equal entries where v is 0."""
    size = energy(v)
    W = np.empty((len(v), 1), np.complex128)
    for t in range(len(v)):
        W[t, 0] = 1 / np.sqrt(len(v)) if size == 0 else times(v[t], 1 / np.sqrt(size))
    return W


@internal
def _lift(
    wanted: np.ndarray, leaked: np.ndarray, floors: np.ndarray, wishes: np.ndarray, x: np.ndarray
) -> bool:
    """Set x to the least powers ≥ wishes that meet the floors with these filters, if any do."""
    streams = len(x)
    held = np.zeros(streams, np.bool_)
    system = np.empty((streams, streams + 1))
    for i in range(streams):
        x[i] = wishes[i]
    for _ in range(streams + 1):
        sinr = sinrs(wanted, leaked, x)
        grew = False
        for i in range(streams):
            if not held[i] and sinr[i] < floors[i]:
                held[i] = grew = True
        if not grew:
            break
        for i in range(streams):
            need = floors[i] * HEADROOM / wanted[i] if held[i] else 0.0
            for j in range(streams):
                system[i, j] = (i == j) - need * leaked[i, j]
            system[i, streams] = need if held[i] else wishes[i]
        # The floors can be met exactly when elimination meets only positive pivots.
        for j in range(streams):
            if not system[j, j] > 0:
                return False
            for i in range(streams):
                if i != j and system[i, j] != 0:
                    factor = system[i, j] / system[j, j]
                    for column in range(j, streams + 1):
                        system[i, column] -= factor * system[j, column]
        for i in range(streams):
            x[i] = system[i, streams] / system[i, i]
    return True


@internal
def _settle(
    rows: np.ndarray, floors: np.ndarray, wishes: np.ndarray, guess: np.ndarray
) -> tuple[bool, np.ndarray, np.ndarray]:
    """Return whether the least powers ≥ wishes that meet the floors fit the budgets, with filters.

    Alternating MMSE filters and `_lift` is Newton's method on the power-control fixed point.
    """
    x, lifted = guess.copy(), np.empty(len(guess))
    fits = False
    for _ in range(40):
        U = mmse_filters(rows, x)
        wanted, leaked = couplings(rows, U)
        fits = _lift(wanted, leaked, floors, wishes, lifted)
        if not fits:
            sinr = sinrs(wanted, leaked, x)
        change = 0.0
        for i in range(len(x)):
            if not fits:
                step = min(floors[i] / sinr[i], 1e3) if floors[i] > 0 else 0.0
                lifted[i] = max(wishes[i], min(max(x[i], 1e-20) * step, 1e3))
            if lifted[i] != x[i]:
                change = max(change, abs(lifted[i] - x[i]) / max(lifted[i], x[i]))
            x[i] = lifted[i]
        if not change > 1e-3:
            break
    for i in range(len(x)):
        fits = fits and x[i] <= 1
    return fits, x, U


@compiled
def radar_beam(instance: Instance, H: np.ndarray, v: np.ndarray) -> np.ndarray:
    """Return the unit beam (Nt, 1) of the highest radar SINR found with all users silent.

    Alternates u_0 and w ∝ (I + G^H u_0 u_0^H G)⁻¹ h_T from three starts: v, the beam that
    leaves the SI to the filter, and the filter that leaves it to the beam.
    """
    K, h_T = len(instance.weights), instance.h_T
    x = np.zeros(K + 1)
    x[K] = 1.0
    best, best_sinr = unit_beam(h_T), -1.0
    beam = np.empty(len(h_T), np.complex128)
    for start in range(3):
        W, before = unit_beam(v if start == 0 else h_T), 0.0
        for iteration in range(100):
            rows = signatures(instance, H, W)
            U = mmse_filters(rows, x)
            wanted, leaked = couplings(rows, U)
            sinr = sinrs(wanted, leaked, x)[K]
            if sinr > best_sinr:
                best, best_sinr = W, sinr
            if iteration > 1 and not sinr > before * (1 + 1e-5):
                break
            before, overlap = sinr, 0j
            for t in range(len(h_T)):
                beam[t] = 0
                for r in range(len(H)):
                    u = instance.h_R[r] if start == 2 and iteration == 0 else U[K, r]
                    beam[t] += H[r, K + t].conjugate() * u
                overlap += beam[t].conjugate() * h_T[t]
            overlap = times(overlap, 1 / (1 + energy(beam)))
            for t in range(len(h_T)):
                beam[t] = h_T[t] - beam[t] * overlap
            W = unit_beam(beam)
    return best


@internal
def _retreat(
    instance: Instance, H: np.ndarray, W: np.ndarray, goal: np.ndarray, guess: np.ndarray
) -> tuple[bool, np.ndarray, np.ndarray, np.ndarray]:
    """Lower the users and turn W to `goal` together, by the least share that meets the floors."""
    K = len(instance.weights)
    wishes, turned = np.zeros(K + 1), np.empty(len(W), np.complex128)
    fits, x, U = _settle(signatures(instance, H, goal), instance.floors, wishes, guess)
    best, low, high = goal, 1e-6, 20.0  # bounds on -ln(share of the wished power that is kept)
    for _ in range(_BISECTIONS if fits else 0):
        middle = np.sqrt(low * high)
        kept = np.exp(-middle)
        for k in range(K):
            wishes[k] = kept * guess[k]
        for t in range(len(W)):
            turned[t] = times(W[t, 0], kept) + times(goal[t, 0], 1 - kept)
        trial = unit_beam(turned)
        met, powers, filters = _settle(signatures(instance, H, trial), instance.floors, wishes, x)
        if met:
            high, best, x, U = middle, trial, powers, filters
        else:
            low = middle
    return fits, best, x, U


@compiled
def meet_floors(
    instance: Instance, H: np.ndarray, v: np.ndarray, powers: np.ndarray
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Return a unit beam (Nt, 1), stream powers (K+1) and filters that meet all floors if it can.

    Users get their `powers`, or more where a floor asks for it; the probing power is the least
    that meets the radar floor, and powers[K] a guess of it. Where that passes a budget, users
    are lowered, with or without turning the beam v to the target, whichever costs less rate.
    If nothing fits, the result is within the budgets and misses a floor.
    """
    K = len(instance.weights)
    W = unit_beam(v)
    guess, wishes = np.empty(K + 1), np.zeros(K + 1)
    for j in range(K + 1):
        guess[j] = min(powers[j], 1.0)
    for k in range(K):
        wishes[k] = guess[k]
    fits, x, U = _settle(signatures(instance, H, W), instance.floors, wishes, guess)
    if fits:
        return W, x, U

    goal = radar_beam(instance, H, v)
    overlap = 0j
    for t in range(len(v)):
        overlap += goal[t, 0].conjugate() * W[t, 0]
    for t in range(len(v) if power(overlap) > 0 else 0):
        goal[t, 0] *= times(overlap, 1 / np.sqrt(power(overlap)))
    best, best_rate = goal, -1.0
    for end in (W, goal):
        fits, beam, trial, filters = _retreat(instance, H, W, end, guess)
        wanted, leaked = couplings(signatures(instance, H, beam), filters)
        rate = weighted_rate(instance, sinrs(wanted, leaked, trial))
        if fits and rate > best_rate:
            best, best_rate, x, U = beam, rate, trial, filters
    if best_rate >= 0:
        return best, x, U
    x, U = _nearest_miss(signatures(instance, H, goal), instance.floors)
    return goal, x, U


@internal
def _nearest_miss(rows: np.ndarray, floors: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Run power control within the budgets, so that the streams at fault end below their floors.

    Users stay silent if the radar floor fails even without them, which shows its best SINR.
    """
    x = np.zeros(len(floors))
    x[-1] = 1.0 if floors[-1] > 0 else 0.0
    for iteration in range(100):
        U = mmse_filters(rows, x)
        wanted, leaked = couplings(rows, U)
        sinr = sinrs(wanted, leaked, x)
        if iteration == 0 and sinr[-1] < floors[-1]:
            break
        for j in range(len(x)):
            if floors[j] > 0:
                x[j] = min(1.0, x[j] * 1.001 * floors[j] / sinr[j]) if sinr[j] > 0 else 1.0
    return x, U
