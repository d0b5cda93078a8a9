import cvxpy
import numpy as np
import pytest
import torch

import unfold
from unfold.nn import Channels, Network, PddLayer
from unfold.nn.model import load_model
from unfold.nn.network import to_model
from unfold.nn.variants import untrained
from unfold.solvers.exact.algorithm2 import Exact
from unfold.system.physics import floors
from unfold.training.schedules import schedule_charts

from helpers import SMALL_BATCHES, assert_same_weights, drawn


def after_one_layer(problem):
    """Return an untrained layer, the links in float64, and a state whose duals have moved."""
    layer, links = Network(2, layer=PddLayer()).layer, Channels.from_problem(problem).scaled()
    with torch.no_grad():
        state = layer(0, links, layer.start(links, torch.zeros(len(problem)).long(), None))
    assert state.split.dual.abs().max() > 0.1
    return layer.requires_grad_(False), links, state


def test_the_phase_step_solves_the_linearised_p14():
    layer, links, state = after_one_layer(drawn(1, M=6, Gamma_r_dB=None))
    flat = torch.zeros((), dtype=torch.float64)
    steps = layer.steps_of(1)._replace(user_curvature=flat, si_curvature=flat)
    point = state.iterate.point
    free = point.phi.clone().requires_grad_()
    floors.assess(links, point._replace(phi=free)).rate.sum().backward()
    slope, psi, dual = (x[0].numpy() for x in (free.grad, point.phi, state.split.dual))
    slope, rho = slope / np.sqrt(np.mean(abs(slope) ** 2)), Exact.pdd_rho * state.split.scale.item()

    phi = cvxpy.Variable(6, complex=True)
    cost = cvxpy.real((dual - slope).conj() @ (phi - psi)) + cvxpy.sum_squares(phi - psi) / (
        2 * rho
    )
    cvxpy.Problem(cvxpy.Minimize(cost)).solve(cvxpy.CLARABEL)
    np.testing.assert_allclose(layer.update_phases(links, state, steps)[0], phi.value, atol=1e-5)


def test_the_projection_solves_p15_on_a_grid():
    layer, links, state = after_one_layer(drawn(1, M=6))
    phi, split, steps = 0.3 * state.split.phi, state.split, layer.steps_of(1)
    circle = torch.exp(1j * torch.linspace(0, 2 * np.pi, 20_000))[:, None]
    gaps, rho = phi - circle, steps.rho * split.scale
    costs = gaps.abs() ** 2 / (2 * rho) + (split.dual.conj() * gaps).real
    np.testing.assert_allclose(
        layer.project_phases(phi, split, steps)[0], circle[costs.argmin(0), 0], atol=1e-3
    )


def test_the_dual_moves_or_rho_shrinks():
    layer, _, state = after_one_layer(drawn(2, M=6))
    psi, split = state.iterate.point.phi, state.split._replace(gap=torch.tensor([1.0, 0.1]))
    new = layer.update_duals(psi + 0.1, psi, split, layer.steps_of(1))
    np.testing.assert_allclose(new.dual - split.dual, [[0.1 / Exact.pdd_rho] * 6, [0] * 6], 1e-5)
    np.testing.assert_allclose(new.scale, [1, Exact.pdd_shrink], 1e-6)


def test_each_layer_is_one_update_with_an_exact_gradient():
    net, problem = Network(3, layer=PddLayer()).double(), drawn(4, M=12)
    solution, channels = unfold.solver(model=net)(problem), Channels.from_problem(problem)
    assert (solution.iterations == 3).all() and (solution.designs.work == 3).all()

    def rate():
        return unfold.nn.sum_rate(channels, net(channels)).sum()

    rate().backward()
    weight = net.layer.schedule.table["rho"]
    for layer in range(3):
        rates = []
        for change in (1e-3, -2e-3):
            weight.data[layer] += change
            rates.append(rate().item())
        weight.data[layer] = 0
        assert (rates[0] - rates[1]) / 2e-3 == pytest.approx(weight.grad[layer].item(), rel=0.02)
        assert weight.grad[layer].abs() > 1e-3


def test_training_lifts_a_fresh_network_and_its_constants():
    scenario, net = unfold.Scenario(M=64, K=3), Network(3, layer=PddLayer())
    problem = scenario.draw(64)
    before = unfold.solver(model=net)(problem).sum_rate.mean()
    assert list(net.baselines()) == ["untrained"]
    unfold.train(net, scenario, 14, optimizer={"lr": 0.1}, trainer=SMALL_BATCHES)
    assert unfold.solver(model=net)(problem).sum_rate.mean() > 1.03 * before

    constants = unfold.solver(model=net.baselines()["best constants"])(problem).sum_rate
    with net.layer.schedule.tying():
        np.testing.assert_array_equal(constants, unfold.solver(model=net)(problem).sum_rate)
    assert constants.mean() > 1.02 * before
    net.save("net.npz")
    assert_same_weights(to_model(Network.load("net.npz")), to_model(net))


def test_a_subclass_replaces_one_block():
    class FixedPowers(PddLayer):
        def update_powers(self, links, state, steps):
            return state.iterate.point.x

    problem, net = drawn(4, M=12), Network(2, layer=FixedPowers())
    start = net.by_layer(problem, [0])[0]
    np.testing.assert_allclose(unfold.solver(model=net)(problem).q, start.q)
    drawn_steps = {c.label: c.x for chart in schedule_charts(net, problem) for c in chart.curves}
    assert "power_step" not in drawn_steps
    assert (drawn_steps["rho"], drawn_steps["phase_momentum"]) == ([1, 2], [2])


@pytest.mark.parametrize(
    ("name", "share"),
    [("iid_rayleigh", 0.8), ("radar_at_limit", 0.55), ("users_behind_target", 0.6)],
)
def test_the_shipped_model_leads_its_untrained_layers_and_the_algorithm(name, share):
    problem, plain = (
        unfold.named_scenario(name).draw(24),
        untrained(load_model("wmmse_pdd")),
    )
    ours = unfold.solver("wmmse_pdd")(problem).sum_rate
    assert ours.mean() > unfold.solver(model=plain)(problem).sum_rate.mean()
    assert ours[:6].mean() > unfold.solver("exact", iterations=8)(problem[:6]).sum_rate.mean()
    assert ours.mean() > share * unfold.solver("unfolded_fast")(problem).sum_rate.mean()


def test_a_further_layer_never_lowers_the_repaired_rate():
    problem = unfold.named_scenario("fair_tight_radar").draw(16)
    cuts = Network.load("wmmse_pdd").by_layer(problem, range(9))
    assert np.diff([cut.sum_rate for cut in cuts], axis=0).min() > -0.01
