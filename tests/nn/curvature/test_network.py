import pytest

import unfold
from unfold.nn import Channels, CurvatureLayer, Network

from helpers import drawn


@pytest.mark.parametrize("layers", [1, 3])
def test_every_layer_has_a_gradient(layers):
    net, channels = Network(layers, branches=1), Channels.from_problem(drawn(32, M=16))
    unfold.nn.sum_rate(channels, net(channels)).sum().backward()
    assert net.layer.controller.table["phase_metric"].grad.abs().min() > 1e-4


def test_a_subclass_is_asked_for_its_own_layers_only():
    class Counting(CurvatureLayer):
        def forward(self, index, links, state):
            asked.append(index)
            return super().forward(index, links, state)

    asked = []
    Network(3, layer=Counting())(Channels.from_problem(drawn(4, M=16)))
    assert asked == [0, 1, 2]
