"""A problem and its designs as tensors in SI units, and their SINRs and rates."""

import dataclasses
import math
from typing import NamedTuple

import torch
from torch import Tensor

from unfold.errors import require
from unfold.io.schema import AXES
from unfold.system.physics.links import Links, effective_channels, power, reflectors
from unfold.system.physics.sinrs import bits
from unfold.system.physics.streams import mmse, signatures
from unfold.system.problem import Problem


def _root(x: Tensor) -> Tensor:
    """Return √x, with the gradient 0 at 0."""
    return torch.where(x > 0, x, 1).sqrt() * (x > 0)


def _over(x: Tensor, divisor: Tensor) -> Tensor:
    """Return x / divisor, or 0 where that is 0."""
    return x * (divisor > 0) / torch.where(divisor > 0, divisor, 1)


def _norms(matrices: Tensor) -> Tensor:
    """Return the norm of each row, as a column."""
    return _root(power(matrices).sum(-1, keepdim=True))


def _rms(matrices: Tensor) -> Tensor:
    """Return each matrix's RMS entry, shape (n, 1, 1)."""
    return _root(power(matrices).sum((1, 2), keepdim=True) / max(math.prod(matrices.shape[1:]), 1))


@dataclasses.dataclass
class Channels:
    """The variables of a `Problem` as tensors, under its names, with the instance axis first."""

    G_t: Tensor
    G_r: Tensor
    h_BU: Tensor
    h_RU: Tensor
    h_T: Tensor
    h_R: Tensor
    H_s: Tensor
    P_BS: Tensor
    P_U: Tensor
    noise_power: Tensor
    Gamma_r: Tensor
    rcs: Tensor
    weights: Tensor
    min_rate: Tensor
    phase_bits: Tensor
    csi_nmse: Tensor
    h_RT: Tensor
    scatter_T: Tensor
    scatter_R: Tensor
    scatter_RIS: Tensor
    scatter_rcs: Tensor
    scatter_Gamma: Tensor
    P_total: Tensor

    @property
    def user_budgets(self) -> Tensor:
        """min(P_U, P_total), the most that each user may send, in W, shape (n, K)."""
        return torch.minimum(self.P_U, self.P_total[:, None])

    @classmethod
    def from_problem(cls, problem: Problem) -> "Channels":
        """Return copies of a problem's variables in double precision."""
        require(
            isinstance(problem, Problem),
            f"problem is {type(problem).__name__}; expected a Problem, such as a scenario's "
            "draw(16) or a Downlink's dual, `uplink`",
        )
        return cls(**{name: torch.tensor(getattr(problem, name)) for name in AXES})

    def to_problem(self) -> Problem:
        """Return the present values as a checked Problem."""
        return Problem(**vars(self))

    def __len__(self) -> int:
        return len(self.h_BU)

    def __repr__(self) -> str:
        return repr(self.to_problem()).replace("Problem", "Channels")

    def replace(self, **tensors: Tensor) -> "Channels":
        """Return the channels with some variables replaced by tensors of the same shape."""
        for name, tensor in tensors.items():
            require(name in vars(self), f"{name} is no variable; expected {', '.join(vars(self))}")
            shape = tuple(getattr(self, name).shape)
            require(
                isinstance(tensor, Tensor) and tensor.shape == shape,
                f"{name} must be a tensor of shape {shape}",
            )
        return dataclasses.replace(self, **tensors)

    def to(self, device: torch.device | str) -> "Channels":
        """Return the channels on another device."""
        return Channels(**{name: tensor.to(device) for name, tensor in vars(self).items()})

    def scaled(self) -> Links:
        """Return the channels at unit noise and unit budgets, as the compiled `scale` does."""
        G_t, G_r, h_BU, h_RU, H_s = (
            x.to(torch.complex128) for x in (self.G_t, self.G_r, self.h_BU, self.h_RU, self.H_s)
        )
        *paths, rcs = reflectors(self)
        h_T, h_R, h_RT = (x.to(G_t) for x in paths)
        K, Nt = h_BU.shape[2], G_t.shape[2]
        budgets = torch.cat([self.user_budgets, self.P_BS[:, None].expand(-1, Nt)], 1)
        amplitudes = _root(budgets.double() / self.noise_power[:, None])[:, None]
        ris = _rms(G_r)
        outward_unit = torch.where(ris > 0, ris, _rms(h_RT))
        # By the triangle inequality, these bound each reflector's two channels at any phases.
        h_T_bound, h_R_bound = (
            _norms(direct) + _root(power(h_RT)) @ _norms(hop)
            for direct, hop in ((h_T, G_t), (h_R, G_r))
        )
        gains = h_R_bound * _root(rcs)[..., None]
        weights, floors = self.weights.double(), (self.min_rate.double() * math.log(2)).expm1()
        ris_echoes = h_RT.shape[1] * bool(h_RT.requires_grad or h_RT.any())
        return Links(
            torch.cat([h_BU, H_s.mH], 2) * amplitudes,
            (torch.cat([h_RU * ris, G_t * outward_unit], 2) * amplitudes).mT.contiguous(),
            _over(G_r.mH, ris).contiguous(),
            h_T * gains * amplitudes[..., K:],
            _over(h_R, h_R_bound),
            _over(weights, weights.mean(1, keepdim=True)),
            torch.cat([floors, self.Gamma_r[:, None], self.scatter_Gamma], 1),
            self.phase_bits.long() * (G_t.shape[1] > 0),
            _over(h_RT * ris, h_R_bound)[:, :ris_echoes],
            _over(h_RT * gains, outward_unit)[:, :ris_echoes],
            (h_T_bound * gains * amplitudes[..., -1:])[..., 0] ** 2,
            _over(budgets[:, :K].double(), self.P_total[:, None]),
        )


