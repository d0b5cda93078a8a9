"""The powers and the beam of a start."""

import numpy as np

from unfold.runtime.algebra import (
    absorb,
    adjoint,
    energy,
    normalise,
    power,
    solve,
    start_factor,
    times,
)
from unfold.runtime.jit import compiled
from unfold.solvers.finish import RepairWorkspace
from unfold.solvers.user_sets import (
    FAINT,
    UNSERVED_SNR,
    blank_ranking,
    grams,
    ranked_sets,
    servable_users,
)
from unfold.system.problem import Dimensions, Problem
from unfold.system.scaling import Instance, clutter, hardest, need

LEAST_NEED = 1e-12  # gives the beam a direction without any floor
_RIS_SHARE = 0.2  # the part of its coherent RIS gain that a user can expect beside the others


def unserved_powers(s: Instance) -> np.ndarray:
    """Return powers (K) far below the noise. At 0 the gradient vanishes, and a user stays off."""
    (Nr, _), K = s.reflect.shape, len(s.weights)
    strengths = (abs(s.direct[:, :K]) ** 2).sum(0) + Nr * (abs(s.incident[:K]) ** 2).sum(1)
    return UNSERVED_SNR / (1 + strengths)


def start_powers(s: Instance, dimensions: Dimensions, count: int) -> np.ndarray:
    """Return up to `count` distinct starting powers (starts, K), the best estimate first.

    Sets of as many users as can be served come first, then ever smaller sets, then everyone.
    """
    K, fit = dimensions.K, servable_users(s)
    ranking = blank_ranking(dimensions, count, max(count, 4))
    grams(s, ranking, 1.0)
    sets: list[np.ndarray] = []
    for size in range(fit, 0, -1):
        if left := count - len(sets):
            ranked_sets(s, ranking, _RIS_SHARE / size, size, max(left, 4))
            sets += list(ranking.members[size, ranking.scores[size] > -np.inf][:left])
    sets += [np.ones(K, bool)] * (fit < K or not sets)
    return np.where(sets[:count], 1.0, unserved_powers(s))


@compiled
def start_beam(workspace: RepairWorkspace) -> None:
    """Set the candidate's beam to ∝ (Σ a a^H + c I)⁻¹ Σ_l √(need_l / bound_l) h_T,l, at unit norm.

    The a are the channels of the direct SI and the clutter. The beam avoids them while the floors
    leave power to spare: c grows with the share of the BS budget that they need at the least.
    """
    s, v, factor = workspace.instance, workspace.candidate.W[0], workspace.buffers.factor
    K, (R, Nt), trace = len(s.weights), s.h_T.shape, 0.0
    for r in range(len(s.direct)):
        for t in range(Nt):
            trace += power(s.direct[r, K + t])
    for echo in range(R):
        trace += energy(s.h_T[echo]) * clutter(s, echo)
    start_factor(factor, 1 + (need(s, hardest(s)) + 1e-9) * trace)
    for r in range(len(s.direct)):
        for t in range(Nt):
            v[t] = s.direct[r, K + t].conjugate()
        absorb(factor, v, 1.0)
    for t in range(Nt):
        v[t] = FAINT
    for echo in range(R):
        absorb(factor, s.h_T[echo], clutter(s, echo))
        share = np.sqrt((need(s, echo) + LEAST_NEED) / (s.bounds[echo] + 1e-30))
        for t in range(Nt):
            v[t] += times(s.h_T[echo, t], share)
    solve(factor, v, v)
    normalise(v)


def beam_whitener(leakage: np.ndarray, level: float = 1.0) -> np.ndarray:
    """Return (I + level · L)^(-1/2) (…, Nt, Nt), if a unit beam v causes interference v^H L v."""
    gains, vectors = np.linalg.eigh(leakage)
    return vectors / np.sqrt(1 + level * np.maximum(gains, 0))[..., None, :] @ adjoint(vectors)


def instance_generator(seed: int, problem: Problem) -> np.random.Generator:
    """Return random numbers that follow from one instance's channels, not from its batch."""
    signs = np.concatenate([problem.h_BU.ravel(), problem.h_RU.ravel()[:64]]).view(float) > 0
    return np.random.default_rng([seed, *np.packbits(signs).tolist()])
