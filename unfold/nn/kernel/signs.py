"""The signs: what an instance's first run shows about whether more work would find more rate."""

import numpy as np

from unfold.io.schema import Variables
from unfold.nn.curvature import steps as spec
from unfold.nn.kernel.instance_features import instance_features
from unfold.runtime.algebra import energy, power
from unfold.runtime.jit import compiled, leaf
from unfold.solvers.finish import RepairWorkspace, blank_workspace
from unfold.solvers.user_sets import ECHO_LEVEL, Ranking, blank_ranking, grams, servable_users
from unfold.solvers.warm_start import warm_candidate
from unfold.system.check import Designs
from unfold.system.problem import Problem
from unfold.system.scaling import Instance, hardest, need, scale
from unfold.system.sinr import Candidate, effective_channels, signatures


@leaf
def _level(x: float, scale: float) -> float:
    """Return ln x over `scale`, squeezed into (−3, 3), so that no outlier outweighs the rest."""
    y = np.log(x + 1e-12) / scale
    return 3 * y / (3 + abs(y))


@leaf
def signs(s: Instance, d: Candidate, out: Designs, index: int, t: np.ndarray) -> None:
    """Fill `t` with the signs of design `index`, whose powers and signatures `d` holds."""
    K, S, bits = len(s.weights), len(s.floors), s.phase_bits[0]
    rate = served = alone = heard = direct = spent = 1e-9
    users = radar = 0.0
    for k in range(K):
        nats, snr = out.rates[index, k] * np.log(2.0), d.x[k] * energy(d.rows[k])
        share = 1 - np.exp(-nats)  # SINR / (1 + SINR), the part of an antenna that the user takes
        rate, served = rate + s.weights[k] * nats, served + share
        alone, heard = alone + s.weights[k] * np.log1p(snr), heard + snr
        spent, users = spent + share * d.x[k], users + out.duals[index, k]
        for r in range(len(s.direct)):
            direct += d.x[k] * power(s.direct[r, k])
    for j in range(K, S):
        radar += out.duals[index, j]
    idle = servable_users(s) - served
    t[spec.WORK_SIGN] = _level(out.work[index] / (spec.HARD_WORK + 0.5), 1.0)
    t[spec.ECHO_SIGN] = energy(s.inward) > 0
    t[2] = _level(out.iterations[index] / 24, 1.0)
    t[3] = 0.0 if out.converged[index] else 2.0
    t[4] = 4 * idle / (1 + abs(idle))  # antennas that serve nobody
    t[5] = _level(rate / served / 3, 0.5)  # the rate of a served user
    t[6] = _level(served / 3, 0.5)
    t[7] = _level(1 + d.x[K] * energy(d.rows[S]), 2.0)  # the SI that the beam and the phases leave
    t[8] = _level((d.x[K] + 1e-9) / (need(s, hardest(s)) + 1e-9), 1.0)  # excess probing power
    t[9] = _level(1 + 10 * radar / served, 1.0)  # the prices of the floors
    t[10] = _level(1 + 10 * users / served, 1.0)
    t[11] = 6 / (1 << bits) if bits else 0.0
    t[12] = _level(alone / rate, 0.2)  # what interference costs
    t[13] = _level(heard / direct / 4, 1.5)  # what the surface adds
    t[14] = _level(spent / served, 1.0)  # how far the served users back off
    t[15] = 1.0


@compiled
def _observe(
    p: Variables,
    index: int,
    workspace: RepairWorkspace,
    ranking: Ranking,
    distance: float,
    out: Designs,
    t: np.ndarray,
) -> None:
    s, d = workspace.instance, workspace.candidate
    scale(p, index, s)
    grams(s, ranking, ECHO_LEVEL)
    instance_features(s, ranking, distance, t)
    warm_candidate(p, index, s, out, index, d)
    effective_channels(s, d)
    signatures(d)
    signs(s, d, out, index, t[spec.INSTANCE_FEATURES :])


def observed(problem: Problem, out: Designs, distance: float) -> np.ndarray:
    """Return what `Judge` reads (n, 32): each instance's features, and then its design's signs."""
    workspace, ranking = blank_workspace(problem.dimensions), blank_ranking(problem.dimensions, 1)
    inputs = np.empty((len(problem), spec.JUDGED))
    for index, row in enumerate(inputs):
        _observe(problem.variables, index, workspace, ranking, distance, out, row)
    return inputs
