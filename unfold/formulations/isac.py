"""Downlinks that also sense.

Angles are in radians from broadside of a λ/2 line array, toward its last antenna. A user in line of
sight at the angle θ has the row H_d[k] ∝ a^T, with a_n = exp(jπ n sin θ), and so has a target.
"""

import dataclasses
from typing import Any

import numpy as np
import torch
from numpy.typing import ArrayLike
from torch import Tensor

from unfold.errors import require
from unfold.formulations.downlink import LINKS
from unfold.formulations.paper import PaperSystem
from unfold.system.formulation.base import Formulation, Scene
from unfold.system.formulation.problem import FormulationProblem, arrays_of
from unfold.system.formulation.sets import Ball, Phases, Set
from unfold.system.formulation.statement import Data, Statement, at_least, maximize, minimize
from unfold.system.instances import Instances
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

    def variables(self, data: Data) -> dict[str, Set]:
        K, N = data.H_d.shape
        return {"phi": Phases(len(data.G)), "W": Ball((N, K), data.P)}

    def evaluate(self, data: Data, phi: Tensor, W: Tensor) -> Statement:
        a, da = _response(len(W), data.angle)
        echo = a.outer(a) @ W
        change = (da.outer(a) + a.outer(da)) @ W  # ∂ echo / ∂ angle
        information = power(change).sum() - power((change.conj() * echo).sum()) / power(echo).sum()
        sinrs = downlink_sinrs(downlink_channel(data, phi), W, data.noise_power)
        return minimize(1 / (2 * data.echo_snr * information), sinr=at_least(sinrs, data.gamma))

    def draw(
        self, scenario: Scene, count: int, seed: int = 0, split: str = "test", batch: int = 0
    ) -> dict[str, np.ndarray]:
        for name, modelled in (("element_spacing", 0.5), ("bs_rows", 1)):
            value = getattr(scenario, name, modelled)
            require(
                value == modelled,
                f"scenario.{name} is {value}, but the angles of {type(self).__name__} are those of "
                f"a λ/2 line array; expected {modelled}",
            )
        return super().draw(scenario, count, seed, split, batch)


class Beampattern(AngleCrb):
    """The least beampattern gain ‖a^T W‖² over some `angles`, under SINR floors `gamma`.

    W has a probing beam beside the users'.
    """

    axes = LINKS | {"gamma": "K", "angles": "T"}
    defaults = {"gamma": 10.0, "angles": (-0.7, 0.0, 0.7)}
    label = "Least beampattern gain (W)"

    def variables(self, data: Data) -> dict[str, Set]:
        K, N = data.H_d.shape
        return {"phi": Phases(len(data.G)), "W": Ball((N, K + 1), data.P)}

    def evaluate(self, data: Data, phi: Tensor, W: Tensor) -> Statement:
        gains = power(_response(len(W), data.angles)[0] @ W).sum(1)
        sinrs = downlink_sinrs(downlink_channel(data, phi), W, data.noise_power)
        return maximize(gains.min(), sinr=at_least(sinrs, data.gamma))


class FullDuplex(PaperSystem):
    """The paper's system with D downlink users, whose beams also illuminate the target.

    `crosstalk` (D, K) is the power gain from each uplink user to them. A scenario gives 2. A user
    in line of sight behind the target has the row H_d[d] ∝ h_T^H.
    """

    axes = PaperSystem.axes | {"H_d": "D Nt", "H_r": "D M", "crosstalk": "D K"}
    defaults = {"crosstalk": 1e-11}
    label = "Sum rate of both links (bit/s/Hz)"

    def variables(self, data: Data) -> dict[str, Set]:
        return super().variables(data) | {"W": Ball((len(data.h_T), len(data.H_d) + 1), data.P_BS)}

    def evaluate(self, data: Data, phi: Tensor, W: Tensor, q: Tensor) -> Statement:
        up, floors = self.rates(data, phi, W, q)
        H = data.H_d + (data.H_r * phi) @ data.G_t
        down = bits(downlink_sinrs(H, W, data.noise_power + data.crosstalk @ q))
        return maximize((data.weights * up).sum() + down.sum(), **floors)

    def problem(
        self, channels: Instances | None = None, /, **arrays: ArrayLike
    ) -> FormulationProblem:
        # The reciprocal of h_BU belongs to the receive array, whose angles may be mirrored.
        require(
            channels is None or {"H_d", "H_r"} <= set(arrays),
            f"{type(self).__name__} needs H_d and H_r, the links from the transmit array and the "
            "surface to the downlink users; give them, or draw all channels from a scenario",
        )
        return super().problem(channels, **arrays)

    def draw(
        self, scenario: Any, count: int, seed: int = 0, split: str = "test", batch: int = 0
    ) -> dict[str, np.ndarray]:
        others = dataclasses.replace(
            scenario, K=2, Nr=scenario.Nt, user_places=None, P_U_dBm=0.0, weights=1.0, min_rate=0.0
        )
        down = arrays_of(others.draw(count, seed + 2**32, split, batch), self)
        up = super().draw(scenario, count, seed, split, batch)
        # Both links cross the surface, so G_r must be reciprocal to G_t, as it is for an echo.
        up["G_r"] = dataclasses.replace(scenario, ris_echo=True).draw(count, seed, split, batch).G_r
        # A scenario's array receives a direction as a and sends to it as a^H, as in h_T^H and G_t.
        return up | {"H_d": down["H_d"].conj(), "H_r": down["H_r"]}
