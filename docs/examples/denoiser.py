"""Train a channel estimator of your own, with its pilot patterns, on the true rate."""

import torch
from torch import Tensor

import unfold
from unfold.nn import LeastSquares, PilotNetwork

scenario = unfold.named_scenario("pilots", M=16, ris_rows=4, Nt=4, ris_user_gain_dB=15.0)
pilots = unfold.Pilots(patterns=3, P_dBm=15, noise_power_dBm=-100)


class Denoiser(torch.nn.Module):
    """Corrects the least-squares estimate by a learned linear map over the surface's elements."""

    def __init__(self, M: int) -> None:
        super().__init__()
        self.first, self.mixing = LeastSquares(), torch.nn.Parameter(torch.eye(1 + M).cfloat())

    def forward(self, Y: Tensor, patterns: Tensor, hop: Tensor | None) -> Tensor:
        """Return the cascades (n, K, 1 + M, N) for the pilots Y (n, K, T, N)."""
        return self.mixing @ self.first(Y, patterns, hop)


mine, plain = PilotNetwork(pilots, Denoiser(scenario.M)), PilotNetwork(pilots, LeastSquares())
unfold.train(mine, scenario, steps=60, pilots={"draws": 500})
unfold.train(plain, scenario, steps=0, pilots={"draws": 500})  # it only measures its error

methods = {"denoised": mine, "least squares": plain, "perfect knowledge": "unfolded"}
report = unfold.evaluate(methods, scenario.draw(128))
print(report)