class Design(NamedTuple):
    """Reflection coefficients phi (n, M), beams W (n, Nt, beams) in √W, and powers q (n, K) in W.

    A network also fills `feasible`, `iterations` and `converged` (n), as in a `Solution`.
    """

    phi: Tensor
    W: Tensor
    q: Tensor
    feasible: Tensor | None = None
    iterations: Tensor | None = None
    converged: Tensor | None = None


def check_design(channels: Channels, design: Design) -> tuple[Tensor, Tensor, Tensor]:
    """Return phi, W and q of a Design or a Solution as tensors, if they fit the channels.

    A real phi may be angles, so it passes only as 1-bit phases ±1, or as 0 for no surface.
    """
    require(
        all(hasattr(design, name) for name in ("phi", "W", "q")),
        f"the design is {type(design).__name__}; expected an unfold.nn.Design(phi, W, q)",
    )
    (n, M, Nt), K = channels.G_t.shape, channels.P_U.shape[1]
    phi, W, q = (
        torch.as_tensor(x, device=channels.G_t.device) for x in (design.phi, design.W, design.q)
    )
    require(
        phi.shape == (n, M) and W.ndim == 3 and W.shape[:2] == (n, Nt) and q.shape == (n, K),
        f"phi, W and q have the shapes {', '.join(str(tuple(x.shape)) for x in (phi, W, q))}"
        f"; expected ({n}, {M}), ({n}, {Nt}, beams), ({n}, {K})",
    )
    require(
        phi.is_complex() or (phi.abs() == 1).all() or not phi.any(),
        "phi is real; expected complex reflection coefficients, such as torch.exp(1j * angles)",
    )
    require(not q.is_complex(), "q is complex; expected powers in W")
    return phi, W, q


def _sinrs(channels: Channels, design: Design) -> Tensor:
    """Return 1 / E_jj − 1 of the users, then the echoes, for a Design or a Solution."""
    links, (phi, W, q) = channels.scaled(), check_design(channels, design)
    beams = _over(W, _root(channels.P_BS)[:, None, None]).to(links.direct)
    X = signatures(effective_channels(links, phi), _root(_over(q, channels.user_budgets)), beams)
    return 1 / mmse(X, links.floors.shape[1])[1] - 1


def user_sinrs(channels: Channels, design: Design) -> Tensor:
    """Return SINR_k = q_k h_k^H C_k⁻¹ h_k (n, K), linear: that of the best filter.

    C_k is the covariance of the noise, the other users, the echoes and the SI.
    """
    return _sinrs(channels, design)[:, : channels.P_U.shape[1]]


def radar_sinr(channels: Channels, design: Design) -> Tensor:
    """Return σ_t² ‖h_T^H W‖² h_R^H C⁻¹ h_R (n), linear, with C of all else that arrives."""
    return _sinrs(channels, design)[:, channels.P_U.shape[1]]


def scatter_sinrs(channels: Channels, design: Design) -> Tensor:
    """Return what `radar_sinr` does for each of the L further reflectors, shape (n, L)."""
    return _sinrs(channels, design)[:, channels.P_U.shape[1] + 1 :]


def rates(channels: Channels, design: Design) -> Tensor:
    """Return log₂(1 + SINR_k) in bit/s/Hz, shape (n, K)."""
    return bits(user_sinrs(channels, design))


def sum_rate(channels: Channels, design: Design) -> Tensor:
    """Return Σ_k weight_k log₂(1 + SINR_k) in bit/s/Hz, shape (n).

    This is a loss, and checks no constraint. For a number to report, use `unfold.score`.
    """
    return (channels.weights * rates(channels, design)).sum(1)
