import numpy as np
import pytest
import torch
from scipy.optimize import brentq

import unfold

from helpers import SCENE, assert_same_problem, drawn
from plain import assert_feasible

ALONE = {"P_U_dBm": None, "P_total_dBm": 23.0}


@pytest.mark.parametrize("caps", [None, [0.3, 1.0, 1.0]], ids=str)
@pytest.mark.parametrize("method", ["unfolded", "search", "exact"])
def test_orthogonal_users_get_the_powers_of_water_filling(method, caps):
    gains, weights = np.array([30.0, 8.0, 0.4]), np.array([1.0, 1.5, 1.0])
    problem = unfold.Problem(
        h_BU=np.diag(gains**0.5), weights=weights, P_U=caps, P_total=1, noise_power=1, Gamma_r=0
    )

    def filled(level):
        return np.clip(weights * level - 1 / gains, 0, caps)

    best = filled(brentq(lambda level: filled(level).sum() - 1, 0, 10))
    solution = unfold.solver(method)(problem)
    assert_feasible(problem, solution)
    assert solution.sum_rate[0] == pytest.approx(weights @ np.log2(1 + gains * best), rel=2e-3)
    np.testing.assert_allclose(solution.q[0], best, atol=0.04)


@pytest.mark.parametrize(
    "scene",
    [
        ALONE,
        ALONE | {"Gamma_r_dB": None, "K": 6},
        ALONE | {"min_rate": 0.5},
        ALONE | {"phase_bits": 2},
        ALONE | SCENE,
        {"P_U_dBm": [14.0, 20.0, 20.0, 20.0], "P_total_dBm": 22.0},
    ],
    ids=str,
)
def test_the_network_matches_search(scene):
    problem = drawn(8, seed=7, M=32, **scene)
    ours, best = (unfold.solver(name)(problem) for name in ("unfolded", "search"))
    assert_feasible(problem, ours)
    assert_feasible(problem, best)
    assert ours.sum_rate.mean() > 0.995 * best.sum_rate.mean()


@pytest.mark.parametrize("method", ["unfolded_fast", "wmmse_pdd", "gnn", "random_ris"])
def test_every_method_keeps_to_it_and_spends_it(method):
    problem = drawn(4, M=16, Gamma_r_dB=None, P_total_dBm=17.0)
    solution = unfold.solver(method)(problem)
    assert_feasible(problem, solution)
    np.testing.assert_allclose(solution.q.sum(1), problem.P_total, rtol=0.02)


@pytest.mark.parametrize("guarded", [None, 0.05])
def test_designs_from_estimates_keep_to_it(guarded):
    problem = drawn(8, M=16, **ALONE, csi_nmse=0.003, min_rate=0.3)
    assert_feasible(problem, unfold.solver(min_rate_outage=guarded)(problem))


def test_one_that_cannot_bind_changes_nothing():
    problem, solve = drawn(4, M=16), unfold.solver()
    np.testing.assert_array_equal(solve(problem.replace(P_total=0.5)).phi, solve(problem).phi)


@pytest.mark.parametrize("name", ["a.npz", "a.mat"])
def test_in_place_of_P_U_it_is_stored_and_replaced_alone(name, cli):
    problem = drawn(2, M=8, **ALONE)
    problem.save(name)
    assert_same_problem(problem, loaded := unfold.load_problem(name))
    assert np.isinf(loaded.P_U).all() and "P_U" not in str(loaded)
    cli("solve", f"input={name}", "output=design.npz", "P_total=10W", "Gamma_r=0")
    np.testing.assert_allclose(unfold.load_solution("design.npz").q.sum(1), 10, rtol=1e-4)


def test_a_formulation_that_would_ignore_it_refuses():
    with pytest.raises(unfold.InputError, match="does not model P_total"):
        unfold.formulations.MaxMinRate().problem(drawn(1, M=4, **ALONE))


def test_the_gradient_in_it_is_that_of_finite_differences():
    torch.manual_seed(0)
    net = unfold.nn.Network(layers=3, branches=1)
    channels = unfold.nn.Channels.from_problem(drawn(2, M=8, Gamma_r_dB=None, **ALONE))

    def rate(total):
        changed = channels.replace(P_total=total)
        return unfold.nn.sum_rate(changed, net(changed))

    total = channels.P_total.clone().requires_grad_()
    rate(total).sum().backward()
    slopes = (rate(total * 1.001) - rate(total * 0.999)) / (0.002 * total)
    torch.testing.assert_close(total.grad, slopes.detach(), rtol=0.01, atol=0)
