import pytest

import unfold
from unfold import formulations as shipped


@pytest.mark.parametrize("name", shipped.SHIPPED)
def test_each_draws_from_a_scenario_and_improves_on_its_start(name):
    formulation = shipped.named(name)
    problem = formulation.source(unfold.Scenario(M=6, K=2, P_BS_dBm=40)).draw(2)
    net = unfold.nn.Network(20, formulation=formulation, branches=2)
    (start,), end = net.by_layer(problem, [0]), unfold.solver(model=net)(problem)
    assert end.feasible.all()
    assert ((end.objective > start.objective) == end.maximizes).all()
