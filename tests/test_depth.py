"""Every layer counts: L layers take L steps, in PyTorch and in the kernel."""

import numpy as np
import pytest
import torch
from helpers import drawn

import unfold
from unfold.nn import Channels, CurvatureLayer, Network


@pytest.mark.parametrize("layers", [1, 3])
def test_every_layer_has_a_gradient(layers):
    net, channels = Network(layers, branches=1), Channels.from_problem(drawn(32, M=16))
    unfold.nn.sum_rate(channels, net(channels)).sum().backward()
    assert net.layer.controller.table["phase_metric"].grad.abs().min() > 1e-4


@pytest.mark.parametrize("device", [None, "cpu"])
@pytest.mark.parametrize("layers", [1, 3])
def test_the_last_layer_takes_its_step(layers, device):
    problem, net = drawn(8), Network(layers, branches=1)
    whole = unfold.solver(model=net, device=device)(problem)
    assert (whole.iterations == layers).all() and (whole.designs.work == layers).all()
    net.layer.controller.table["radius"].data[-1] = -99
    idle = unfold.solver(model=net, device=device)(problem)
    assert whole.sum_rate.mean() > 1.001 * idle.sum_rate.mean()


@pytest.mark.parametrize("scene", [{}, {"min_rate": 0.5}, {"phase_bits": 2}], ids=str)
@pytest.mark.parametrize("layers", [1, 2])
def test_kernel_and_pytorch_agree_on_the_last_step_and_its_duals(layers, scene):
    problem, net = drawn(8, M=16, **scene), Network(layers, branches=3)
    kernel, eager = (unfold.solver(model=net, device=x)(problem) for x in (None, "cpu"))
    np.testing.assert_allclose(kernel.rates, eager.rates, atol=2e-3)
    np.testing.assert_allclose(kernel.designs.duals, eager.designs.duals, 1e-2, 1e-3)


def test_a_subclass_is_asked_for_its_own_layers_only():
    class Counting(CurvatureLayer):
        def forward(self, index, links, state):
            asked.append(index)
            return super().forward(index, links, state)

    asked = []
    Network(3, layer=Counting())(Channels.from_problem(drawn(4, M=16)))
    assert asked == [0, 1, 2]


def test_a_network_of_one_layer_trains():
    torch.manual_seed(0)
    scenario, net = unfold.Scenario(), Network(layers=1, branches=1)
    problem = scenario.draw(64)
    before = unfold.solver(model=net)(problem).sum_rate.mean()
    unfold.train(net, scenario, 10, optimizer={"lr": 0.1, "gradient": "autograd"})
    assert unfold.solver(model=net)(problem).sum_rate.mean() > 1.01 * before
