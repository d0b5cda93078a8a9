import pytest

import unfold
from unfold.formulations import DownlinkSumRate
from unfold.studies.manifolds import all_variables, by_pymanopt, phases_alone


@pytest.mark.parametrize(
    ("way", "iterations", "share"), [(phases_alone, 23, 0.99), (all_variables, 45, 0.94)]
)
def test_pymanopt_nears_the_best_rate_in_few_iterations(way, iterations, share):
    problem = DownlinkSumRate().source(unfold.Scenario()).draw(4)
    links = {name: getattr(problem, name) for name in ("H_d", "H_r", "G")}
    same = unfold.Downlink(**links, P_BS=problem.P, noise_power=problem.noise_power[:, None])
    found = by_pymanopt(problem, way, {"max_iterations": iterations})
    assert found.feasible.all()
    assert found.objective.mean() > share * unfold.solver()(same).sum_rate.mean()
