"""Which of a network's two stacks an instance runs through."""

import numpy as np

from unfold.errors import InputError
from unfold.solvers.finish import workspace_with
from unfold.system.problem import Problem, unsupported

# Nulling the users costs the radar several dB, so the budget binds well below the bound.
TIGHT_SHARE = 0.1
_SUPPORTED = ("rcs", "weights", "min_rate", "phase_bits", "csi_nmse")


def refusal(problem: Problem) -> str | None:
    """Return why a first-order model cannot take the problem, if it cannot."""
    return unsupported(problem, "a first-order model", _SUPPORTED)


def stack_rows(problem: Problem) -> dict[bool, np.ndarray]:
    """Return the rows of the plain (False) and the constrained (True) stack, where it has any.

    That takes minimum rates, few-bit phases, and radar floors above `TIGHT_SHARE` of their bound.
    """
    if reason := refusal(problem):
        raise InputError(f"{reason}; use unfolded or search")
    flags, K = np.empty(len(problem), bool), problem.sizes.K
    for index in range(len(problem)):
        s = workspace_with(problem, index).instance
        tight = s.floors[K] > TIGHT_SHARE * s.bounds[0]
        flags[index] = tight or s.phase_bits[0] or s.floors[:K].any()
    stacks = {False: (~flags).nonzero()[0], True: flags.nonzero()[0]}
    return {flag: rows for flag, rows in stacks.items() if len(rows)}
