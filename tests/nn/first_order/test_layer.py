import torch

from unfold.nn.architecture import Architecture
from unfold.nn.first_order.state import make_batch
from unfold.nn.kinds import KINDS
from unfold.nn.network import to_network
from unfold.nn.variants import initial_model

from helpers import drawn


def test_its_gradients_pass_gradcheck():
    """Its controllers see detached features, so they are off here."""
    architecture = Architecture(layers=3, branches=1, layer=KINDS["first_order"].layers[0])
    network = to_network(initial_model(architecture)).double()
    batch = make_batch(drawn(2, M=4, K=3, si_dB=-100.0, Gamma_r_dB=15.0), 1, double=True)
    weights = {k: w for k, w in network.named_parameters() if "plain" in k and "table" in k}

    def merit(*values):
        replaced = dict(zip(weights, values, strict=True))
        return torch.func.functional_call(network, replaced, (batch,))[1].merit

    assert torch.autograd.gradcheck(merit, tuple(weights.values()), atol=1e-6, rtol=1e-3)
