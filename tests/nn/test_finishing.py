import numpy as np
import pytest
import torch

import unfold
from unfold.nn import Channels, Network, PddLayer
from unfold.nn.finishing import repaired_rate
from unfold.system.physics import floors


def test_the_losses_rate_is_the_one_that_the_repair_leaves():
    problem = unfold.named_scenario("users_behind_target", M=8).draw(4)
    net, links = Network(1, layer=PddLayer()), Channels.from_problem(problem).scaled()
    point = net.layer.start(links, torch.zeros(4).long(), None).iterate.point
    shift = torch.zeros(5, dtype=torch.float64, requires_grad=True)
    now = floors.assess(links, point._replace(x=point.x + shift))
    rate, feasible = repaired_rate(links, now)
    solution = net.by_layer(problem, [0])[0]
    np.testing.assert_allclose(rate.detach() / np.log(2), solution.sum_rate, rtol=1e-2)
    assert feasible.all() and (rate < now.rate / 5).all()
    # The radar caps the users' common level, so raising them all alike gains nothing.
    slopes = torch.autograd.grad(rate.sum(), shift)[0]
    assert slopes[:4].sum().item() == pytest.approx(0, abs=1e-6) and slopes.abs().max() > 1e-3
