import torch

import unfold
from unfold import maximize

from formulation_helpers import distance, stated


def test_gradients_reach_the_data_and_match_finite_differences():
    problem = stated(lambda a, x: maximize(20 - distance(a, x) - (x**4).sum()))
    net = unfold.nn.Network(4, formulation=problem.formulation, branches=1)
    a = torch.tensor([1.0, 2.0], dtype=torch.float64, requires_grad=True)
    net(a=a).variables["x"].sum().backward()
    with torch.no_grad():
        ends = [net(a=a + h).variables["x"].sum() for h in 1e-3 * torch.eye(2)]
        starts = [net(a=a - h).variables["x"].sum() for h in 1e-3 * torch.eye(2)]
    slopes = (torch.stack(ends) - torch.stack(starts)) / 2e-3
    torch.testing.assert_close(a.grad, slopes, rtol=2e-3, atol=1e-4)
    assert slopes.abs().min() > 1e-3
