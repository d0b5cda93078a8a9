import numpy as np
import pytest

import unfold
from unfold.data.observations import estimated

from helpers import drawn_downlink


def simulated(problem, solution, draws=4000):
    """Return the rates (n, draws, K) on true channels around the estimates."""
    random = np.random.default_rng(0)

    def true(x, axes):
        variance = problem.csi_nmse[:, None, None] * (abs(x) ** 2).mean(axes, keepdims=True)
        errors = random.normal(size=(len(x), draws, *x.shape[1:], 2)) @ [1, 1j]
        return x[:, None] + np.sqrt(variance / 2)[:, None] * errors

    reflected = true(problem.H_r, 2) * solution.phi[:, None, None] @ true(problem.G, (1, 2))
    heard = abs((true(problem.H_d, 2) + reflected) @ solution.W[:, None]) ** 2
    wanted = np.einsum("ndkk->ndk", heard)
    return np.log2(1 + wanted / (heard.sum(3) - wanted + problem.noise_power[:, None]))


@pytest.mark.parametrize("method", ["unfolded", "zero_forcing", "no_ris"])
def test_the_rates_are_the_means_over_the_true_channels(method):
    problem = drawn_downlink().replace(P_BS_dBm=45, noise_power_dBm=[-90, -87, -84], csi_nmse=0.02)
    solution = unfold.solver(method)(problem)
    if method == "no_ris":
        problem, solution.phi = problem.replace(H_r=0 * problem.H_r), np.ones((len(problem), 8))
    assert solution.feasible.all()
    assert np.allclose(solution.rates, simulated(problem, solution).mean(1), atol=0.06)


def test_floors_are_missed_as_often_as_they_may_and_score_agrees():
    limits = {"P_BS_dBm": 45, "min_rate": [0, 2, 2], "weights": [1, 0, 0], "csi_nmse": 0.01}
    problem = drawn_downlink().replace(**limits)
    solution = unfold.solver(outage=0.1)(problem)
    missed = (simulated(problem, solution)[..., 1:] < 2).mean(1)
    assert solution.feasible.all() and 0.07 < missed.mean() < 0.115 and missed.max() < 0.14
    design = {"phi": solution.phi, "W": solution.W}
    assert np.allclose(unfold.score(problem, **design, outage=0.1).sum_rate, solution.sum_rate)
    assert "min_rate not met" in unfold.score(problem, **design, outage=0.02).status[0]


@pytest.mark.parametrize("by_cascade", [False, True])
def test_a_comparison_scores_on_the_truth_where_allowing_for_the_error_gains(by_cascade):
    truth = unfold.named_scenario("downlink", M=8, P_BS_dBm=60.0, csi_nmse=0.03).draw(60)
    truth = truth.replace(cascade=truth.cascade) if by_cascade else truth
    error = (abs(estimated(truth, 0).H_d - truth.H_d) ** 2).sum(2) / (abs(truth.H_d) ** 2).sum(2)
    assert error.mean() == pytest.approx(0.03, rel=0.15)
    methods = {"ours": "unfolded", "naive": lambda x: unfold.solver()(x.replace(csi_nmse=0))}
    table = unfold.evaluate(methods, truth, timed_draws=1).table
    exact = unfold.solver()(truth.replace(csi_nmse=0)).sum_rate.mean()
    assert table["naive"]["sum_rate_high"] < table["ours"]["sum_rate"] < 0.8 * exact
