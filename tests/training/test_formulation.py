import pytest

import unfold
from unfold import minimize
from unfold.formulations import DownlinkLeastPower
from unfold.nn.model import load_model
from unfold.training.gains import summary

from formulation_helpers import SMALL_SCENARIO, distance, gaussian, stated


@pytest.mark.parametrize(
    "settings",
    [
        {},
        {"optimizer": {"gradient": "autograd"}},
        {
            "loss": "both",
            "teacher": {
                "method": "search",
                "options": {"starts": 1, "iterations": 20, "rounds": 0},
            },
        },
    ],
    ids=["evolution", "autograd", "teacher"],
)
def test_training_improves_a_shallow_network(settings):
    problem = DownlinkLeastPower().source(SMALL_SCENARIO, gamma=1.0).draw(20)
    net = unfold.nn.Network(3, formulation=problem.formulation, branches=1)
    before = unfold.solver("unfolded", net)(problem).objective.mean()
    unfold.train(net, problem, 6, trainer={"batch_size": 8, "validation_instances": 4}, **settings)
    net.save("net.npz")
    assert unfold.solver("unfolded", "net.npz")(problem).objective.mean() < before / 2


def test_training_reports_the_objective_in_its_own_units(capsys):
    problem = stated(lambda a, x: minimize(1e-9 * (1 + distance(a, x))), a=gaussian(20, 2).real)
    net = unfold.nn.Network(2, formulation=problem.formulation, branches=1)
    scores = unfold.train(net, problem, 2, output="run", trainer={"batch_size": 4})
    assert 1e-9 < scores["objective"] < 1e-7 and "gain" not in scores
    assert f"objective {scores['objective']:.5g}" in capsys.readouterr().err
    assert "e-09" in summary(load_model("run").trained_with)
