import numpy as np
import pytest

import unfold
from unfold import formulations
from unfold.nn import Network, ProjectedAscent


@pytest.mark.parametrize("name", ["sum_rate", "downlink_least_power", "beyond_diagonal"])
def test_it_improves_on_its_start(name):
    formulation = formulations.named(name)
    problem = formulation.source(unfold.Scenario(M=6, K=2, P_BS_dBm=40)).draw(2)
    net = Network(8, formulation=formulation, layer=ProjectedAscent())
    start, end = net.by_layer(problem, [0, 8])
    assert end.feasible.all() and ((end.objective > start.objective) == end.maximizes).all()


def test_the_units_change_nothing():
    formulation = formulations.DownlinkSumRate()
    problem = formulation.source(unfold.Scenario(M=4, K=2)).draw(2)
    scaled = problem.replace(P=1e6 * problem.P, noise_power=1e6 * problem.noise_power)
    solve = unfold.solver(model=Network(3, formulation=formulation, layer=ProjectedAscent()))
    np.testing.assert_allclose(solve(scaled).objective, solve(problem).objective)


def test_a_power_at_zero_has_a_finite_gradient_through_its_root():
    class Amplitudes(unfold.Formulation):
        axes = {"gains": "K"}

        def variables(self, data):
            return {"q": unfold.Interval(2, 0, 1)}

        def evaluate(self, data, q):
            return unfold.maximize(3 + (data.gains * q.sqrt()).sum() + (1 - q[0]).sqrt() ** 3 / 9)

    problem = Amplitudes().problem(gains=np.outer(np.linspace(1, 2, 30), [1, -1]))
    net = Network(24, formulation=Amplitudes(), layer=ProjectedAscent())
    unfold.train(net, problem, 2, trainer={"batch_size": 2, "most_skipped": 1})
    np.testing.assert_allclose(unfold.solver(model=net)(problem).variables["q"][:, 1], 0)


def test_the_algorithm_gains_from_iterates_that_hover_outside_a_constraint():
    formulation = formulations.SumRate()
    problem = formulation.source(unfold.Scenario(M=32)).draw(2)
    cut = Network(16, formulation=formulation, layer=ProjectedAscent())
    longer = Network(1, formulation=formulation, layer=ProjectedAscent(), most_layers=33)
    short, long = (unfold.solver(model=x)(problem).objective for x in (cut, longer))
    assert (long > short).all()
