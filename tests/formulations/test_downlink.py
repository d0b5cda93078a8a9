import itertools

import cvxpy as cp
import numpy as np
import pytest

import unfold
from unfold import formulations as shipped
from unfold.formulations import DownlinkSumRate

from formulation_helpers import SEARCH, covariances, gaussian, without_surface
from helpers import drawn_downlink


def test_a_formulation_gets_the_same_downlink_from_either_link():
    problem = drawn_downlink()
    stated, reciprocal = (
        DownlinkSumRate().problem(x) for x in (problem, drawn_downlink(link="uplink"))
    )
    for name in stated.tensors:
        np.testing.assert_array_equal(getattr(stated, name), getattr(reciprocal, name))
    with pytest.raises(unfold.InputError, match="one noise_power"):
        DownlinkSumRate().problem(problem.replace(noise_power=[1, 2, 3]))


def water_filled(gains, budget):
    powers = cp.Variable(len(gains), nonneg=True)
    rate = cp.sum(cp.log(1 + cp.multiply(gains, powers))) / np.log(2)
    return cp.Problem(cp.Maximize(rate), [cp.sum(powers) <= budget]).solve()


def test_the_least_power_is_that_of_the_semidefinite_program():
    H = gaussian(3, 4)
    R, constraints = covariances(H, 5.0, 1e3)
    least = cp.Problem(cp.Minimize(cp.real(cp.trace(R))), constraints).solve()
    problem = without_surface(
        shipped.DownlinkLeastPower(), 1e-3 * H, P=1.0, noise_power=1e-18, gamma=5.0
    )
    assert SEARCH(problem).objective[0] == pytest.approx(1e-12 * least, rel=1e-3)


def test_subcarriers_and_eigenmodes_are_water_filled():
    H, limits = gaussian(4, 1, 2) * [[[1]], [[0.6]], [[0.4]], [[0.05]]], {"noise_power": 1.0}
    problem = without_surface(
        shipped.Subcarriers(), H, G=np.zeros((4, 1, 2), complex), P=2.0, **limits
    )
    rate = water_filled((abs(H) ** 2).sum((1, 2)), 2.0) / 4
    assert SEARCH(problem).objective[0] == pytest.approx(rate, rel=1e-3)
    H = gaussian(1, 3, 3)
    problem = without_surface(shipped.MultiAntennaUsers(), H, P=2.0, **limits)
    rate = water_filled(np.linalg.svdvals(H[0]) ** 2, 2.0)
    assert SEARCH(problem).objective[0] == pytest.approx(rate, rel=1e-3)


@pytest.mark.parametrize("link", ["uplink", "downlink"])
def test_each_subcarrier_has_the_scenarios_line_of_sight_and_scattered_power(link):
    scenario = unfold.Scenario(
        M=4, K=1, user_places=[[5, -95, 1.5]], rician_users_dB=3.0, link=link
    )
    wide = shipped.Subcarriers().source(scenario).draw(1500)
    narrow = DownlinkSumRate().source(scenario).draw(1500, seed=1)
    for name in ("H_d", "H_r"):
        each, one = getattr(wide, name), getattr(narrow, name)
        assert abs(each.mean(0) / one.mean(0) - 1).max() < 0.1
        assert abs(each.var(0).mean(-1) / one.var(0).mean() - 1).max() < 0.1


def test_two_pairs_are_best_with_each_on_or_off():
    gains = np.random.default_rng(0).exponential(size=(12, 2, 2))
    problem = shipped.PowerControl().problem(gains=gains, P_U=1.0, noise_power=0.1)
    corners = [unfold.score(problem, q=q).objective for q in ([1.0, 0], [0, 1.0], [1.0, 1.0])]
    np.testing.assert_allclose(corners[0], np.log2(1 + 10 * gains[:, 0, 0]))
    np.testing.assert_allclose(unfold.solver()(problem).objective, np.max(corners, 0), rtol=5e-3)


def test_many_pairs_come_near_the_best_choice_of_which_are_on():
    gains = np.random.default_rng(0).exponential(size=(16, 14, 14))
    problem = shipped.PowerControl().problem(gains=gains, P_U=1.0, noise_power=0.01)
    on = np.array(list(itertools.product([0, 1], repeat=14)))
    best = []
    for gain in gains:
        received = on @ gain.T + 0.01
        best.append(np.log2(received / (received - on * gain.diagonal())).sum(1).max())
    assert unfold.solver()(problem).objective.mean() > 0.99 * np.mean(best)


def test_few_bit_phases_come_near_the_best_of_all_choices():
    d, r, g = gaussian(6, 1, 1), gaussian(6, 1, 5, seed=1), gaussian(6, 5, 1, seed=2)
    data = {"H_d": d, "H_r": r, "G": g, "P": 1.0, "noise_power": 1.0, "phase_bits": 2}
    solution = SEARCH(shipped.DownlinkSumRate().problem(**data))
    choices = np.array(list(itertools.product([1, 1j, -1, -1j], repeat=5)))
    best = np.log2(1 + abs(d[:, 0] + (r[:, 0] * g[..., 0]) @ choices.T).max(1) ** 2)
    np.testing.assert_allclose(solution.variables["phi"] ** 4, 1, atol=1e-9)
    assert (solution.objective <= best + 1e-9).all()
    assert solution.objective.mean() > 0.99 * best.mean()
