"""The compiled twins of `network.traits` and of `Adapter`."""

from typing import NamedTuple

import numpy as np

from unfold.network import steps as spec
from unfold.physics.limits import TINY
from unfold.runtime.jit import internal
from unfold.system.scaling import Instance, energy, power


class Weights(NamedTuple):
    """The opener's constants, the adapter's weights, and the controller's feedback."""

    opening: np.ndarray
    w_in: np.ndarray
    bias: np.ndarray
    out: np.ndarray
    feedback: np.ndarray


@internal
def _surface_alike(reflect: np.ndarray) -> float:
    squares = trace = 0.0
    for i in range(len(reflect)):
        for j in range(i + 1):
            entry = 0j
            for m in range(reflect.shape[1]):
                entry += reflect[i, m] * reflect[j, m].conjugate()
            squares += power(entry) * (1 if i == j else 2)
        trace += entry.real
    return squares / (trace * trace + TINY)


@internal
def traits(instance: Instance, gram: np.ndarray) -> np.ndarray:
    """Return an instance's traits, given its `grams`."""
    (Nr, M), K, floors = instance.reflect.shape, len(instance.weights), instance.floors
    direct = along = reflected = load = si = squares = 0.0
    for k in range(K):
        direct, along = direct + gram[0, k, k].real, along + gram[1, k, k].real
        reflected += gram[2, k, k].real
        load += floors[k] / (1 + floors[k])
        for j in range(K):
            squares += power(gram[0, k, j] + gram[2, k, j])
    for j in range(K, len(instance.incident)):
        si += Nr * energy(instance.incident[j])
        for r in range(Nr):
            si += power(instance.direct[r, j])
    least = min(floors[K] / (energy(instance.h_T) + TINY), 1.0)
    lead, t = np.log((M * reflected + 1e-9) / (direct + 1e-9)) / 3 - 0.5, np.empty(spec.TRAITS)
    t[0] = 4 * lead / (1 + abs(lead))
    t[1] = np.log1p((direct + M * reflected) / K) / 1.5 - 3
    t[2] = np.log1p(least * si) / 1.5 - 0.5
    t[3] = 4 * np.sqrt(least + 1e-9) - 0.3
    t[4] = np.log1p(least * (along + reflected))
    t[5] = 4 * np.sqrt(load / Nr + 1e-9)
    t[6] = 3 * (instance.phase_bits > 0)
    t[7] = 4 * (K - Nr) / (2 + abs(K - Nr))
    t[8] = 4 * _surface_alike(instance.reflect) - 2.5
    t[9] = 5 * squares / ((direct + reflected) ** 2 + TINY) - 2.5
    t[10] = 1.5 * np.log((M + 1) / 100)
    t[11] = t[0] * (t[8] + 2.5) / 2
    return t


@internal
def adapt(weights: Weights, seen: np.ndarray) -> np.ndarray:
    """Return the offsets to the ln of each step, and then the numbers of `Opening` themselves."""
    hidden, result = np.empty(spec.HIDDEN), np.empty(spec.STEPS + spec.OPENINGS)
    for unit in range(spec.HIDDEN):
        entry = weights.bias[unit]
        for trait in range(spec.TRAITS):
            entry += weights.w_in[unit, trait] * seen[trait]
        hidden[unit] = entry / (1 + abs(entry))
    for i in range(len(result)):
        linear = bent = 0.0
        for trait in range(spec.TRAITS):
            linear += weights.out[i, trait] * seen[trait]
        for unit in range(spec.HIDDEN):
            bent += weights.out[i, spec.TRAITS + unit] * hidden[unit]
        result[i] = spec.CONTROLLER_SHARE * (linear + bent)
    for i in range(spec.OPENINGS):
        raw = weights.opening[i] + result[spec.STEPS + i]
        result[spec.STEPS + i] = np.exp(min(max(raw, -spec.MAX_EXPONENT), spec.MAX_EXPONENT))
    return result
