import pytest
import torch

import unfold


class Rate(unfold.Formulation):
    axes = {"H": "K N", "P": ""}

    def variables(self, data):
        return {"W": unfold.Ball(data.H.mT.shape, data.P)}

    def evaluate(self, data, W):
        return unfold.maximize(unfold.nn.bits(unfold.nn.downlink_sinrs(data.H, W, 1.0)).sum())

    def start(self, data):
        return {"W": unfold.nn.matched_filter(data.H, data.P)}


@pytest.fixture
def rayleigh():
    """Return a function that draws sum-rate problems on Rayleigh channels at 10 dB."""

    def draw(n, K=3, N=3, seed=0):
        random = torch.Generator().manual_seed(seed)
        return Rate().problem(H=torch.randn(n, K, N, dtype=torch.cdouble, generator=random), P=10)

    return draw
