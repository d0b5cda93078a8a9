"""Precoders W (…, Nt, K) in closed form, for channels H (…, K, Nt) whose row k is user k's.

They neither sort nor branch nor clamp, so a formulation can use them as they are on the tape.
"""

import torch
from torch import Tensor

from unfold.errors import require
from unfold.system.physics.links import inverse, power

Value = Tensor | float


def _divided(x: Tensor, by: Tensor) -> Tensor:
    """Return x / by, and x where that would divide by 0."""
    return x / (by + (by == 0))


def _root(x: Tensor) -> Tensor:
    """Return √x, with the slope 0 at 0."""
    return (x + (x == 0)).sqrt() * (x != 0)


def _like(H: Tensor, x: Value) -> Tensor:
    return torch.as_tensor(x, dtype=H.real.dtype, device=H.device)


def water_filling(floors: Tensor, total: Value, weights: Value = 1.0) -> Tensor:
    """Return p = weights · max(level − floors, 0), at the level where p (…, K) sums to `total` (…).

    With floors = 1 / (weights · gains) it maximises Σ weights · log(1 + gains · p).
    """
    total, weights = _like(floors, total)[..., None], _like(floors, weights) + 0 * floors
    depths = (floors[..., None] - floors[..., None, :]) * weights[..., None, :]  # of j, up to k
    is_wet = (depths * (depths > 0)).sum(-1) <= total
    left = total - (depths * is_wet[..., None, :]).sum(-1)
    return _divided(weights * left * (is_wet & (left > 0)), (weights * is_wet).sum(-1, True))


def matched_filter(H: Tensor, P: Value) -> Tensor:
    """Return Hᴴ, scaled to the total power P (…)."""
    return H.mH * _root(_divided(_like(H, P), power(H).sum((-2, -1))))[..., None, None]


def zero_forcing(H: Tensor, P: Value, noise: Value, weights: Value = 1.0) -> Tensor:
    """Return the beams without interference that have the most weighted sum rate at the power P.

    `noise` and `weights` broadcast to (…, K). Every user is nulled, even one that gets no power.
    """
    K, Nt = H.shape[-2:]
    require(
        Nt >= K, f"zero forcing needs an antenna per user, and H has {K} users and {Nt} antennas"
    )
    strengths, weights = power(H).sum(-1), _like(H, weights)
    rows = _divided(H, _root(strengths)[..., None])
    eps = torch.finfo(strengths.dtype).eps
    E = inverse(rows @ rows.mH + 16 * eps * torch.eye(K).to(strengths))  # finite at a lower rank
    worths = strengths * weights / (E.diagonal(0, -2, -1).real * noise)  # weights · gains
    p = water_filling(_divided(torch.ones_like(worths), worths), P, weights * (worths > 0))
    return _with_powers(rows.mH @ E, p)


def mmse_precoder(H: Tensor, p: Value, q: Value, noise: Value) -> Tensor:
    """Return w_k = √p_k u_k / ‖u_k‖, with u_k = (I + Σ_j q_j h_jᴴ h_j / noise_j)⁻¹ h_kᴴ.

    p, q and `noise` broadcast to (…, K). q are the powers of the dual uplink. Every precoder that
    no other beats for all users has this form, with Σ p = Σ q = P. Equal q give regularised zero
    forcing.
    """
    loads = _like(H, q) / noise * torch.ones_like(H[..., 0].real)
    K, Nt = H.shape[-2:]
    # The smaller of the two systems has full rank, and so keeps its digits at a high SNR.
    if Nt < K:
        U = inverse(torch.eye(Nt).to(loads) + H.mH @ (H * loads[..., None])) @ H.mH
    else:
        U = H.mH @ inverse(torch.eye(K).to(loads) + (H * loads[..., None]) @ H.mH)
    return _with_powers(U, _like(H, p))


def _with_powers(U: Tensor, p: Tensor) -> Tensor:
    return U * _root(_divided(p, power(U).sum(-2)))[..., None, :]
