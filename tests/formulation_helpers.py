import cvxpy as cp
import numpy as np

import unfold
from unfold import Interval

SEARCH = unfold.solver("search", starts=4, iterations=100, rounds=0)
SMALL_SCENARIO = unfold.Scenario(M=6, K=2, P_BS_dBm=40)


def gaussian(*shape, seed=0):
    return np.random.default_rng(seed).normal(size=(*shape, 2)) @ [1, 1j]


def without_surface(formulation, H_d, **data):
    """Return instances whose surface reflects nothing, so that the phases cannot matter."""
    H_r, G = np.zeros((*H_d.shape[:-1], 1), complex), np.zeros((1, H_d.shape[-1]), complex)
    return formulation.problem(**{"H_d": H_d, "H_r": H_r, "G": G} | data)


def covariances(H, gamma, budget):
    """Return the relaxation's covariance and constraints for SINR floors in unit noise."""
    each = [cp.Variable((H.shape[1],) * 2, hermitian=True) for _ in H]
    R = sum(each)
    floors = [
        cp.real(h @ ((1 + 1 / gamma) * Q - R) @ h.conj()) >= 1 for h, Q in zip(H, each, strict=True)
    ]
    return R, [*floors, *(Q >> 0 for Q in each), cp.real(cp.trace(R)) <= budget]


def stated(evaluate, sets=None, a=((1.0, 2.0), (2.0, 2.0))):
    """Return instances with the data a (2), and by default a variable x from −3 to 3."""

    class Own(unfold.Formulation):
        axes = {"a": "K"}

        def variables(self, data):
            return sets or {"x": Interval(2, -3, 3)}

        def evaluate(self, data, **variables):
            return evaluate(data.a, **variables)

    return Own().problem(a=a)


def distance(a, x):
    return ((x - a) ** 2).sum()
