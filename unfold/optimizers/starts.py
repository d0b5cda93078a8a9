"""Starting points: whom to serve, and where to point the beam."""

import numpy as np

from unfold.optimizers.openings import UNSERVED_SNR, grams, ranked_sets, seats
from unfold.runtime.jit import compiled
from unfold.system.floors import unit_beam
from unfold.system.problem import Problem
from unfold.system.scaling import Instance, energy, power, times

_RIS_SHARE = 0.2  # of its coherent RIS gain, what a user can expect outside the others' span


@compiled
def start_powers(instance: Instance, count: int) -> np.ndarray:
    """Return up to `count` distinct starting powers (starts, K), the most promising first.

    Sets that fill the seats come first, then ever smaller sets, then everyone.
    """
    K, Nr = len(instance.weights), len(instance.direct)
    fit, gram = seats(instance), grams(instance)
    powers = np.ones((count, K))
    filled = 0
    for size in range(fit, 0, -1):
        if filled == count:
            break
        sets, scores = ranked_sets(instance, gram, _RIS_SHARE / size, size, max(count - filled, 4))
        for s in range(count - filled):
            if scores[size, s] == -np.inf:
                break
            for k in range(K):
                if not sets[size, s, k]:
                    strength = Nr * energy(instance.incident[k])
                    for r in range(Nr):
                        strength += power(instance.direct[r, k])
                    powers[filled, k] = UNSERVED_SNR / (1 + strength)
            filled += 1
    return powers[: max(1, min(count, filled + (fit < K)))]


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
