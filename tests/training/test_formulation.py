import pytest

import unfold
from unfold.formulations import EnergyEfficiency

from formulation_helpers import SMALL_SCENARIO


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
    problem = EnergyEfficiency().source(SMALL_SCENARIO).draw(40)
    net = unfold.nn.Network(3, formulation=problem.formulation, branches=1)
    before = unfold.solver("unfolded", net)(problem).objective.mean()
    unfold.train(
        net, problem, 20, trainer={"batch_size": 16, "validation_instances": 4}, **settings
    )
    net.save("net.npz")
    assert unfold.solver("unfolded", "net.npz")(problem).objective.mean() > 1.2 * before
