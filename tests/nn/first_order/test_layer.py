import torch

from unfold.evaluation.named_methods import untrained
from unfold.nn.architecture import FIRST_ORDER_LAYER, Architecture
from unfold.nn.eager import to_network
from unfold.nn.first_order.state import make_batch

from helpers import drawn


def test_its_gradients_pass_gradcheck():
    """Its controllers see detached features, so they are off here."""
    architecture = Architecture(layers=3, branches=1, layer=FIRST_ORDER_LAYER)
    network = to_network(untrained(architecture)).double()
    batch = make_batch(drawn(2, M=4, K=3, si_dB=-100.0, Gamma_r_dB=15.0), 1, double=True)
    weights = {k: w for k, w in network.named_parameters() if "plain" in k and "table" in k}

    def merit(*values):
        replaced = dict(zip(weights, values, strict=True))
        return torch.func.functional_call(network, replaced, (batch,))[1].merit

    assert torch.autograd.gradcheck(merit, tuple(weights.values()), atol=1e-6, rtol=1e-3)
