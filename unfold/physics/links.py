"""Scaled channels and limits as tensors, and the channels that given phases make of them."""

from typing import NamedTuple

import torch
from torch import Tensor

from unfold.physics.limits import TINY


class Links(NamedTuple):
    """The fields of `Instance` behind a batch axis, with the echoes as a list of L reflectors.

    direct (Nr, K+Nt), incident (K+Nt, M), reflect (Nr, M), h_T (L, Nt), h_R (L, Nr), weights (K),
    floors (K+L) and phase_bits. The K + L streams are the users, then the echoes; a reflector
    with floor 0 is clutter. Arrays over M may be single precision.
    """

    direct: Tensor
    incident: Tensor
    reflect: Tensor
    h_T: Tensor
    h_R: Tensor
    weights: Tensor
    floors: Tensor
    phase_bits: Tensor

    def to(self, device: torch.device | str) -> "Links":
        """Return the links on another device."""
        return Links(*(field.to(device) for field in self))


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


def effective_channels(links: Links, phi: Tensor) -> Tensor:
    """Return H = [h_U, G] = direct + G_r^H diag(φ) [h_RU, G_t], shape (..., Nr, K+Nt)."""
    return links.direct + (links.reflect * phi[..., None, :]) @ links.incident.mT


def nearest_phase(phi: Tensor, bits: Tensor) -> Tensor:
    """Return the nearest multiples of 2π/2^bits. They are constant, so no gradient passes."""
    step = (2 * torch.pi / 2.0 ** bits.double()).to(phi.real.dtype)
    angle = (phi.detach().angle() / step).round() * step
    return torch.polar(torch.ones_like(angle), angle)
