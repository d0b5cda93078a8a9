import numpy as np
import pytest

from unfold.data.drawing import draw
from unfold.data.named_scenarios import named_scenario, named_scenarios

from helpers import ROOT


def test_every_named_scenario_draws():
    names = [path.stem for path in (ROOT / "conf/scenario").glob("*.yaml")]
    scenarios = named_scenarios(names).values()
    assert len({str(scenario) for scenario in scenarios}) == len(names)
    assert all(len(draw(scenario, range(2))) == 2 for scenario in scenarios)


def test_the_scenario_for_pilots_has_a_line_of_sight_only_through_the_surface():
    site = named_scenario("pilots", K=1, user_box=None, user_places=[[20, 0, -20]])
    problem = site.draw(500)
    shares = [
        (abs(x.mean(0)) ** 2).sum() / (abs(x) ** 2).mean(0).sum()
        for x in (problem.H_d, problem.H_r, problem.G)
    ]
    assert shares == pytest.approx([0, 10 / 11, 10 / 11], abs=0.01)


def test_the_rayleigh_scenario_has_unit_links():
    problem = draw(named_scenarios(["iid_rayleigh"])["iid_rayleigh"], range(2000))
    for name in ("G_t", "G_r", "h_BU", "h_RU", "h_T", "h_R", "H_s"):
        link = getattr(problem, name)
        assert np.mean(abs(link) ** 2) == pytest.approx(1, abs=0.05), name
        assert abs(link.mean(0)).max() < 0.1, name
    np.testing.assert_allclose([problem.noise_power[0], problem.P_BS[0]], [1, 10])
