"""The paper's network: its blocks against their subproblems, and what it learns."""

import cvxpy
import numpy as np
import pytest
import torch
from helpers import SCENE, assert_same_weights, drawn
from plain import assert_feasible, assert_honest

import unfold
from unfold.evaluation.named_methods import best_constants
from unfold.nn import Channels, Network, PddLayer
from unfold.nn.eager import to_model
from unfold.nn.model import load_model
from unfold.nn.pdd.schedule import PddSteps
from unfold.solvers.exact.algorithm2 import Exact
from unfold.system.physics import floors
from unfold.training.schedules import schedule_charts

SHORT = {"batch_size": 8, "validation_instances": 8}


def after_one_layer(problem):
    """Return an untrained layer, the links in float64, and a state whose duals have moved."""
    layer, links = Network(2, layer=PddLayer()).layer, Channels.from_problem(problem).scaled()
    with torch.no_grad():
        state = layer(0, links, layer.start(links, torch.zeros(len(problem)).long(), None))
    assert state.split.dual.abs().max() > 0.1
    return layer.requires_grad_(False), links, state


def test_untrained_it_takes_the_values_of_the_algorithm():
    schedule = Network(3, layer=PddLayer()).layer.schedule
    for layer in range(3):
        steps = PddSteps._make(step.item() for step in schedule(layer))
        assert (steps.rho, steps.rho_shrink) == pytest.approx((Exact.pdd_rho, Exact.pdd_shrink))
        assert {steps.beam_step, steps.power_step, steps.phase_step, steps.dual_step} == {1}
        assert {steps.beam_momentum, steps.power_momentum, steps.phase_momentum} == {0}


def test_the_phase_step_solves_the_linearised_p14():
    layer, links, state = after_one_layer(drawn(1, M=6, Gamma_r_dB=None))
    point, steps = state.iterate.point, layer.schedule(1)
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
    phi, split, steps = 0.3 * state.split.phi, state.split, layer.schedule(1)
    circle = torch.exp(1j * torch.linspace(0, 2 * np.pi, 20_000))[:, None]
    gaps, rho = phi - circle, steps.rho * split.scale
    costs = gaps.abs() ** 2 / (2 * rho) + (split.dual.conj() * gaps).real
    np.testing.assert_allclose(
        layer.project_phases(phi, split, steps)[0], circle[costs.argmin(0), 0], atol=1e-3
    )


def test_the_dual_moves_or_rho_shrinks():
    layer, _, state = after_one_layer(drawn(2, M=6))
    psi, split = state.iterate.point.phi, state.split._replace(gap=torch.tensor([1.0, 0.1]))
    new = layer.update_duals(psi + 0.1, psi, split, layer.schedule(1))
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


@pytest.mark.parametrize("name", ["wmmse_pdd", "gnn"])
def test_designs_follow_the_order_of_users_and_elements(name):
    problem, users = drawn(6, M=20, K=5), [3, 0, 4, 1, 2]
    elements = np.random.default_rng(0).permutation(20)
    shuffled = problem.replace(
        h_BU=problem.h_BU[:, :, users],
        h_RU=problem.h_RU[:, elements][:, :, users],
        G_t=problem.G_t[:, elements],
        G_r=problem.G_r[:, elements],
    )
    plain, other = map(unfold.solver(name), (problem, shuffled))
    np.testing.assert_allclose(other.rates, plain.rates[:, users], atol=2e-3)
    np.testing.assert_allclose(other.phi, plain.phi[:, elements], atol=2e-3)


@pytest.mark.parametrize(("name", "share"), [("wmmse_pdd", 0.98), ("gnn", 0.8)])
def test_the_shipped_models_reach_their_share(name, share):
    problem = drawn(32)
    solution = unfold.solver(name)(problem)
    assert_feasible(problem, solution)
    assert solution.sum_rate.mean() > share * unfold.solver("search")(problem).sum_rate.mean()


@pytest.mark.parametrize("name", ["wmmse_pdd", "gnn"])
@pytest.mark.parametrize(
    "scene",
    [{"min_rate": 0.3, "K": 3}, {"phase_bits": 1}, SCENE, {"Gamma_r_dB": 60}, {"K": 1, "Nt": 1}],
    ids=["min_rate", "one bit", "scene", "hopeless", "single"],
)
def test_any_problem_gets_an_honest_answer(name, scene):
    problem = drawn(4, M=12, **scene)
    solution = unfold.solver(name)(problem)
    assert_honest(problem, solution)
    assert solution.feasible.any() == ("Gamma_r_dB" not in scene)


def test_training_lifts_a_fresh_network_and_its_constants():
    scenario, net = unfold.Scenario(M=64, K=3), Network(3, layer=PddLayer())
    problem = scenario.draw(64)
    before = unfold.solver(model=net)(problem).sum_rate.mean()
    assert best_constants(to_model(net)) is None
    unfold.train(net, scenario, 25, optimizer={"lr": 0.05}, trainer=SHORT)
    assert unfold.solver(model=net)(problem).sum_rate.mean() > 1.03 * before

    constants = unfold.solver(model=best_constants(to_model(net)))(problem).sum_rate
    with net.layer.schedule.tying():
        np.testing.assert_array_equal(constants, unfold.solver(model=net)(problem).sum_rate)
    assert constants.mean() > 1.02 * before
    net.save("net.npz")
    assert_same_weights(to_model(Network.load("net.npz")), to_model(net))


def test_the_teacher_labels_the_start():
    scenario, net = unfold.Scenario(M=16), Network(1, layer=PddLayer())
    problem = scenario.draw(64)
    served = unfold.solver("search")(problem).rates > 0.1
    settings = {"optimizer": {"learn": ["*.selection.*"]}, "trainer": SHORT | {"batch_size": 48}}
    unfold.train(net, scenario, 40, loss="teacher", teacher="search", **settings)
    said = net.layer.selection(Channels.from_problem(problem).scaled()).detach().numpy() > 0
    assert served.mean() < 0.8 and (said == served).mean() > 0.85


def test_a_subclass_replaces_one_block():
    class FixedPowers(PddLayer):
        def update_powers(self, links, state, steps):
            return state.iterate.point.x

    problem, net = drawn(4, M=12), Network(2, layer=FixedPowers())
    assert (unfold.solver(model=net)(problem).q > 0.9 * problem.P_U).all()
    drawn_steps = {c.label: c.x for chart in schedule_charts(net, problem) for c in chart.curves}
    assert "power_step" not in drawn_steps
    assert (drawn_steps["rho"], drawn_steps["phase_momentum"]) == ([1, 2], [2])


def test_the_command_trains_it_at_a_fixed_depth(cli, refused):
    job = ["train", "model=wmmse_pdd", "depth=2", "scenario.M=8", "teacher=search"]
    job += ["trainer.steps=5", "trainer.batch_size=4", "trainer.validation_instances=4"]
    text = cli(*job, "loss.teacher_instances=4", "output=run")
    assert "a fixed depth of 2 layers" in text and "training bought +" in text
    assert (unfold.solver(model="run")(drawn(2)).iterations == 2).all()
    assert load_model("run").architecture.layer == "unfold.nn.PddLayer"
    assert "depth sets model.layers too" in refused(*job, "model.layers=3")


def test_a_network_prints_in_one_line():
    assert repr(Network.load("wmmse_pdd")).startswith("Network(layers=8, layer=PddLayer(), ")
    assert "\n" not in repr(Network.load("unfolded"))
