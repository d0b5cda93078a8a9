"""WMMSE for `downlink_sum_rate`, with gradient steps in place of its matrix inverse."""

import torch
from torch import Tensor

from unfold.nn.iteration.base import Iteration, State, Steps
from unfold.system.formulation.statement import Data
from unfold.system.physics.links import power
from unfold.system.physics.sinrs import downlink_channel


class GradientWmmse(Iteration):
    """Sets the receivers u and the weights ω, and then lowers Σ ω_k MSE_k by gradient steps.

    One step turns the phases, and four move the precoders. Each is a learned multiple of the step
    that is best by a quadratic model along the gradient. The noise counts as σ² ‖W‖² / P, so only
    the direction of W matters.
    """

    steps = {"turn": 1.0, "turn_momentum": 0.0, "size": [1.0] * 4, "momentum": [0.0] * 4}

    def start(self, data: Data) -> State:
        state = super().start(data)
        return state | {"angles": torch.zeros_like(state["phi"].real)}

    def update(self, data: Data, steps: Steps, phi: Tensor, W: Tensor, angles: Tensor) -> State:
        X, noise = downlink_channel(data, phi) @ W, data.noise_power / data.P
        total = power(X).sum(1) + noise * power(W).sum()
        u, omega = X.diagonal() / total, data.weights * total / (total - power(X.diagonal()))
        costs, wanted = (omega * power(u))[:, None], torch.diag(omega * u)

        reflected = 1j * phi[:, None] * (data.G @ W)  # ∂X/∂θ_m is column m of H_r times its row m
        pull = (data.H_r.mH @ (wanted - costs * X) * reflected.conj()).sum(1)
        slope, circle = pull.real, ((power(pull) + 1e-200).sqrt() * pull.real.square()).sum()
        bend = (costs * power((data.H_r * slope) @ reflected)).sum() + circle + 1e-200
        angles = steps.turn * slope * slope.square().sum() / bend + steps.turn_momentum * angles
        phi = phi * torch.exp(1j * angles)

        H, ridge, move = downlink_channel(data, phi), noise * costs.sum(), 0 * W
        for size, momentum in zip(steps.size, steps.momentum, strict=True):
            D = H.mH @ (wanted - costs * (H @ W)) - ridge * W
            bend = (costs * power(H @ D)).sum() + ridge * power(D).sum() + 1e-200
            move = size * D * power(D).sum() / bend + momentum * move
            W = W + move
        return {"phi": phi, "W": W * (data.P / power(W).sum()).sqrt(), "angles": angles}
