"""Which of a network's two stacks an instance runs through."""

import numpy as np

from unfold.runtime.jit import compiled
from unfold.system.problem import Problem
from unfold.system.scaling import energy, row
from unfold.system.variables import Arrays

# Nulling the users costs the radar several dB, so the budget binds well below the bound.
TIGHT_SHARE = 0.1


@compiled
def is_constrained(arrays: Arrays, index: int) -> bool:
    """Return whether an instance has minimum rates, few-bit phases or a tight radar floor.

    The floor is tight above `TIGHT_SHARE` of the bound P_BS σ_t² ‖h_T‖² ‖h_R‖² / σ_r².
    """
    for floor in row(arrays.min_rate, index):
        if floor > 0:
            return True
    if row(arrays.phase_bits, index) > 0 and arrays.G_r.shape[1] > 0:
        return True
    gain = energy(row(arrays.h_T, index)) * energy(row(arrays.h_R, index)) * row(arrays.rcs, index)
    bound = gain * row(arrays.P_BS, index) / row(arrays.noise_power, index)
    return row(arrays.Gamma_r, index) > TIGHT_SHARE * bound


@compiled
def _flags(arrays: Arrays, n: int) -> np.ndarray:
    flags = np.empty(n, np.bool_)
    for index in range(n):
        flags[index] = is_constrained(arrays, index)
    return flags


def stack_rows(problem: Problem) -> dict[bool, np.ndarray]:
    """Return the rows of the plain (False) and the constrained (True) stack, where it has any."""
    flags = _flags(problem._arrays, len(problem))
    stacks = {False: (~flags).nonzero()[0], True: flags.nonzero()[0]}
    return {flag: rows for flag, rows in stacks.items() if len(rows)}
