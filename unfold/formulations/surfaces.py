"""Other surfaces: lossy on the paper's system, and the rest on the downlink's sum rate."""

import cmath

import torch
from torch import Tensor

from unfold.formulations.downlink import LINKS
from unfold.formulations.paper import SumRate
from unfold.system.formulation.base import Formulation
from unfold.system.formulation.sets import Ball, Interval, Phases, Set, Unitary
from unfold.system.formulation.statement import Data, Statement, at_least, at_most, maximize
from unfold.system.physics.links import power
from unfold.system.physics.sinrs import bits, downlink_channel, downlink_sinrs


class LossySurface(SumRate):
    """An element at the phase θ has the amplitude a + (1 − a) ((1 + sin(θ − θ₀)) / 2)^k.

    a is `least_amplitude`, k is `steepness`, and θ₀ is 0.43π.
    """

    axes = SumRate.axes | {"least_amplitude": "", "steepness": ""}
    defaults = {"least_amplitude": 0.2, "steepness": 1.6}
    amplitudes = ("least_amplitude",)

    def evaluate(self, data: Data, phi: Tensor, W: Tensor, q: Tensor) -> Statement:
        sines = (phi * cmath.exp(-0.43j * cmath.pi)).imag
        shape = ((1 + sines) / 2).clamp_min(1e-12) ** data.steepness
        amplitudes = data.least_amplitude + (1 - data.least_amplitude) * shape
        return super().evaluate(data, phi * amplitudes, W, q)


class ActiveSurface(Formulation):
    """Elements raise the amplitude by up to `most_gain`, add noise, and share `P_RIS`."""

    axes = LINKS | {"most_gain": "", "P_RIS": ""}
    defaults = {"most_gain": 300.0, "P_RIS": 1e-3}
    amplitudes = ("most_gain",)
    label = "Sum rate (bit/s/Hz)"

    def variables(self, data: Data) -> dict[str, Set]:
        (K, N), M = data.H_d.shape, len(data.G)
        return {"phi": Phases(M), "gain": Interval(M, 0, data.most_gain), "W": Ball((N, K), data.P)}

    def evaluate(self, data: Data, phi: Tensor, gain: Tensor, W: Tensor) -> Statement:
        noise = data.noise_power * (1 + power(data.H_r) @ gain**2)
        sinrs = downlink_sinrs(downlink_channel(data, phi * gain), W, noise)
        sent = gain**2 @ (power(data.G @ W).sum(1) + data.noise_power)
        return maximize(bits(sinrs).sum(), surface_power=at_most(sent, data.P_RIS))


class StarSurface(Formulation):
    """An element reflects a `share` of its power to the even users, and the odd get the rest."""

    axes, defaults = LINKS | {"min_rate": "K"}, {"min_rate": 1.0}
    label = "Sum rate (bit/s/Hz)"

    def variables(self, data: Data) -> dict[str, Set]:
        (K, N), M = data.H_d.shape, len(data.G)
        return {"phi": Phases((2, M)), "share": Interval(M, 0, 1), "W": Ball((N, K), data.P)}

    def evaluate(self, data: Data, phi: Tensor, share: Tensor, W: Tensor) -> Statement:
        sides = phi * torch.stack([share, 1 - share]).sqrt()
        H = downlink_channel(data, sides[torch.arange(len(data.H_d), device=W.device) % 2])
        rates = bits(downlink_sinrs(H, W, data.noise_power))
        return maximize(rates.sum(), rates=at_least(rates, data.min_rate))


class BeyondDiagonal(Formulation):
    """A fully connected, lossless and reciprocal surface, Θ = U Uᵀ. A layer costs M³."""

    axes, surface, label = LINKS, ("U",), "Sum rate (bit/s/Hz)"

    def variables(self, data: Data) -> dict[str, Set]:
        K, N = data.H_d.shape
        return {"U": Unitary(len(data.G)), "W": Ball((N, K), data.P)}

    def evaluate(self, data: Data, U: Tensor, W: Tensor) -> Statement:
        H = data.H_d + (data.H_r @ U) @ (U.mT @ data.G)
        return maximize(bits(downlink_sinrs(H, W, data.noise_power)).sum())
