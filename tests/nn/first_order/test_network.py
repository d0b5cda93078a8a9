from pathlib import Path

import pytest

import unfold
from unfold.nn.architecture import Architecture
from unfold.nn.kinds import KINDS
from unfold.nn.model import load_model
from unfold.nn.network import to_network
from unfold.nn.variants import initial_model

from helpers import TINY_TRAINING, V1, drawn, last_weights
from plain import assert_honest


@pytest.mark.parametrize(("K", "widths"), [(4, [4, 4, 4, 2, 2, 1]), (5, [8, 8, 8, 4, 4, 1])])
def test_it_keeps_its_own_default_branches(K, widths):
    network = to_network(
        initial_model(Architecture(layers=6, layer=KINDS["first_order"].layers[0]))
    )
    assert network.widths(K, 4, False) == widths


def test_it_is_solved_and_evaluated_from_the_command_line(cli):
    model = f"model={V1 / 'unfolded_fast.npz'}"
    text = cli("solve", f"input={V1 / 'mixed.npz'}", "output=a.npz", model)
    assert "8 of 8 feasible" in text and "converge" not in text  # its depth is fixed
    quick = ("draws=2", "scenario.M=4", "baselines=[]", "timed_draws=1", "style.dpi=30")
    assert "did not converge" not in cli("evaluate", model, *quick)


def test_a_subclass_trains_with_its_own_weights(cli):
    Path("mine.py").write_text(
        "import torch\n"
        "from unfold.nn.first_order.layer import FirstOrderLayer\n"
        "class Pulled(FirstOrderLayer):\n"
        "    def __init__(self, depth, dual):\n"
        "        super().__init__(depth, dual)\n"
        "        self.pull = torch.nn.Parameter(torch.zeros(depth))\n"
        "    def update_phases(self, index, batch, state, slopes, *steps):\n"
        "        after = super().update_phases(index, batch, state, slopes, *steps)\n"
        "        return after._replace(psi=(after.psi + self.pull[index] * slopes.d).sgn())\n"
    )
    cli(*TINY_TRAINING, "model=first_order", "model.layer=mine.Pulled", "output=run")
    assert last_weights("run")["network.plain.pull"].any()
    assert load_model("run").kind == "first_order"


def test_it_meets_high_floors_by_aiming_above_them(monkeypatch):
    problem, solve = drawn(24, min_rate=2.0), unfold.solver(model=V1 / "unfolded_fast.npz")
    retried = solve(problem)
    monkeypatch.setattr("unfold.nn.first_order.network._OVERSHOOTS", ())
    assert_honest(problem, retried)
    assert retried.feasible.sum() > solve(problem).feasible.sum() + 4
