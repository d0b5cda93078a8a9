import itertools

import numpy as np
import pytest
from scipy.optimize import minimize

import unfold

from helpers import drawn_downlink
from plain import downlink_channel, downlink_rates


def best_by_scipy(rate, starts):
    return max(-minimize(lambda x: -rate(x), start, method="BFGS").fun for start in starts)


def test_zero_forcing_is_the_best_over_users_phases_and_powers():
    problem = drawn_downlink(1, M=2, Nt=2, weights=[1, 2, 1.5], direct_blockage_dB=25, P_BS_dBm=50)
    solution = unfold.solver("zero_forcing")(problem)
    heard = (
        np.abs(downlink_channel(problem, solution.phi) @ solution.W)[0] ** 2 / problem.noise_power.T
    )
    served = heard.diagonal() > 0
    assert np.abs(heard - np.diag(heard.diagonal()))[np.ix_(served, served)].max() < 1e-12

    def rate(x, users):
        H = downlink_channel(problem, np.exp(1j * x[None, :2]))[0, users]
        gains = 1 / (np.abs(np.linalg.pinv(H)) ** 2).sum(0) / problem.noise_power[0, users]
        powers = problem.P_BS * np.array([np.cos(x[2]), np.sin(x[2])])[: len(users)] ** 2
        return problem.weights[0, users] @ np.log2(1 + powers * gains)

    starts = [[a, b, 0.7] for a in (0, 3) for b in (0, 3)]
    sets = [list(x) for size in (1, 2) for x in itertools.combinations(range(3), size)]
    best = max(best_by_scipy(lambda x, users=users: rate(x, users), starts) for users in sets)
    assert solution.sum_rate[0] == pytest.approx(best, rel=1e-4)


def test_wmmse_ends_where_scipy_gains_nothing():
    problem = drawn_downlink(1, M=4, Nt=2, weights=[1, 2, 1.5], direct_blockage_dB=20, P_BS_dBm=40)
    solution = unfold.solver("wmmse")(problem)

    def rate(x):
        W = x[4:].copy().view(complex).reshape(1, 2, 3)
        W *= np.sqrt(problem.P_BS) / np.linalg.norm(W)
        return (problem.weights * downlink_rates(problem, np.exp(1j * x[None, :4]), W)).sum()

    ours = np.concatenate([np.angle(solution.phi[0]), solution.W.ravel().view(float)])
    best = best_by_scipy(rate, [ours, *np.random.default_rng(0).normal(size=(3, 16))])
    assert solution.converged[0] and solution.sum_rate[0] == pytest.approx(best, rel=1e-4)
    assert solution.sum_rate[0] > 1.001 * unfold.solver("zero_forcing")(problem).sum_rate[0]


@pytest.mark.parametrize("method", ["wmmse", "zero_forcing"])
def test_the_baselines_refuse_what_they_do_not_model(method):
    for problem, cause in (
        (drawn_downlink(min_rate=1), "min_rate"),
        (drawn_downlink().uplink, "solves downlinks, and not uplinks"),
    ):
        with pytest.raises(unfold.InputError, match=cause):
            unfold.solver(method)(problem)


def test_zero_forcing_finds_all_users_at_a_high_snr_with_or_without_its_search():
    problem = unfold.Scenario(link="downlink").draw(64, split="validation")
    best = unfold.solver()(problem).sum_rate
    for options in ({}, {"changes": 0, "tolerance": 1e-5}):
        assert (unfold.solver("zero_forcing", **options)(problem).sum_rate > 0.96 * best).all()


def test_without_a_search_zero_forcing_serves_the_strongest_users():
    problem = drawn_downlink(2, Nt=2, weights=[1, 0.01, 1], P_BS_dBm=60)
    rates = unfold.solver("zero_forcing", changes=0)(problem).rates
    np.testing.assert_array_equal(rates > 0, [[True, False, True]] * 2)


def test_either_start_of_wmmse_runs_alone():
    problem = drawn_downlink(4, P_BS_dBm=20)
    each = [unfold.solver("wmmse", starts=1, first=x) for x in ("zero_forcing", "regularised")]
    forced, regularised = (solve(problem).sum_rate for solve in each)
    assert (forced != regularised).all()
    np.testing.assert_allclose(regularised.mean(), forced.mean(), rtol=0.03)
    with pytest.raises(unfold.InputError, match="first is matched"):
        unfold.solver("wmmse", first="matched")
