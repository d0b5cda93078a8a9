import numpy as np
import pytest

import unfold
from unfold.nn import Network
from unfold.nn.model import COMPILED, load_model

from helpers import drawn
from plain import assert_feasible


@pytest.mark.parametrize("device", [None, "cpu"])
@pytest.mark.parametrize(
    ("changes", "layers"),
    [
        ({"h_BU": np.zeros((4, 4)), "h_RU": np.zeros((8, 4))}, 1),
        ({"weights": [0, 0, 0, 0]}, 1),
        ({"weights": [1, 0, 0, 0], "P_U": [0, 1e-3, 1e-3, 1e-3], "Gamma_r": 0}, 1),
        ({"P_U": 1e-20}, 1),
        ({"P_U": 0, "phase_bits": 2}, 2),
        ({"weights": [0, 0, 0, 0], "min_rate": 0.5}, 15),
    ],
)
def test_a_draw_with_no_rate_to_gain_stops_once_it_is_feasible(changes, layers, device):
    problem = drawn(3, M=8).replace(**changes)
    solution = unfold.solver(device=device, most_layers=30)(problem)
    assert_feasible(problem, solution)
    assert solution.converged.all() and solution.iterations.max() <= layers


@pytest.mark.parametrize("device", [None, "cpu"])
@pytest.mark.parametrize("layers", [1, 3])
def test_the_last_layer_takes_its_step(layers, device):
    problem, net = drawn(8), Network(layers, branches=1)
    whole = unfold.solver(model=net, device=device)(problem)
    assert (whole.iterations == layers).all() and (whole.designs.work == layers).all()
    net.layer.controller.table["radius"].data[-1] = -99
    idle = unfold.solver(model=net, device=device)(problem)
    assert whole.sum_rate.mean() > 1.001 * idle.sum_rate.mean()


@pytest.mark.parametrize("device", [None, "cpu"])
@pytest.mark.parametrize("name", COMPILED)
def test_no_weights_stop_an_instance_at_its_start(name, device):
    model = load_model(name)
    model.weights["layer.controller.constant.extrapolation"] -= 50
    model.weights["layer.controller.constant.tolerance"] += 50
    assert (unfold.solver(model=model, device=device)(drawn(4, M=8)).iterations >= 3).all()


def test_hard_instances_get_more_layers_than_easy_ones():
    easy, hard = (unfold.solver()(drawn(16, min_rate=floor)) for floor in (0.0, 2.0))
    assert easy.converged.all() and hard.iterations.mean() > 3 * easy.iterations.mean()
    assert hard.iterations.max() > load_model("unfolded").architecture.layers
