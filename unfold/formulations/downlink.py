"""Downlinks, in which user k receives row k of (H_d + H_r diag(φ) G) W."""

import dataclasses
from collections.abc import Iterable
from typing import Any

import numpy as np
import torch
from torch import Tensor

from unfold.system.formulation.base import Formulation
from unfold.system.formulation.problem import arrays_of
from unfold.system.formulation.sets import Ball, Interval, Phases, Set
from unfold.system.formulation.statement import Data, Statement, at_least, maximize, minimize
from unfold.system.instances import Instances
from unfold.system.physics.links import power
from unfold.system.physics.precoders import mmse_precoder
from unfold.system.physics.sinrs import bits, downlink_channel, downlink_sinrs

LINKS = {"H_d": "K N", "H_r": "K M", "G": "M N", "P": "", "noise_power": ""}


def _regularised(data: Data) -> dict[str, Tensor]:
    """Return equal phases, and regularised zero forcing for them at equal powers."""
    phi = torch.ones(data.G.shape[-2], device=data.G.device)
    H = downlink_channel(data, phi)
    each = data.P / H.shape[:-1].numel()
    return {"phi": phi, "W": mmse_precoder(H, each, each, data.noise_power)}


class DownlinkSumRate(Formulation):
    """The weighted sum rate under a budget P."""

    axes = LINKS | {"weights": "K", "phase_bits": ""}
    defaults = {"weights": 1.0, "phase_bits": 0}
    label = "Sum rate (bit/s/Hz)"

    def variables(self, data: Data) -> dict[str, Set]:
        K, N = data.H_d.shape
        return {"phi": Phases(len(data.G), data.phase_bits), "W": Ball((N, K), data.P)}

    def evaluate(self, data: Data, phi: Tensor, W: Tensor) -> Statement:
        sinrs = downlink_sinrs(downlink_channel(data, phi), W, data.noise_power)
        return maximize((data.weights * bits(sinrs)).sum())

    def start(self, data: Data) -> list[dict[str, Tensor]]:
        # A subclass states another problem, which this start may not fit.
        return [_regularised(data)] if type(self) is DownlinkSumRate else []


class DownlinkLeastPower(DownlinkSumRate):
    """The least power that gives each user an SINR of `gamma`."""

    axes = LINKS | {"gamma": "K", "phase_bits": ""}
    defaults = {"gamma": 10.0, "phase_bits": 0}
    label = "Power (W)"

    def evaluate(self, data: Data, phi: Tensor, W: Tensor) -> Statement:
        sinrs = downlink_sinrs(downlink_channel(data, phi), W, data.noise_power)
        return minimize(power(W).sum(), sinr=at_least(sinrs, data.gamma))


def _two_fadings(formulation: Formulation, slots: Iterable[Instances]) -> dict[str, np.ndarray]:
    """Return the arrays of a trajectory, with its two slots along axis 1 of H_d and H_r."""
    drawn = [arrays_of(problem, formulation) for problem in slots]
    return drawn[0] | {name: np.stack([x[name] for x in drawn], 1) for name in ("H_d", "H_r")}


class MultiAntennaUsers(Formulation):
    """The sum rate of users with A antennas and as many streams. A scenario gives them 2."""

    axes = LINKS | {"H_d": "K A N", "H_r": "K A M"}
    label = "Sum rate (bit/s/Hz)"

    def variables(self, data: Data) -> dict[str, Set]:
        K, A, N = data.H_d.shape
        return {"phi": Phases(len(data.G)), "W": Ball((K, N, A), data.P)}

    def evaluate(self, data: Data, phi: Tensor, W: Tensor) -> Statement:
        K, A, _ = data.H_d.shape
        H = downlink_channel(data, phi) / data.noise_power.sqrt()
        received = torch.einsum("kan,jnb->kajb", H, W)
        others = received * (1 - torch.eye(K, device=W.device))[:, None, :, None]
        both = torch.stack([received, others]).flatten(-2)
        covariances = torch.eye(A, device=W.device) + both @ both.mH
        nats = torch.linalg.slogdet(covariances).logabsdet.sum(1)
        return maximize((nats[0] - nats[1]) / np.log(2))

    def draw(
        self, scenario: Any, count: int, seed: int = 0, split: str = "test", batch: int = 0
    ) -> dict[str, np.ndarray]:
        slots = scenario.trajectory(count, 2, 0.0, seed=seed, split=split, batch=batch)
        drawn = _two_fadings(self, slots)
        return drawn | {name: drawn[name].swapaxes(1, 2) for name in ("H_d", "H_r")}


class Subcarriers(Formulation):
    """The mean sum rate of F subcarriers that share the surface and the budget.

    A scenario gives 4 subcarriers, over which the users' links have 2 taps. The taps share the
    scattered power equally, and the first also holds the line of sight.
    """

    axes = LINKS | {"H_d": "F K N", "H_r": "F K M", "G": "F M N"}
    label = "Sum rate (bit/s/Hz)"

    def variables(self, data: Data) -> dict[str, Set]:
        F, K, N = data.H_d.shape
        return {"phi": Phases(data.G.shape[1]), "W": Ball((F, N, K), data.P)}

    def evaluate(self, data: Data, phi: Tensor, W: Tensor) -> Statement:
        sinrs = downlink_sinrs(downlink_channel(data, phi), W, data.noise_power)
        return maximize(bits(sinrs).sum(1).mean())

    def start(self, data: Data) -> list[dict[str, Tensor]]:
        return [_regularised(data)] if type(self) is Subcarriers else []

    def draw(
        self, scenario: Any, count: int, seed: int = 0, split: str = "test", batch: int = 0
    ) -> dict[str, np.ndarray]:
        drawn, opposed = (
            _two_fadings(
                self, scenario.trajectory(count, 2, x, seed=seed, split=split, batch=batch)
            )
            for x in (0.0, -1.0)
        )
        for name in ("H_d", "H_r"):
            sight = opposed[name].mean(1, keepdims=True)  # opposite fadings cancel
            drawn[name] = sight + np.fft.fft(drawn[name] - sight, 4, 1) / np.sqrt(2)
        return drawn | {"G": drawn["G"][:, None].repeat(4, 1)}


class PowerControl(Formulation):
    """The sum rate of K single-antenna pairs. `gains`[k, j] is the power gain from j to k."""

    axes = {"gains": "K K", "P_U": "K", "noise_power": ""}
    label = "Sum rate (bit/s/Hz)"

    def variables(self, data: Data) -> dict[str, Set]:
        return {"q": Interval(len(data.gains), 0, data.P_U)}

    def evaluate(self, data: Data, q: Tensor) -> Statement:
        sinrs = downlink_sinrs(data.gains.sqrt(), q.sqrt().diag(), data.noise_power)
        return maximize(bits(sinrs).sum())

    def draw(
        self, scenario: Any, count: int, seed: int = 0, split: str = "test", batch: int = 0
    ) -> dict[str, np.ndarray]:
        pairs = dataclasses.replace(scenario, Nr=scenario.K, link="uplink")
        problem = pairs.draw(count, seed, split, batch)
        return arrays_of(problem, self) | {"gains": np.abs(problem.h_BU) ** 2}
