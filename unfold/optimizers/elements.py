"""Changes of single few-bit phases on the reduced problem."""

import numpy as np

from unfold.optimizers.reduced import Penalty, Slopes, at_phases, cost, lead_sinr, probe, set_phases
from unfold.runtime.jit import compiled, leaf
from unfold.system.scaling import Instance, hardest
from unfold.system.sinr import Draft, signatures

_LEAST_GAIN = 5e-7  # of the cost, for which an element changes its phase


@leaf
def _turn_element(s: Instance, d: Draft, m: int, angle: float) -> None:
    """Give one element another phase, and update the channels that pass it."""
    K, phase = len(s.weights), complex(np.cos(angle), np.sin(angle))
    change, d.phi[m] = phase - d.phi[m], phase
    for r in range(len(s.reflect)):
        path = s.reflect[r, m] * change
        for j in range(len(s.incident)):
            d.H[r, j] += path * s.incident[j, m]
        for echo in range(len(s.inward)):
            d.h_R[echo, r] += path * s.inward[echo, m]
    for echo in range(len(s.outward)):
        for t in range(d.h_T.shape[1]):
            d.h_T[echo, t] += (s.outward[echo, m] * change * s.incident[K + t, m]).conjugate()


@compiled
def sweep_elements(
    z: np.ndarray, s: Instance, d: Draft, penalty: Penalty, out: Slopes, thorough: bool
) -> int:
    """Move each phase in turn along its alphabet to a lower cost; return how many have moved.

    The filters and the probing power follow each trial. The cost is nearly a sinusoid in one phase,
    so an element tries 1, 2, 4, … steps downhill while that helps. A `thorough` sweep tries every
    phase up to four steps away instead, which is all of them up to 3 bits.
    """
    K, levels, aim = len(s.weights), 1 << s.phase_bits[0], lead_sinr(z, s)
    set_phases(z, s, d)
    at_phases(z, s, d, penalty, out, np.bool_(True))
    best, probing, moved = cost(s, d, penalty, aim, out), d.x[K], 0
    for m in range(len(d.phi)):
        first, before, downhill = z[m], probing, -1 if out.gradient[m] > 0 else 1
        for trial in range(min(levels - 1, 8) if thorough else s.phase_bits[0]):
            steps = (trial // 2 + 1) * (1 - 2 * (trial % 2)) if thorough else downhill << trial
            angle = first + 2 * np.pi * steps / levels
            _turn_element(s, d, m, angle)
            signatures(d)
            d.x[K] = before
            probe(d, K + hardest(s), aim, np.int64(1))
            value = cost(s, d, penalty, aim, out)
            if value < best - _LEAST_GAIN * abs(best):
                best, probing, z[m] = value, d.x[K], angle
            elif not thorough:
                break
        moved += z[m] != first
        _turn_element(s, d, m, z[m])
    return moved
