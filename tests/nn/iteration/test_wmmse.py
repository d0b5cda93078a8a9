import numpy as np
import pytest

import unfold
from unfold.formulations import DownlinkSumRate, PowerControl
from unfold.nn import GradientWmmse, Network, PowerWmmse


@pytest.mark.parametrize(
    ("formulation", "layer", "scenario"),
    [
        (DownlinkSumRate(), GradientWmmse, {"M": 6, "K": 2, "P_BS_dBm": 10, "weights": [1, 2]}),
        (DownlinkSumRate(), GradientWmmse, {"M": 0, "K": 5, "P_BS_dBm": 10}),
        (PowerControl(), PowerWmmse, {"K": 4}),
    ],
)
def test_untrained_it_never_falls_and_ends_at_a_local_optimum(formulation, layer, scenario):
    problem = formulation.source(unfold.Scenario(**scenario)).draw(3)
    net = Network(6, formulation=formulation, layer=layer())
    rates = [cut.objective for cut in net.by_layer(problem, range(7))]
    assert np.diff(rates, axis=0).min() > -1e-9
    assert unfold.solver(model=net.baselines()["algorithm"])(problem).converged.all()


def test_one_user_gets_the_phases_that_add_up():
    problem = DownlinkSumRate().source(unfold.Scenario(M=8, K=1, Nr=1, P_BS_dBm=10)).draw(2)
    net = Network(1, formulation=problem.formulation, layer=GradientWmmse(), most_layers=500)
    gain = abs(problem.H_d[:, 0, 0]) + abs(problem.H_r[:, 0] * problem.G[..., 0]).sum(1)
    best = np.log2(1 + problem.P * gain**2 / problem.noise_power)
    np.testing.assert_allclose(unfold.solver(model=net)(problem).objective, best, 1e-3)


def test_a_layer_for_powers_is_the_textbook_update():
    problem = PowerControl().source(unfold.Scenario(K=4)).draw(1)
    (g,), (budgets,), (noise,) = problem.gains, problem.P_U, problem.noise_power
    v, h = np.sqrt(budgets), np.sqrt(np.diag(g))
    for _ in range(3):
        u = h * v / (g @ v**2 + noise)
        w = 1 / (1 - u * h * v)
        v = np.minimum(w * u * h / (g.T @ (w * u**2)), np.sqrt(budgets))
    net = Network(3, formulation=problem.formulation, layer=PowerWmmse())
    np.testing.assert_allclose(unfold.solver(model=net)(problem).variables["q"][0], v**2, 1e-6)
