import numpy as np
import pytest
import torch

import unfold
from unfold.nn import Design, Network, PddLayer

from helpers import drawn
from plain import assert_feasible

SHORT = {"trainer": {"batch_size": 8, "validation_instances": 8}, "optimizer": {"lr": 0.2}}


class Steering(torch.nn.Module):
    """Aligns the first user's reflection at one antenna, and learns a power for all users."""

    def __init__(self):
        super().__init__()
        self.level, self.dropout = torch.nn.Parameter(torch.tensor(-4.0)), torch.nn.Dropout()

    def forward(self, channels):
        phi = torch.sgn(channels.G_r[:, :, 0] * channels.h_RU[:, :, 0].conj())
        q = channels.P_U * (self.level + 0.1 * self.dropout(torch.ones(()))).sigmoid()
        return Design(phi, channels.h_T[..., None], q)


def test_a_module_of_your_own_trains_and_is_compared():
    scenario, net = unfold.Scenario(M=8, K=2), Steering()
    problem = scenario.draw(16)
    before = unfold.solver(model=net)(problem)
    unfold.train(net, scenario, 20, **SHORT)
    report = unfold.evaluate({"mine": net, "again": net}, problem, timed_draws=1)
    assert_feasible(problem, report.solutions["mine"])
    assert report.table["mine"]["sum_rate"] > 1.2 * before.sum_rate.mean()
    assert report.table["mine"]["sum_rate"] == report.table["again"]["sum_rate"]  # no dropout
    assert "did not converge" not in repr(report) and report.save("out").exists()


def test_a_loss_of_your_own_is_minimised():
    def loss(channels, design):
        return (design.q / channels.P_U - 0.25).square()

    torch.manual_seed(0)  # for the dropout
    net = Steering()
    scores = unfold.train(net, unfold.Scenario(M=4), 120, loss=loss, **SHORT)
    assert (net.level + 0.1).sigmoid().item() == pytest.approx(0.25, abs=0.02)
    assert scores["loss"] < 1e-3


def test_a_loss_of_your_own_steers_an_unfolded_network():
    def fairness(channels, design):
        return -(unfold.nn.rates(channels, design) + 0.01).log()

    scenario, net = unfold.Scenario(M=8), Network(2, layer=PddLayer())
    channels = unfold.nn.Channels.from_problem(scenario.draw(32))
    before = fairness(channels, net(channels)).mean()
    unfold.train(net, scenario, 10, loss=fairness, **SHORT)
    assert fairness(channels, net(channels)).mean() < before - 0.05


def test_a_module_that_gives_solutions_is_still_a_function():
    class Wrapper(torch.nn.Module):
        def forward(self, problem):
            return unfold.solver()(problem)

    table = unfold.evaluate({"a": Wrapper(), "b": "unfolded"}, drawn(2, M=4), timed_draws=1).table
    assert table["a"]["sum_rate"] == pytest.approx(table["b"]["sum_rate"])


@pytest.mark.parametrize(
    ("change", "message"),
    [
        (lambda d: d.phi, "Design"),
        (lambda d: Design(d.phi[:, 1:], d.W, d.q), "phi"),
        (lambda d: Design(d.phi.angle(), d.W, d.q), r"phi is real.*exp\(1j \* angles\)"),
        (lambda d: Design(d.phi, d.W, d.q + 0j), "q is complex"),
        (lambda d: Design(d.phi, d.W.expand(-1, -1, 2), d.q), "several beams"),
    ],
)
def test_a_wrong_design_is_named(change, message):
    class Wrong(Steering):
        def forward(self, channels):
            return change(super().forward(channels))

    with pytest.raises(unfold.InputError, match=message):
        unfold.evaluate({"mine": Wrong()}, drawn(2, M=4))


def test_real_phases_count_only_where_they_cannot_be_angles():
    channels = unfold.nn.Channels.from_problem(drawn(2, M=4))
    design = Steering().eval()(channels)
    with pytest.raises(unfold.InputError, match="phi is real"):
        unfold.nn.rates(channels, design._replace(phi=design.phi.angle()))
    for phi in (design.phi.real.sign(), 0 * design.phi.real):
        real, cast = (unfold.nn.rates(channels, design._replace(phi=x)) for x in (phi, phi + 0j))
        torch.testing.assert_close(real, cast)


def test_nan_never_leaves_as_a_success():
    net = Steering()
    net.level.data.fill_(np.nan)
    solution = unfold.solver(model=net)(drawn(2, M=4))
    assert np.isfinite(solution.sum_rate).all() and np.isfinite(solution.q).all()
