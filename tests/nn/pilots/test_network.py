import copy
from dataclasses import replace

import numpy as np
import pytest
import torch
from pilot_helpers import (
    SITE,
    UPLINK,
    downlink_network,
    gains_clearly,
    on_truth,
    pilots,
    train,
    uplink_network,
)

import unfold
from unfold import InputError, Received
from unfold.nn import LeastSquares, Lmmse, Network, PilotNetwork


def assert_honest(expected, true):
    """The means must agree to 2%, beyond what chance explains."""
    errors = expected - true
    assert abs(errors.mean()) < 0.02 * true.mean() + 2 * errors.std() / np.sqrt(len(true))


def test_the_prior_and_the_patterns_each_gain_and_the_rates_are_honest():
    truth, random = SITE.draw(300), np.exp(2j * np.pi * np.random.default_rng(0).random((3, 16)))
    fixed = train(PilotNetwork(pilots(random)))
    assert np.array_equal(fixed.patterns, random)
    nets = downlink_network(), fixed, train(PilotNetwork(pilots(random), Lmmse()))
    found = [on_truth(net, truth) for net in nets]
    assert gains_clearly(found[0][1], found[1][1]) and gains_clearly(found[1][1], found[2][1])
    assert found[0][1].sum_rate.mean() > 0.9 * unfold.solver()(truth).sum_rate.mean()
    for designs, scored in found:
        assert scored.feasible.all()
        assert_honest(designs.sum_rate, scored.sum_rate)


def test_without_structure_it_is_as_good_as_lmmse_and_honest_with_one_pattern():
    site = replace(SITE, rician_users_dB=None, P_BS_dBm=45.0)
    truth = site.draw(300)
    designs, ours = on_truth(train(PilotNetwork(pilots(1)), site, 10), truth)
    assert not gains_clearly(
        on_truth(train(PilotNetwork(pilots(1), Lmmse()), site), truth)[1], ours
    )
    assert_honest(designs.sum_rate, ours.sum_rate)


def test_the_radar_misses_its_floor_about_as_often_as_it_may():
    truth = UPLINK.draw(300)
    designs, scored = on_truth(net := copy.deepcopy(uplink_network()), truth, outage=0.2)
    assert designs.feasible.all() and (scored.radar_sinr < truth.Gamma_r).mean() < 0.2
    assert_honest(designs.sum_rate, scored.rates.sum(1))
    net.calibration = torch.ones(3)  # without its caution
    assert 0.13 < (on_truth(net, truth, outage=0.2)[1].radar_sinr < truth.Gamma_r).mean() < 0.25


@pytest.mark.parametrize("site", [UPLINK, replace(UPLINK, Gamma_r_dB=None)], ids=["floor", "none"])
def test_a_belief_that_is_too_sure_is_widened_until_rates_and_outage_hold(monkeypatch, site):
    too_sure = torch.tensor([1, 0.7, 1, 0])
    monkeypatch.setattr("unfold.training.calibration.sample_factors", lambda *_: too_sure.clone())
    net, truth = train(PilotNetwork(uplink_network().pilots, Lmmse()), site), UPLINK.draw(200)
    designs, scored = on_truth(net, truth)
    assert net.calibration[1] * net.calibration[2] > 1.2 * 0.7
    assert (scored.radar_sinr < truth.Gamma_r).mean() < 0.07
    assert_honest(designs.sum_rate, scored.rates.sum(1))


def test_a_user_without_weight_misses_its_floor_about_as_often_as_it_may():
    truth = SITE.draw(300).replace(P_BS_dBm=30, min_rate=[0, 1], weights=[1, 0])
    designs, scored = on_truth(downlink_network(), truth, min_rate_outage=0.2)
    assert designs.feasible.mean() > 0.98 and 0.12 < (scored.rates[:, 1] < 1).mean() < 0.26
    hopeless, _ = on_truth(downlink_network(), truth[:2].replace(min_rate=20))
    assert not hopeless.sum_rate.any() and "min_rate not met" in hopeless.status[0]


