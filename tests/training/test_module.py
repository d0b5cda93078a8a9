import numpy as np
import torch

from unfold.nn.curvature.network import CurvatureNetwork
from unfold.nn.model import load_model
from unfold.nn.network import to_network
from unfold.nn.variants import initial_model

from helpers import TINY_TRAINING, last_weights, series


def test_only_the_chosen_weights_learn(cli):
    cli(*TINY_TRAINING, "optimizer.learn=[*.rho]", "optimizer.freeze=[*.table.*]", "output=run")
    before = to_network(load_model("run")).state_dict()
    first = initial_model(load_model("run").architecture).weights
    last = last_weights("run")
    moved = {
        name
        for name in before
        if name != "adapter.w_in" and (last[f"network.{name}"].numpy() != first[name]).any()
    }
    assert {"layer.controller.constant.rho_radar", "adapter.out.rho_radar"} < moved
    assert all(".rho_" in name and ".table." not in name for name in moved)


def test_steps_that_are_not_finite_are_skipped(cli, refused, monkeypatch):
    real, spoilt = CurvatureNetwork.loss, [lambda x: x * np.nan, lambda x: x + np.inf]
    spoilt.append(lambda x: (x - x).sqrt())  # only its gradient is not finite
    changes = iter([torch.clone, spoilt[0], torch.clone, *spoilt[1:], torch.clone, *spoilt])
    monkeypatch.setattr(CurvatureNetwork, "loss", lambda *x: next(changes)(real(*x)))
    cli(*TINY_TRAINING, "trainer.most_skipped=3", "output=run")
    assert series("run", "train/skipped_steps") == [0, 1, 1, 2, 3, 3]
    assert all(weight.isfinite().all() for weight in last_weights("run").values())
    assert "3 steps in a row" in refused(*TINY_TRAINING, "trainer.most_skipped=3", "output=stopped")
    assert load_model("stopped").trained_with["step"] == 0
