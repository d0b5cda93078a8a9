import numpy as np
import pytest
import torch
from numpy.linalg import norm

import unfold
from unfold.io.settings import compose
from unfold.nn.minibatch import Minibatch
from unfold.nn.network import build_network, to_model
from unfold.training import module
from unfold.training.data import TrainingData
from unfold.training.settings import train_settings

from helpers import drawn


def test_evolution_estimates_the_gradient_that_finite_differences_give():
    """Three layers of one branch without a radar are smooth enough for differences."""
    words = ["model.branches=1", "model.most_layers=3", "optimizer.noise=0.01"]
    settings = train_settings(compose("train", [*words, "optimizer.learn=[*.step]"]))
    problem, network = drawn(2, M=64, K=2, Gamma_r_dB=None), build_network(settings.model)
    with torch.no_grad():
        network.layer.controller.constant["step"].fill_(-3)
        network.layer.controller.constant["extrapolation"].fill_(9)  # or it stops early
    options = module.Unfolding(network, TrainingData(settings)).options
    minibatch = Minibatch(0, problem[np.arange(4000) % 2], None, 0.0)
    network.loss(minibatch, options).backward()
    for name in ("layer.controller.constant.step", "adapter.out.step"):
        gradient, losses = network.get_parameter(name).grad.numpy(), []
        for sign in (1, -1):
            model = to_model(network)
            model.weights[name] = model.weights[name] + sign * 0.01 * gradient / norm(gradient)
            losses.append(-np.log(unfold.solver(model=model)(problem).sum_rate).mean())
        assert norm(gradient) == pytest.approx((losses[0] - losses[1]) / 0.02, rel=0.2), name