@pytest.mark.parametrize("K", [1, 5])
def test_it_serves_other_numbers_of_users_and_each_instance_alone(K):
    net, truth = downlink_network(), replace(SITE, K=K).draw(40)
    received, solve = net.pilots.observe(truth), unfold.solver(model=net)
    designs = solve(received)
    assert truth.rescored(designs).sum_rate.mean() > 0.85 * unfold.solver()(truth).sum_rate.mean()
    assert solve(received[7]).sum_rate == pytest.approx(designs.sum_rate[7], rel=1e-3)


def test_a_model_file_holds_all_of_it():
    net = downlink_network()
    net.save("model.npz")
    received = net.pilots.observe(SITE.draw(3))
    assert np.array_equal(Network.load("model.npz").patterns, net.patterns)
    assert np.array_equal(*(unfold.solver(model=x)(received).W for x in (net, "model.npz")))


def test_a_surface_of_few_bits_sounds_and_serves_with_those():
    site = replace(SITE, phase_bits=1, P_BS_dBm=50.0)
    net = train(PilotNetwork(pilots()), site, 4, 64)
    assert np.allclose(net.patterns**2, 1) and on_truth(net, site.draw(8))[1].feasible.all()


@pytest.mark.parametrize("site", [SITE, UPLINK], ids=["downlink", "uplink"])
def test_least_squares_is_exact_with_a_pattern_for_each_unknown(site):
    net = PilotNetwork(unfold.Pilots(site.M + 1, 15, -180), LeastSquares())
    truth = site.draw(4)
    designs, scored = on_truth(train(net, site, draws=40), truth)
    assert np.allclose(designs.rates, scored.rates, atol=0.01)
    assert scored.rates.sum() > 0.98 * unfold.solver()(truth).rates.sum()


def test_it_learns_a_cascade_of_a_higher_rank_as_it_is():
    fine = SITE.draw(400)
    grouped = fine.replace(cascade=fine.cascade.reshape(400, 2, 4, 4, 2).sum(3))
    net = train(PilotNetwork(unfold.Pilots(5, 15, -150), Lmmse()), grouped[:360])
    designs, scored = on_truth(net, grouped[360:])
    assert np.allclose(designs.rates, scored.rates, atol=0.03)
    assert scored.sum_rate.mean() > 0.95 * unfold.solver()(grouped[360:]).sum_rate.mean()


class Wrong(torch.nn.Module):
    def forward(self, Y, patterns, hop):
        return Y


def test_what_does_not_fit_is_refused():
    net, truth = downlink_network(), SITE.draw(2)
    Y, limits = net.pilots.observe(truth).Y, {"P_BS": 1, "noise_power": 1e-12}
    solve = unfold.solver(model=net)
    for call, message in (
        (lambda: solve(truth), "pass a Received"),
        (lambda: solve(Received(Y=Y.mT, **limits)), r"takes \(instances, users, 3, 2\)"),
        (lambda: solve(Received(Y=1e5 * Y, **limits)), "expected SI units"),
        (lambda: solve(uplink_network().pilots.observe(UPLINK.draw(1))), "is for downlinks"),
        (lambda: on_truth(uplink_network(), UPLINK.draw(1), outage=1e-5), "0.001 or more"),
        (lambda: unfold.solver(model=PilotNetwork(pilots()))(Received(Y=Y, **limits)), "trained"),
        (lambda: PilotNetwork(3), "expected unfold.Pilots"),
        (lambda: PilotNetwork(pilots(), torch.nn.Linear(1, 1)), r"forward\(Y, patterns, hop\)"),
        (lambda: train(PilotNetwork(pilots(), Wrong()), draws=40), "the estimator returns"),
        (lambda: train(PilotNetwork(pilots(np.ones((2, 5)))), draws=40), "for 5 elements"),
        (lambda: train(PilotNetwork(pilots()), SITE.draw(20)), "pilots need 40"),
        (lambda: train(PilotNetwork(pilots()), replace(UPLINK, M=0)), "with a surface"),
    ):
        with pytest.raises(InputError, match=message):
            call()
