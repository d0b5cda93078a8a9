"""Problems on hops that act as a cascade of a higher rank does, at given phases."""

import numpy as np

from unfold.io.cascades import as_hops
from unfold.io.schema import DOWNLINK
from unfold.system.instances import Batch, Instances


def in_columns(problem: Instances) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Return D (n, R, J), a (n, M, R) and b (n, M, J) of the channel D + Σ_m φ_m a_m b_m^T.

    Its R rows are the BS's antennas, and its J columns the users and then any transmit antennas.
    """
    if problem.link is DOWNLINK:
        return problem.H_d.mT, problem.G, problem.H_r.mT
    direct = np.concatenate([problem.h_BU, problem.H_s.conj().mT], 2)
    return direct, problem.G_r.conj(), np.concatenate([problem.h_RU, problem.G_t], 2)


def with_columns(problem: Batch, D: np.ndarray, a: np.ndarray, b: np.ndarray) -> Batch:
    """Return the problem on the channels that `in_columns` describes, without a cascade."""
    K, direct = problem.sizes.K, {"H_d": D.mT}
    if problem.link is not DOWNLINK:
        direct = {"h_BU": D[..., :K], "H_s": D[..., K:].conj().mT}
    variables = problem.variables._replace(**direct, **as_hops(a, b, K, problem.link))
    return problem.assembled(problem.sizes, variables)


def at_phases(problem: Batch, phi: np.ndarray) -> Batch:
    """Return the problem with the rest of its cascades, at phi (n, M), in its direct channels."""
    if (rest := problem.cascade_rest) is None:
        return problem
    D, a, b = in_columns(problem)
    D = D.copy()
    D[..., : rest.shape[3]] += np.einsum("nm,nmrj->nrj", phi, rest)
    return with_columns(problem, D, a, b)
