import pytest
import torch

from unfold.nn.curvature.state import first_branches
from unfold.nn.curvature.steps import STEPS
from unfold.nn.eager import to_links
from unfold.nn.model import load_model
from unfold.nn.network import to_network
from unfold.nn.starts import start_point
from unfold.nn.variants import initial_model

from helpers import SCENE, drawn
from network_helpers import SCENES, SMALL_NETWORK


@pytest.mark.parametrize("scene", SCENES, ids=str)
def test_gradients_are_finite_in_single_precision(scene):
    network = to_network(load_model("unfolded"))
    network.architecture.most_layers = 14
    links = to_links(drawn(3, **scene))
    inputs = [*network.layer.parameters(), *(field.requires_grad_() for field in links[:5])]
    gradients = torch.autograd.grad(network.settle(links).merit.sum(), inputs)
    assert all(gradient.isfinite().all() for gradient in gradients)


def test_every_step_has_a_gradient_but_those_that_only_decide():
    network = to_network(load_model("unfolded"))
    network.architecture.most_layers = 40
    for scene in ({"min_rate": 1.0, "si_dB": -90.0}, {"phase_bits": 2}):
        network.settle(to_links(drawn(8, M=16, **scene))).merit.sum().backward()
    controller = network.layer.controller
    for weights in (controller.constant, controller.table, controller.feedback):
        without = {name for name, weight in weights.items() if not weight.grad.any()}
        assert without == {"slack", "extrapolation", "tolerance"}


@pytest.mark.parametrize("scene", [SCENE, {"min_rate": 0.5, "phase_bits": 2}], ids=str)
def test_layers_never_read_a_value_on_the_host(scene):
    """Tensors on the meta device have no data, so a host round trip or a CPU tensor raises."""
    layer = to_network(initial_model(SMALL_NETWORK)).layer.to("meta")
    links = to_links(drawn(2, M=4, **scene)).to("meta")
    zeros = torch.zeros_like(links.floors[:, 0])
    start = start_point(links, links.weights > 0, zeros.long())
    offsets = zeros[:, None].expand(-1, STEPS)
    state = first_branches(links, start, 0 * links.floors, zeros, offsets, SMALL_NETWORK.memory)
    for index in range(3):
        state, _, predicted_rate = layer(index, links, state)
    assert state.base.point.phi.is_meta and predicted_rate.shape == (2,)
