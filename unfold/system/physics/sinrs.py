"""SINRs and rates of one instance in SI units, from which formulations are composed."""

import math
from typing import Any

import torch
from torch import Tensor

from unfold.system.physics.links import Links, effective_channels, power
from unfold.system.physics.streams import mmse, signatures


def bits(sinrs: Tensor) -> Tensor:
    """Return log₂(1 + SINR) in bit/s/Hz."""
    return sinrs.log1p() / math.log(2)


def downlink_channel(data: Any, phi: Tensor) -> Tensor:
    """Return H = H_d + H_r diag(φ) G (…, K, Nt), whose row k is what user k hears."""
    return data.H_d + (data.H_r * phi) @ data.G


def downlink_sinrs(H: Tensor, W: Tensor, noise: Tensor) -> Tensor:
    """Return |h_k w_k|² / (Σ_{j≠k} |h_k w_j|² + noise), shape (…, K).

    H is (…, K, Nt) and W (…, Nt, K or more). Columns of W past the users' are probing beams, which
    only disturb them.
    """
    heard = power(H @ W)
    others = 1 - torch.eye(*heard.shape[-2:], device=H.device)
    return heard.diagonal(dim1=-2, dim2=-1) / ((heard * others).sum(-1) + noise)


def mmse_sinrs(X: Tensor, noise: Tensor) -> Tensor:
    """Return the SINR (…, S) of each column of X (…, Nr, S) under its MMSE filter."""
    return 1 / mmse(X / noise.sqrt(), X.shape[-1])[1] - 1


def uplink_sinrs(data: Any, phi: Tensor, W: Tensor, q: Tensor) -> tuple[Tensor, Tensor]:
    """Return the SINRs of the K users and the 1 + L echoes in the paper's system.

    `data` has the channels, `rcs`, `scatter_rcs` and `noise_power` of a `Problem`. phi (M) are the
    reflection coefficients, W (Nt, beams) is in √W, and q (K) in W.
    """
    h_T, h_R, h_RT = (
        torch.cat([target[None], others.mT])
        for target, others in (
            (data.h_T, data.scatter_T),
            (data.h_R, data.scatter_R),
            (data.h_RT, data.scatter_RIS),
        )
    )
    gains = torch.cat([data.rcs[None], data.scatter_rcs]).sqrt()[:, None]
    direct, incident = (
        torch.cat([data.h_BU, data.H_s.mH], 1),
        torch.cat([data.h_RU, data.G_t], 1).mT,
    )
    unused: Any = None
    links = Links(
        direct,
        incident,
        data.G_r.mH,
        h_T * gains,
        h_R,
        q,
        unused,
        unused,
        h_RT,
        h_RT * gains,
        unused,
    )
    sinrs = mmse_sinrs(signatures(effective_channels(links, phi), q.sqrt(), W), data.noise_power)
    return sinrs[: len(q)], sinrs[len(q) : len(q) + len(h_T)]
