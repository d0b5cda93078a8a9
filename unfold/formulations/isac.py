"""Downlinks that also sense. Angles are in radians from broadside of a λ/2 line array."""

import dataclasses
from typing import Any

import torch
from torch import Tensor

from unfold.formulations.downlink import LINKS
from unfold.formulations.paper import PaperSystem
from unfold.system.formulation.base import Formulation
from unfold.system.formulation.problem import arrays_of
from unfold.system.formulation.sets import Ball, Phases, Set
from unfold.system.formulation.statement import Statement, at_least, maximize, minimize
from unfold.system.physics.links import power
from unfold.system.physics.sinrs import bits, downlink_channel, downlink_sinrs


def _response(antennas: int, angles: Tensor) -> tuple[Tensor, Tensor]:
    """Return the response a (…, antennas) of an array about its centre, and its derivative."""
    places = torch.pi * (torch.arange(antennas).to(angles) - (antennas - 1) / 2)
    a = (1j * places * angles.sin()[..., None]).exp()
    return a, 1j * places * angles.cos()[..., None] * a


class AngleCrb(Formulation):
    """The Cramér-Rao bound on the `angle` of a target of unknown gain, under SINR floors `gamma`.

    The same array receives. `echo_snr` is the samples times |gain|² over the noise power, in 1/W.
    """

    axes = LINKS | {"gamma": "K", "angle": "", "echo_snr": ""}
    defaults = {"gamma": 10.0, "angle": 0.5, "echo_snr": 100.0}
    label = "CRB (rad²)"

    def variables(self, data: Any) -> dict[str, Set]:
        K, N = data.H_d.shape
        return {"phi": Phases(len(data.G)), "W": Ball((N, K), data.P)}

    def evaluate(self, data: Any, phi: Tensor, W: Tensor) -> Statement:
        a, da = _response(len(W), data.angle)
        echo = a.outer(a.conj()) @ W
        change = (da.outer(a.conj()) + a.outer(da.conj())) @ W  # ∂ echo / ∂ angle
        information = power(change).sum() - power((change.conj() * echo).sum()) / power(echo).sum()
        sinrs = downlink_sinrs(downlink_channel(data, phi), W, data.noise_power)
        return minimize(1 / (2 * data.echo_snr * information), sinr=at_least(sinrs, data.gamma))


class Beampattern(AngleCrb):
    """The least beampattern gain a^H W W^H a over some `angles`, under SINR floors `gamma`.

    W has a probing beam beside the users'.
    """

    axes = LINKS | {"gamma": "K", "angles": "T"}
    defaults = {"gamma": 10.0, "angles": (-0.7, 0.0, 0.7)}
    label = "Least beampattern gain (W)"

    def variables(self, data: Any) -> dict[str, Set]:
        K, N = data.H_d.shape
        return {"phi": Phases(len(data.G)), "W": Ball((N, K + 1), data.P)}

    def evaluate(self, data: Any, phi: Tensor, W: Tensor) -> Statement:
        gains = power(_response(len(W), data.angles)[0].conj() @ W).sum(1)
        sinrs = downlink_sinrs(downlink_channel(data, phi), W, data.noise_power)
        return maximize(gains.min(), sinr=at_least(sinrs, data.gamma))


class FullDuplex(PaperSystem):
    """The paper's system with D downlink users, whose beams also illuminate the target.

    `crosstalk` (D, K) is the power gain from each uplink user to them. A scenario gives 2.
    """

    axes = PaperSystem.axes | {"H_d": "D Nt", "H_r": "D M", "crosstalk": "D K"}
    defaults = {"crosstalk": 1e-11}
    label = "Sum rate of both links (bit/s/Hz)"

    def variables(self, data: Any) -> dict[str, Set]:
        return super().variables(data) | {"W": Ball((len(data.h_T), len(data.H_d) + 1), data.P_BS)}

    def evaluate(self, data: Any, phi: Tensor, W: Tensor, q: Tensor) -> Statement:
        up, floors = self.rates(data, phi, W, q)
        H = data.H_d + (data.H_r * phi) @ data.G_t
        down = bits(downlink_sinrs(H, W, data.noise_power + data.crosstalk @ q))
        return maximize((data.weights * up).sum() + down.sum(), **floors)

    def draw(
        self, scenario: Any, count: int, seed: int = 0, split: str = "test", batch: int = 0
    ) -> dict[str, Any]:
        others = dataclasses.replace(
            scenario, K=2, Nr=scenario.Nt, user_places=None, P_U_dBm=0.0, weights=1.0, min_rate=0.0
        )
        down = arrays_of(others.draw(count, seed + 2**32, split, batch), self)
        up = super().draw(scenario, count, seed, split, batch)
        return up | {name: down[name] for name in ("H_d", "H_r")}
