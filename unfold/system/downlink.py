"""A batch of downlinks, and the uplinks that they are solved through."""

from collections.abc import Mapping
from typing import TYPE_CHECKING, Any

import numpy as np
from numpy.typing import ArrayLike

from unfold.io.conversion import completed
from unfold.io.schema import DOWNLINK, UPLINK, DownlinkVariables
from unfold.system.instances import Instances
from unfold.system.problem import Problem
from unfold.system.protocols import Claims, Index

if TYPE_CHECKING:
    from unfold.system.estimates import Outages
    from unfold.system.precoders import DownlinkSolution


def reciprocal(h_BU: np.ndarray, h_RU: np.ndarray, G_r: np.ndarray) -> dict[str, Any]:
    """Return the downlink from an uplink's receive array: H_d = h_BU^T, H_r = h_RU^T, G = G_r*."""
    return {"H_d": h_BU.swapaxes(1, 2), "H_r": h_RU.swapaxes(1, 2), "G": G_r.conj()}


class Downlink(Instances["DownlinkSolution"]):
    """Channels and limits of n downlinks, in which user k gets row k of (H_d + H_r diag(φ) G) W.

    Takes NumPy arrays, torch tensors or numbers by keyword, in SI units, and copies them. Each has
    the instance axis first, or lacks it and then holds for all instances:

        H_d (K, Nt), H_r (K, M), G (M, Nt); H_d, or both of the others, may be absent
        cascade (K, M, Nt), with the entries H_r[k, m] G[m, t], in place of H_r and G
        P_BS and noise_power (scalar or K) in watts, or the same names with _dBm
        optional: weights (K), min_rate (scalar or K), phase_bits, csi_nmse

    A design maximises the weighted sum rate with ‖W‖² ≤ P_BS. The options are those of `Problem`,
    and every variable reads back likewise. `uplink` is the dual Problem, which reaches the same
    SINRs at the same phases: its users' channels are those rows divided by the noise amplitudes,
    and they share the budget P_total = P_BS.
    """

    __slots__ = ("uplink",)
    link, kind = DOWNLINK, DOWNLINK.name
    variables: DownlinkVariables
    uplink: Problem

    def _derive(self) -> None:
        x, amplitudes = self.variables, np.sqrt(self.variables.noise_power)[..., None]
        dual = {
            "h_BU": (x.H_d / amplitudes).swapaxes(1, 2),
            "h_RU": (x.H_r / amplitudes).swapaxes(1, 2),
            "G_r": x.G.conj(),
            "P_total": x.P_BS,
            "P_U": np.full((1, 1), np.inf),
            "noise_power": np.ones(1),
        }
        dual |= {k: getattr(x, k) for k in ("weights", "min_rate", "phase_bits", "csi_nmse")}
        sizes = self.sizes._replace(Nt=1, Nr=self.sizes.Nt)
        self.uplink = Problem.assembled(sizes, completed(dual, sizes, UPLINK))

    def _pass_on(self, part: "Downlink", index: Index) -> None:
        part.uplink = self.uplink[index]

    def scored(
        self, variables: Mapping[str, ArrayLike], claims: Claims, outages: "Outages"
    ) -> "DownlinkSolution":
        from unfold.system.scoring import score_downlink  # which imports this module

        return score_downlink(self, variables, claims, outages)

    def rescored(self, solution: object, role: str = "the solution") -> "DownlinkSolution":
        from unfold.system.scoring import rescore_downlink

        return rescore_downlink(self, solution, role)

    def __repr__(self) -> str:
        n, M, K, Nt, _ = self.sizes
        return f"Downlink(n={n}, M={M}, K={K}, Nt={Nt})"
