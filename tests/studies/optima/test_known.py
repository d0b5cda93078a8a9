import itertools

import cvxpy as cp
import numpy as np
import pytest

from unfold.studies.optima import known

from formulation_helpers import covariances, gaussian


def test_the_balanced_sinr_is_the_floor_whose_least_power_is_the_budget():
    H = gaussian(3, 3)
    R, constraints = covariances(H, known.balanced_sinr(H, 7.0), 100)
    least = cp.Problem(cp.Minimize(cp.real(cp.trace(R))), constraints).solve()
    assert least == pytest.approx(7, rel=1e-3)


def test_water_filling_is_the_convex_optimum():
    gains, p = np.array([5, 1, 0.01]), cp.Variable(3, nonneg=True)
    best = cp.Problem(cp.Maximize(cp.sum(cp.log1p(cp.multiply(gains, p)))), [cp.sum(p) <= 2])
    assert known.water_filling(gains, 2) == pytest.approx(best.solve() / np.log(2), rel=1e-5)


@pytest.mark.parametrize("bits", [1, 2])
def test_the_few_bit_gain_is_that_of_enumeration(bits):
    direct, *cascade = gaussian(6, seed=bits)
    every = np.array(list(itertools.product(range(2**bits), repeat=5)))
    best = np.abs(direct + np.exp(2j * np.pi * every / 2**bits) @ cascade).max() ** 2
    assert known.few_bit_gain(direct, np.array(cascade), bits) == pytest.approx(best)
