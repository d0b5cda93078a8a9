"""The compiled twins of `nn.instance_features`, `Adapter` and `Judge`."""

import numpy as np

from unfold.nn.curvature import steps as spec
from unfold.nn.kernel.pool import Dense, Weights
from unfold.nn.kernel.vectors import LANES, lanes, loaded, total
from unfold.runtime.algebra import energy, inner, inners, power
from unfold.runtime.jit import inlined, leaf
from unfold.solvers.user_sets import DIRECT, REFLECTED, Ranking
from unfold.system.physics.limits import TINY
from unfold.system.scaling import Instance, clutter, hardest, need


@leaf
def instance_features(s: Instance, ranking: Ranking, by_distance: float, t: np.ndarray) -> None:
    """Fill the start of `t` with the instance features, given its `grams`."""
    (Nr, M), K, gram, least = s.reflect.shape, len(s.weights), ranking.gram, need(s, hardest(s))
    direct = reflected = load = si = users = at_radar = via_ris = taken = most = 0.0
    for k in range(K):
        direct, reflected = direct + gram[DIRECT, k, k].real, reflected + gram[REFLECTED, k, k].real
        load += s.floors[k] / (1 + s.floors[k])
        for j in range(K):
            users += power(gram[DIRECT, k, j] + gram[REFLECTED, k, j])
    si += Nr * energy(s.incident[K:])
    for j in range(K, len(s.incident)):
        for r in range(Nr):
            si += power(s.direct[r, j])
    for echo in range(len(s.h_T)):
        si, along = si + energy(s.h_T[echo]) * clutter(s, echo), reflected
        for k in range(K):
            along += power(inner(s.h_R[echo], ranking.links[k]))
        at_radar = max(at_radar, need(s, echo) * along)
        goal, direct_gain = s.floors[K + echo], energy(s.h_T[echo]) * energy(s.h_R[echo])
        ris_share = (s.bounds[echo] - direct_gain) / (s.bounds[echo] + TINY)
        via_ris = max(via_ris, ris_share * (goal > 0))
        echo_snr = goal if goal > 0 else least * direct_gain
        taken, most = taken + echo_snr / (1 + echo_snr), max(most, echo_snr / (1 + echo_snr))
    products = ranking.whitener[:Nr]  # working space, which `grams` has done with
    inners(s.reflect, s.reflect, products)
    surface, trace = energy(products), 0.0
    for r in range(Nr):
        trace += products[r, r].real
    lead = np.log((M * reflected + 1e-9) / (direct + 1e-9)) / 3 - 0.5
    t[0] = 4 * lead / (1 + abs(lead))
    t[1] = np.log1p((direct + M * reflected) / K) / 1.5 - 3
    t[2] = np.log1p(least * si) / 1.5 - 0.5
    t[3] = 4 * np.sqrt(least + 1e-9) - 0.3
    t[4] = np.log1p(at_radar)
    t[5] = 4 * np.sqrt(load / Nr + 1e-9)
    t[6] = 3 * (s.phase_bits[0] > 0)
    t[7] = 4 * (K - Nr) / (2 + abs(K - Nr))
    t[8] = 4 * surface / (trace * trace + TINY) - 2.5
    t[9] = 5 * users / ((direct + reflected) * (direct + reflected) + TINY) - 2.5
    t[10] = 1.5 * np.log((M + 1) / 100)
    t[11] = t[0] * (t[8] + 2.5) / 2
    t[12] = 3 * via_ris
    t[13] = 6 * (taken - most) / Nr
    spare, distance, shares = s.h_T.shape[1] - Nr, 0.0, 0.0
    for i in range(14):
        distance += t[i] * t[i] / 4
    for k in range(K):
        shares += s.budget_shares[k]
    t[14] = 4 * spare / (2 + abs(spare))
    t[14] += by_distance * (3 * distance / (1 + distance) - 1 - t[14])
    t[15] = 2 - 2 / max(shares, 1.0)


@inlined
def _weighted_sum(weights: np.ndarray, inputs: np.ndarray) -> float:
    """Return Σ weights_i inputs_i over the weights, whose number is a multiple of LANES."""
    sums = lanes(0.0)
    for i in range(len(weights) // LANES):
        sums += loaded(weights, i * LANES) * loaded(inputs, i * LANES)
    return total(sums)


@leaf
def dense(weights: Dense, inputs: np.ndarray, result: np.ndarray) -> None:
    """Fill result = W_out [f, softsign(W_in f + bias)]. `inputs` has f, and room for the rest."""
    for unit in range(len(weights.bias)):
        entry = weights.bias[unit] + _weighted_sum(weights.w_in[unit], inputs)
        inputs[weights.w_in.shape[1] + unit] = entry / (1 + abs(entry))
    for i in range(len(result)):
        result[i] = _weighted_sum(weights.out[i], inputs)


@leaf
def adapt(weights: Weights, inputs: np.ndarray, result: np.ndarray) -> None:
    """Fill the offsets to the ln of each step, and then the numbers of `StartSettings` themselves.

    `inputs` has the instance features, and space for the hidden units after them.
    """
    dense(weights.adapter, inputs, result)
    for i in range(len(result)):
        result[i] *= spec.CONTROLLER_SHARE
    for i in range(spec.START_SETTINGS):
        raw = weights.start_settings[i] + result[spec.STEPS + i]
        result[spec.STEPS + i] = np.exp(min(max(raw, -spec.MAX_EXPONENT), spec.MAX_EXPONENT))
