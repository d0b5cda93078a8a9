"""WMMSE for `power_control`."""

import torch
from torch import Tensor

from unfold.nn.iteration.base import Iteration, State, Steps
from unfold.system.formulation.statement import Data


class PowerWmmse(Iteration):
    """√q_k ← ω_k u_k √g_kk / Σ_j ω_j u_j² g_jk, as a step in ln q with a learned size and momentum.

    u_k = √(g_kk q_k) / (Σ_j g_kj q_j + σ²) is the MMSE receiver, and ω_k = 1 + SINR_k its weight.
    """

    steps = {"size": 1.0, "momentum": 0.0}

    def start(self, data: Data) -> State:
        return {"q": data.P_U, "move": torch.zeros_like(data.P_U)}

    def update(self, data: Data, steps: Steps, q: Tensor, move: Tensor) -> State:
        direct = data.gains.diagonal()
        others = (data.gains - direct.diag()) @ q + data.noise_power
        gain, harm = (
            direct / others,
            data.gains.mT @ (direct * q / (others * (others + direct * q))),
        )
        move = 2 * steps.size * ((gain + 1e-200) / (harm + 1e-200)).log() + steps.momentum * move
        return self.project(data, q=q * move.clamp(-30, 30).exp()) | {"move": move}
