"""Scaled channels and limits as tensors, and the channels that given phases make of them."""

from typing import Any, NamedTuple

import torch
from torch import Tensor

from unfold.system.physics.limits import TINY


class Links(NamedTuple):
    """The fields of `scaling.Instance` with a batch axis in front, for R reflectors.

    direct (Nr, K+Nt), incident (K+Nt, M), reflect (Nr, M), h_T (R, Nt), h_R (R, Nr), weights (K),
    floors (K+R), phase_bits, inward and outward (R or 0, M), bounds (R) and budget_shares (K). The
    K + R streams are the users, then the echoes; a reflector with floor 0 is clutter. Arrays over M
    may be single precision.
    """

    direct: Tensor
    incident: Tensor
    reflect: Tensor
    h_T: Tensor
    h_R: Tensor
    weights: Tensor
    floors: Tensor
    phase_bits: Tensor
    inward: Tensor
    outward: Tensor
    bounds: Tensor
    budget_shares: Any = None

    def to(self, device: torch.device | str) -> "Links":
        """Return the links on another device."""
        return Links(*(field.to(device) for field in self))

    @property
    def needs(self) -> Tensor:
        """The share of the BS budget that each reflector's floor takes at the least, up to 1."""
        return (self.floors[..., self.weights.shape[-1] :] / (self.bounds + TINY)).clamp_max(1)

    @property
    def clutter(self) -> Tensor:
        """‖h_R‖² of each reflector without a floor, and otherwise 0."""
        return power(self.h_R).sum(-1) * (self.floors[..., self.weights.shape[-1] :] == 0)


class Effective(NamedTuple):
    """The channels at given phases: H (Nr, K+Nt) is [h_U, G]; h_T (R, Nt) and h_R (R, Nr)."""

    H: Tensor
    h_T: Tensor
    h_R: Tensor


def power(z: Tensor) -> Tensor:
    """Return |z|², with a gradient that exists at 0."""
    return (z * z.conj()).real


def unit(z: Tensor) -> Tensor:
    """Return z / |z|."""
    return z * (power(z) + TINY).rsqrt()


def normalised(v: Tensor) -> Tensor:
    """Return v / ‖v‖ along the last axis."""
    return v * (power(v).sum(-1, keepdim=True) + TINY).rsqrt()


def dot(a: Tensor, b: Tensor) -> Tensor:
    """Return a^H b along the last axis."""
    return (a.conj() * b).sum(-1)


def apply(matrix: Tensor, vector: Tensor) -> Tensor:
    """Return matrix · vector."""
    return (matrix * vector[..., None, :]).sum(-1)


def inverse(matrix: Tensor) -> Tensor:
    """Invert without the error check that would make a device wait for the host."""
    return torch.linalg.inv_ex(matrix).inverse


def reflectors(data: Any) -> tuple[Tensor, ...]:
    """Return h_T (R, Nt), h_R (R, Nr), h_RT (R, M) and rcs (R): the target, then the scatterers."""
    pairs = (data.h_T, data.scatter_T), (data.h_R, data.scatter_R), (data.h_RT, data.scatter_RIS)
    paths = (torch.cat([target[..., None, :], others.mT], -2) for target, others in pairs)
    return *paths, torch.cat([data.rcs[..., None], data.scatter_rcs], -1)


def effective_channels(links: Links, phi: Tensor) -> Effective:
    """Return H = direct + G_r^H Φ [h_RU, G_t], h_T^H + h_RT^T Φ G_t and h_R + G_r^H Φ h_RT."""
    reflected, h_T, h_R = links.reflect * phi[..., None, :], links.h_T, links.h_R
    if links.inward.shape[-2]:
        antennas = links.incident[..., -h_T.shape[-1] :, :]
        h_T = h_T + ((links.outward * phi[..., None, :]) @ antennas.mT).conj()
        h_R = h_R + links.inward @ reflected.mT
    return Effective(links.direct + reflected @ links.incident.mT, h_T, h_R)


def nearest_phase(phi: Tensor, bits: Tensor) -> Tensor:
    """Return the nearest multiples of 2π/2^bits. They are constant, so no gradient passes."""
    step = (2 * torch.pi / 2.0 ** bits.double()).to(phi.real.dtype)
    angle = (phi.detach().angle() / step).round() * step
    return torch.polar(torch.ones_like(angle), angle)
