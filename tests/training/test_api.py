import random
from pathlib import Path

import numpy as np
import pytest
import torch

import unfold
from unfold.nn import Network

from helpers import drawn, drawn_downlink, last_weights
from plain import downlink_channel

SHORT_TRAINING = {"trainer": {"batch_size": 8, "validation_instances": 8}}


def test_training_in_place_lifts_the_rate_and_leaves_no_files():
    scenario, net = unfold.Scenario(M=24, K=3), unfold.nn.Network(layers=3).requires_grad_(False)
    problem, solve = scenario.draw(64), unfold.solver(model=net)
    scores = unfold.train(net, scenario, 30, optimizer={"lr": 0.05})
    assert (
        unfold.solver(model=net)(problem).sum_rate.mean() > 1.002 * solve(problem).sum_rate.mean()
    )
    assert scores["feasible"] == 1 and net.trained_with["settings"]["scenario"]["M"] == 24
    assert not list(Path().iterdir()) and not any(x.requires_grad for x in net.parameters())


def test_a_problem_serves_as_data_and_keeps_its_test_rows_apart():
    problem, net = drawn(30, M=4), unfold.nn.Network(2)
    unfold.train(net, problem, 2, output="run", **SHORT_TRAINING)
    held_out = f"{len(unfold.Dataset(problem).draw(30))} held-out instances"
    assert held_out in str(unfold.evaluate({"net": net, "best": "run"}, problem))
    for arguments, settings, cause in (
        ((net, problem, 2), {"output": "run"}, "already holds a run"),
        ((net, problem, 0), {}, "steps is 0"),
        ((net, "a.npz"), {}, "expected a Scenario"),
        ((net, problem), {"optimizer": {"rate": 1}}, "no setting optimizer.rate"),
        ((net, problem), {"lr": 1}, "no setting lr"),
    ):
        with pytest.raises(unfold.InputError, match=cause):
            unfold.train(*arguments, **settings)


def test_a_network_of_one_layer_trains():
    torch.manual_seed(0)
    scenario, net = unfold.Scenario(), Network(layers=1, branches=1)
    problem = scenario.draw(64)
    before = unfold.solver(model=net)(problem).sum_rate.mean()
    unfold.train(net, scenario, 10, optimizer={"lr": 0.1, "gradient": "autograd"})
    assert unfold.solver(model=net)(problem).sum_rate.mean() > 1.01 * before


def test_training_and_evaluating_from_python():
    problem, net = drawn_downlink(20), unfold.nn.Network(layers=2, branches=1)
    before = {f"network.{name}": weight.clone() for name, weight in net.state_dict().items()}
    unfold.train(net, problem, steps=2, trainer={"batch_size": 4}, output="run")
    assert any((weight != before[name]).any() for name, weight in last_weights("run").items())

    def matched(part):
        W = downlink_channel(part, np.ones((len(part), 8))).conj().swapaxes(1, 2)
        return unfold.score(part, phi=1, W=W / np.linalg.norm(W, axis=(1, 2), keepdims=True))

    report = unfold.evaluate({"net": net, "wmmse": "wmmse", "matched": matched}, problem)
    held_out = len(unfold.Dataset(problem).draw(20))
    assert report.notes[0].startswith(f"{held_out} held-out instances")
    assert report.table["wmmse"]["sum_rate"] > report.table["matched"]["sum_rate"] > 0
    assert report.solutions["net"].W.shape == (held_out, 4, 3)


class Noisy(torch.nn.Module):
    """Learns one power for all users, and draws from every global generator."""

    def __init__(self):
        super().__init__()
        self.level = torch.nn.Parameter(torch.tensor(-3.0))

    def forward(self, channels):
        noise = torch.rand(()) + np.random.rand() + random.random()
        q = channels.P_U * (self.level + 0.1 * noise).sigmoid()
        return unfold.nn.Design(channels.h_RU[:, :, 0].sgn(), channels.h_T[..., None], q)


def test_the_network_keeps_the_weights_that_were_best_on_validation():
    def loss(channels, design):  # Adam's steps of about 1 pass its minimum at once
        return (net.level + 2).square()

    net, trainer = Noisy(), SHORT_TRAINING["trainer"] | {"validate_every": 1}
    settings = {"loss": loss, "optimizer": {"lr": 1.0}, "trainer": trainer}
    scores = unfold.train(net, unfold.Scenario(M=4), 4, **settings)
    assert net.level.item() == pytest.approx(-2) and scores["loss"] < 1e-9


def test_the_seed_fixes_what_a_module_draws_and_spares_the_callers_generator():
    levels = []
    for own_seed in (0, 1):
        net, state = Noisy(), torch.manual_seed(own_seed).get_state()
        unfold.train(net, unfold.Scenario(M=4), 3, seed=7, optimizer={"lr": 0.5}, **SHORT_TRAINING)
        levels.append(net.level.item())
        assert torch.equal(torch.get_rng_state(), state)
    assert levels[0] == levels[1] > -3
