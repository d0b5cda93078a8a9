"""Starting points: whom to serve, and where to point the beam."""

import numpy as np

from unfold.system.floors import unit_beam
from unfold.system.jit import compiled, internal
from unfold.system.problem import Problem
from unfold.system.scaling import Instance, energy, power, times

_UNSERVED_SNR = 0.03  # an unserved user starts this far below the noise, so it can come back
_RIS_SHARE = 0.2  # of its coherent RIS gain, what a user can expect outside the others' span


@internal
def _expected_gram(instance: Instance, seats: int) -> np.ndarray:
    """Return I + the users' Gram matrix, off the echo's direction, with a share of RIS gain."""
    direct, K = instance.direct, len(instance.weights)
    Nr, M = instance.reflect.shape
    floor = instance.floors[K]
    along = np.zeros(K, np.complex128)
    gram = np.zeros((K, K), np.complex128)
    for i in range(K):
        for r in range(Nr):
            along[i] += instance.h_R[r].conjugate() * direct[r, i]
        for j in range(i + 1):
            value = times(along[i].conjugate() * along[j], -floor / (1 + floor))
            for r in range(Nr):
                value += direct[r, i].conjugate() * direct[r, j]
            gram[i, j], gram[j, i] = value, value.conjugate()
        gram[i, i] += 1 + _RIS_SHARE * M * energy(instance.incident[i]) / seats
    return gram


@internal
def _ranked_sets(instance: Instance, size: int, width: int) -> np.ndarray:
    """Return up to `width` promising sets of `size` users as masks (sets, K), best first.

    A beam search adds one user at a time, at a cost of O(width · size · K · (size + width)).
    A user adds about ln(residual²/gain) to the rate: its own zero-forcing rate, less what it
    takes from the others. Residuals come from a Cholesky factor kept with each set.
    """
    K = len(instance.weights)
    gram = _expected_gram(instance, max(size, 1))
    # Two generations of sets: the parents and their children.
    members = np.zeros((2, width, K), np.bool_)
    factor = np.zeros((2, width, size, K), np.complex128)
    scores, keys = np.zeros((2, width)), np.zeros((2, width), np.int64)
    offers = np.empty((width, K))
    residuals = np.empty((width, K))
    log_gains = np.empty(K)
    for k in range(K):
        log_gains[k] = np.log(gram[k, k].real)
    count = 1
    for level in range(size):
        old, new = level % 2, 1 - level % 2
        for s in range(count):
            for k in range(K):
                residual = gram[k, k].real
                for done in range(level):
                    residual -= power(factor[old, s, done, k])
                residuals[s, k] = residual = max(residual, 1.0)
                offers[s, k] = -np.inf
                if not members[old, s, k]:
                    gain = (instance.weights[k] + 1) * np.log(residual) - log_gains[k]
                    offers[s, k] = scores[old, s] + gain if np.isfinite(gain) else -np.inf
        kept = 0
        while kept < width:
            s, k = divmod(int(np.argmax(offers[:count])), K)
            score, offers[s, k] = offers[s, k], -np.inf
            if score == -np.inf:
                break
            key = keys[old, s] ^ _user_key(k)
            seen = False
            for other in range(kept):
                seen = seen or keys[new, other] == key
            if seen:
                continue
            scores[new, kept], keys[new, kept] = score, key
            for j in range(K):
                members[new, kept, j] = members[old, s, j] or j == k
                value = gram[j, k]
                for done in range(level):
                    factor[new, kept, done, j] = factor[old, s, done, j]
                    value -= factor[old, s, done, j] * factor[old, s, done, k].conjugate()
                factor[new, kept, level, j] = times(value, 1 / np.sqrt(residuals[s, k]))
            kept += 1
        count = kept
    return members[size % 2, :count]


@internal
def _user_key(k: int) -> int:
    """Return 64 scrambled bits; their XOR over a set identifies it."""
    key = (k + 1) * 6364136223846793005
    return (key ^ (key >> 29)) * 2862933555777941757


@compiled
def start_powers(instance: Instance, count: int) -> np.ndarray:
    """Return up to `count` distinct starting powers (starts, K), the most promising first.

    Nr antennas separate Nr streams, and the echo is one of them. Sets that fill those seats
    come first, then ever smaller sets, then everyone.
    """
    K, Nr = len(instance.weights), len(instance.direct)
    seats = max(1, min(K, Nr - (instance.floors[K] > 0)))
    powers = np.ones((count, K))
    filled = 0
    for size in range(seats, 0, -1):
        if filled == count:
            break
        sets = _ranked_sets(instance, size, max(count - filled, 4))
        for s in range(min(len(sets), count - filled)):
            for k in range(K):
                if not sets[s, k]:
                    strength = Nr * energy(instance.incident[k])
                    for r in range(Nr):
                        strength += power(instance.direct[r, k])
                    powers[filled, k] = _UNSERVED_SNR / (1 + strength)
            filled += 1
    return powers[: max(1, min(count, filled + (seats < K)))]


@compiled
def start_beam(instance: Instance) -> np.ndarray:
    """Return the unit beam ∝ (H_s H_s^H + c I)⁻¹ h_T, shape (Nt).

    It avoids the direct SI while the radar floor leaves power to spare: c grows with the share
    of the BS budget that the floor needs at the least.
    """
    K, Nt, direct = len(instance.weights), len(instance.h_T), instance.direct
    system = np.zeros((Nt, Nt), np.complex128)
    trace = 0.0
    for i in range(Nt):
        for j in range(Nt):
            for r in range(len(direct)):
                system[i, j] += direct[r, K + i].conjugate() * direct[r, K + j]
        trace += system[i, i].real
    share = min(instance.floors[K] / (energy(instance.h_T) + 1e-300), 1.0)
    v = instance.h_T.copy()
    for i in range(Nt):
        system[i, i] += 1 + (share + 1e-9) * trace
    for j in range(Nt):
        for i in range(Nt):
            if i != j:
                ratio = times(system[i, j], 1 / system[j, j].real)
                v[i] -= ratio * v[j]
                for column in range(j, Nt):
                    system[i, column] -= ratio * system[j, column]
    for i in range(Nt):
        v[i] = times(v[i], 1 / system[i, i].real)
    return unit_beam(v).reshape(Nt)


def instance_generator(seed: int, problem: Problem) -> np.random.Generator:
    """Return random numbers that follow from one instance's channels, not from its batch."""
    signs = np.concatenate([problem.h_BU.ravel(), problem.h_RU.ravel()[:64]]).view(float) > 0
    return np.random.default_rng([seed, *np.packbits(signs).tolist()])
