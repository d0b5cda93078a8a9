"""SINRs and rates of one instance in SI units, from which formulations are composed."""

import math
from types import SimpleNamespace
from typing import Any

import torch
from torch import Tensor

from unfold.system.formulation.statement import Data
from unfold.system.physics.links import effective_channels, power, reflectors
from unfold.system.physics.streams import mmse, signatures


def bits(sinrs: Tensor) -> Tensor:
    """Return log₂(1 + SINR) in bit/s/Hz."""
    return sinrs.log1p() / math.log(2)


def downlink_channel(data: Data, phi: Tensor) -> Tensor:
    """Return H = H_d + H_r diag(φ) G (…, K, Nt), whose row k is the channel of user k."""
    return data.H_d + (data.H_r * phi) @ data.G


def downlink_sinrs(H: Tensor, W: Tensor, noise: Tensor) -> Tensor:
    """Return |h_k w_k|² / (Σ_{j≠k} |h_k w_j|² + noise), shape (…, K).

    H is (…, K, Nt) and W (…, Nt, K or more). Columns of W past the users' are probing beams, which
    only disturb them.
    """
    received = power(H @ W)
    others = 1 - torch.eye(*received.shape[-2:], device=H.device)
    return received.diagonal(dim1=-2, dim2=-1) / ((received * others).sum(-1) + noise)


def mmse_sinrs(X: Tensor, noise: Tensor) -> Tensor:
    """Return the SINR (…, S) of each column of X (…, Nr, S) under its MMSE filter."""
    return 1 / mmse(X / noise.sqrt(), X.shape[-1])[1] - 1


def uplink_sinrs(data: Data, phi: Tensor, W: Tensor, q: Tensor) -> tuple[Tensor, Tensor]:
    """Return the SINRs of the K users and the 1 + L echoes in the paper's system.

    `data` has the channels, `rcs`, `scatter_rcs` and `noise_power` of a `Problem`. phi (M) are the
    reflection coefficients, W (Nt, beams) is in √W, and q (K) in W.
    """
    h_T, h_R, h_RT, rcs = reflectors(data)
    gains = rcs.sqrt()[:, None]
    links: Any = SimpleNamespace(  # the channels of `Links`, not scaled
        direct=torch.cat([data.h_BU, data.H_s.mH], 1),
        incident=torch.cat([data.h_RU, data.G_t], 1).mT,
        reflect=data.G_r.mH,
        h_T=h_T * gains,
        h_R=h_R,
        inward=h_RT,
        outward=h_RT * gains,
    )
    sinrs = mmse_sinrs(signatures(effective_channels(links, phi), q.sqrt(), W), data.noise_power)
    return sinrs[: len(q)], sinrs[len(q) : len(q) + len(h_T)]
