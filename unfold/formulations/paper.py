"""The paper's full-duplex system under other objectives."""

from torch import Tensor

from unfold.io.schema import AXES
from unfold.system.formulation.base import Formulation
from unfold.system.formulation.sets import Ball, Interval, Phases, Set
from unfold.system.formulation.statement import (
    Constraint,
    Data,
    Statement,
    at_least,
    maximize,
    minimize,
)
from unfold.system.physics.links import power
from unfold.system.physics.sinrs import bits, uplink_sinrs


class PaperSystem(Formulation):
    """The data of a `Problem`, and the variables phi, W (one beam) and q. Subclass it."""

    axes = {k: " ".join(axes) for k, axes in AXES.items() if k not in ("csi_nmse", "P_total")}

    def variables(self, data: Data) -> dict[str, Set]:
        (M, K), Nt = data.h_RU.shape, len(data.h_T)
        beam, powers = Ball((Nt, 1), data.P_BS), Interval(K, 0, data.P_U)
        return {"phi": Phases(M, data.phase_bits), "W": beam, "q": powers}

    def rates(
        self, data: Data, phi: Tensor, W: Tensor, q: Tensor
    ) -> tuple[Tensor, dict[str, Constraint]]:
        """Return the users' rates in bit/s/Hz, and the problem's floors on rates and echoes."""
        users, echoes = uplink_sinrs(data, phi, W, q)
        return bits(users), {
            "rates": at_least(bits(users), data.min_rate),
            "radar": at_least(echoes[0], data.Gamma_r),
            "other_targets": at_least(echoes[1:], data.scatter_Gamma),
        }


class SumRate(PaperSystem):
    """The paper's own problem."""

    label = "Sum rate (bit/s/Hz)"

    def evaluate(self, data: Data, phi: Tensor, W: Tensor, q: Tensor) -> Statement:
        rates, floors = self.rates(data, phi, W, q)
        return maximize((data.weights * rates).sum(), **floors)


class MaxMinRate(PaperSystem):
    """The least of the weighted rates."""

    label = "Least rate (bit/s/Hz)"

    def evaluate(self, data: Data, phi: Tensor, W: Tensor, q: Tensor) -> Statement:
        rates, floors = self.rates(data, phi, W, q)
        return maximize((data.weights * rates).min(), **floors)


class ProportionalFairness(PaperSystem):
    """The weighted geometric mean of the rates, which has the optimum of Σ weight_k ln R_k."""

    label = "Geometric mean rate (bit/s/Hz)"

    def evaluate(self, data: Data, phi: Tensor, W: Tensor, q: Tensor) -> Statement:
        rates, floors = self.rates(data, phi, W, q)
        return maximize(((data.weights * rates.log()).sum() / data.weights.sum()).exp(), **floors)


class EnergyEfficiency(PaperSystem):
    """The sum rate over the power drawn, which is that sent / `efficiency` + `P_circuit`."""

    axes = PaperSystem.axes | {"P_circuit": "", "efficiency": ""}
    defaults = {"P_circuit": 0.5, "efficiency": 0.35}
    label = "Energy efficiency (bit/J/Hz)"

    def evaluate(self, data: Data, phi: Tensor, W: Tensor, q: Tensor) -> Statement:
        rates, floors = self.rates(data, phi, W, q)
        drawn = (q.sum() + power(W).sum()) / data.efficiency + data.P_circuit
        return maximize((data.weights * rates).sum() / drawn, **floors)


class LeastPower(PaperSystem):
    """The least power of the users and the probing beam that meets all floors."""

    axes = {name: axes for name, axes in PaperSystem.axes.items() if name != "weights"}
    defaults = {"min_rate": 0.5}
    label = "Power (W)"

    def evaluate(self, data: Data, phi: Tensor, W: Tensor, q: Tensor) -> Statement:
        return minimize(q.sum() + power(W).sum(), **self.rates(data, phi, W, q)[1])


class MostRadar(PaperSystem):
    """The highest radar SINR under the users' rate floors. It ignores `Gamma_r`."""

    axes, defaults = LeastPower.axes, {"min_rate": 0.5}
    label = "Radar SINR (linear)"

    def evaluate(self, data: Data, phi: Tensor, W: Tensor, q: Tensor) -> Statement:
        floors = self.rates(data, phi, W, q)[1]
        return maximize(floors.pop("radar").value, **floors)
