import numpy as np
import pytest
import torch

import unfold
from unfold.data.observations import Noisy
from unfold.nn import Channels, Network
from unfold.training.estimates import true_rate

SCENARIO = unfold.Scenario(M=8, K=2, csi_nmse=0.05, Gamma_r_dB=None)


def test_the_loss_is_the_rate_that_a_comparison_would_score():
    truth = SCENARIO.draw(6)
    seen, net = Noisy(0, told=False)(truth), Network.load("unfolded_fast")
    channels = Channels.from_problem(seen)
    with torch.no_grad():
        rates = true_rate(channels, Channels.from_problem(truth), net(channels))
    scored = truth.rescored(unfold.solver(model=net)(seen))
    assert np.allclose(rates, scored.sum_rate, rtol=0.01)


def test_a_module_sees_only_estimates_and_its_loss_only_the_truth():
    seen, judged = [], []

    class Spy(torch.nn.Module):
        def __init__(self):
            super().__init__()
            self.inner = Network(2, branches=1)

        def forward(self, channels):
            seen.append(channels.h_BU.numpy(force=True))
            return self.inner(channels)

    def loss(channels, design):
        judged.append(channels.h_BU.numpy())
        return -unfold.nn.sum_rate(channels, design)

    sizes = {"batch_size": 2, "validation_instances": 2}
    unfold.train(Spy(), SCENARIO, 1, loss=loss, trainer=sizes)
    assert np.isin(SCENARIO.draw(2, split="train").h_BU, np.concatenate(judged)).all()
    assert not np.isin(np.concatenate(seen), np.concatenate(judged)).any()


@pytest.mark.parametrize("scenario", ["paper", "downlink"])
def test_the_command_trains_without_a_teacher(cli, refused, scenario):
    words = (
        "train",
        f"scenario={scenario}",
        "scenario.M=4",
        "csi_nmse=0.01",
        "depth=2",
        "trainer.steps=1",
    )
    assert "saved" in cli(*words, "trainer.batch_size=2", "trainer.validation_instances=2")
    assert "would see the true channels" in refused(*words, "teacher=search")
