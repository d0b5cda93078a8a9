import pytest
import torch

import unfold
from unfold import Interval, maximize, minimize
from unfold.nn.formulation.scales import prepare
from unfold.system.formulation.batch import FormulationBatch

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


@pytest.mark.parametrize("ripple", [0.0, 3.0])
def test_training_expects_about_as_many_runs_as_a_solve_takes(monkeypatch, ripple):
    """With a ripple there are so many local optima that few starts agree."""

    def evaluate(a, x):
        return minimize(1 + (x - a).square().mean() + ripple * (1 + (9 * x).sin()).mean())

    problem = stated(evaluate, {"x": Interval(60, -3, 3)}, a=torch.linspace(-2, 2, 8)[:, None])
    spec = {"branches": 16, "most_layers": 90, "rounds": 4}
    net = unfold.nn.Network(4, formulation=problem.formulation, **spec)
    rows, settle, taken = prepare(FormulationBatch(problem), threads=1), net.settle, []
    monkeypatch.setattr(net, "settle", lambda x, *y: taken.append(len(x.unit)) or settle(x, *y))
    with torch.no_grad():
        starts = net.starts(rows, offsets := net.offsets(rows), range(16))
        expected = net.expected_runs(rows, *settle(rows, starts, offsets)).sum()
        net.run(rows)
    assert sum(taken) == (40 if ripple else 8) == pytest.approx(float(expected), rel=0.15)
