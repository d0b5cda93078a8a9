"""The WMMSE view of a design: MMSE errors, rates, SINRs, and the derivatives of the rates."""

from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor
from torch.nn.functional import pad

from unfold.system.physics.limits import MOST_ERROR, TINY
from unfold.system.physics.links import (
    Effective,
    Links,
    apply,
    dot,
    effective_channels,
    inverse,
    power,
)


class Point(NamedTuple):
    """A design: phases φ (M), a unit beam v (Nt), and x (K+1) = ln(power / budget).

    The powers are the users' q, then the probing power p.
    """

    phi: Tensor
    x: Tensor
    v: Tensor

    def arrays(self) -> tuple[np.ndarray, ...]:
        """Return the phases, the powers over their budgets and the beam, as NumPy arrays."""
        phi, x, v = (field.detach().cpu().resolve_conj().numpy() for field in self)
        return phi, np.exp(x), v


class Streams(NamedTuple):
    """What the BS receives, for S = K + R streams.

    X (Nr, S+1) is [√q_k h_k, √p h_R,l h_T,l^H v, √p G v]: the users, the echoes and the
    self-interference (SI). E = (I + X^H X)⁻¹, and the columns of U = X E (Nr, S) are the MMSE
    filters. `errors` (S) are the mean squared errors E_jj, whose inverses are the weights ω_j.
    """

    channels: Effective
    X: Tensor
    E: Tensor
    U: Tensor
    errors: Tensor

    @property
    def rates(self) -> Tensor:
        """Each stream's ln ω_j in nats, shape (S)."""
        return -self.errors.log()

    @property
    def sinrs(self) -> Tensor:
        """Each stream's ω_j − 1, shape (S)."""
        return (1 - self.errors) / self.errors


def mmse(X: Tensor, streams: int) -> tuple[Tensor, Tensor]:
    """Return E = (I + X^H X)⁻¹, and the errors E_jj of the first `streams` columns of X."""
    E = inverse(X.mH @ X + torch.eye(X.shape[-1], device=X.device))
    return E, E.diagonal(dim1=-2, dim2=-1).real[..., :streams].clamp(TINY, MOST_ERROR)


def signatures(channels: Effective, amplitudes: Tensor, W: Tensor) -> Tensor:
    """Return X = [√q_k h_k, h_R,l ‖h_T,l^H W‖, G W] for amplitudes √q (K) and W (Nt, beams).

    With one beam, the echoes keep the phase of h_T,l^H w, which the beam's gradient needs.
    """
    (H, h_T, h_R), K = channels, amplitudes.shape[-1]
    illumination = h_T.conj() @ W
    if W.shape[-1] != 1:
        illumination = (power(illumination).sum(-1, keepdim=True) + TINY).sqrt()
    return torch.cat(
        [H[..., :K] * amplitudes[..., None, :], (h_R * illumination).mT, H[..., K:] @ W], -1
    )


def receive(links: Links, point: Point) -> Streams:
    """Return the streams of a design."""
    K = links.weights.shape[-1]
    channels, amplitudes = effective_channels(links, point.phi), (point.x / 2).exp()
    X = signatures(channels, amplitudes[..., :K], (point.v * amplitudes[..., K:])[..., None])
    E, errors = mmse(X, X.shape[-1] - 1)
    return Streams(channels, X, E, X @ E[..., :-1], errors)


def weighted_rate(links: Links, streams: Streams) -> Tensor:
    """Return Σ_k weight_k ln ω_k over the users, in nats."""
    return (links.weights * streams.rates[..., : links.weights.shape[-1]]).sum(-1)


def activity(links: Links, streams: Streams) -> Tensor:
    """Return Σ_k weight_k SINR_k / (1 + SINR_k), the scale of the rate's derivatives."""
    return (links.weights * (1 - streams.errors[..., : links.weights.shape[-1]])).sum(-1) + 1e-9


def relief(streams: Streams) -> Tensor:
    """Return the nats that stream j gains if stream k falls silent (S, S), and 0 for j = k.

    That is −ln(1 − |E_jk|² / E_jj E_kk).
    """
    errors, S = streams.errors, streams.errors.shape[-1]
    shared = power(streams.E[..., :S, :S]) / (errors[..., None] * errors[..., None, :])
    others = 1 - torch.eye(S, device=errors.device)
    return -(-(shared * others).clamp_max(MOST_ERROR)).log1p()


def stream_weights(links: Links) -> Tensor:
    """Return each stream's weight in the sum rate (S); an echo has none."""
    return pad(links.weights, (0, links.h_T.shape[-2]))


def shortfalls(links: Links, streams: Streams) -> Tensor:
    """Return ln(floor / SINR) of each stream (S); it is very negative without a floor."""
    return (links.floors / streams.sinrs + TINY).log()


def power_slopes(links: Links, streams: Streams) -> Tensor:
    """Return ∂ ln ω_j / ∂ x_i (S, K+1): column i of X adds δ_ij − |E_ji|² ω_j."""
    K, rows = links.weights.shape[-1], streams.E[..., :-1, :]
    own = torch.eye(*rows.shape[-2:], device=rows.device)
    slopes = own - power(rows) / streams.errors[..., None]
    return torch.cat([slopes[..., :K], slopes[..., K:].sum(-1, keepdim=True)], -1)


def phase_and_beam_slopes(
    links: Links, point: Point, streams: Streams, c: Tensor
) -> tuple[Tensor, Tensor]:
    """Return the gradient of Σ c_j ln ω_j in φ* (M), and in v* along the unit sphere (Nt).

    Its gradient in X* is D = U diag(c ω) E. The chain rule carries that back, and each `in_y` is
    the gradient in y*.
    """
    K, amplitudes = links.weights.shape[-1], (point.x / 2).exp()
    D = (streams.U * (c / streams.errors)[..., None, :]) @ streams.E[..., :-1, :]
    users, probing = D[..., :K] * amplitudes[..., None, :K], D[..., K:] * amplitudes[..., None, K:]
    in_H = torch.cat([users, probing[..., -1:] * point.v.conj()[..., None, :]], -1)
    back, (H, h_T, h_R) = in_H.to(links.incident.dtype) @ links.incident.conj(), streams.channels
    in_illumination, in_phi = dot(h_R, probing[..., :-1].mT), back.new_zeros(())
    if links.inward.shape[-2]:
        in_h_R = probing[..., :-1] * apply(h_T, point.v.conj())[..., None, :]
        back = back + in_h_R.to(back) @ links.inward.conj()
        beam = point.v[..., None, :].to(back) @ links.incident[..., K:, :]
        in_phi = (in_illumination[..., None].to(back) * (links.outward * beam).conj()).sum(-2)
    in_v = apply(h_T.mT, in_illumination) + apply(H[..., K:].mH, probing[..., -1])
    in_phi = in_phi + (back * links.reflect.conj()).sum(-2)
    return in_phi, in_v - dot(point.v, in_v)[..., None] * point.v


def beam_form(links: Links, point: Point, streams: Streams, c: Tensor) -> Tensor:
    """Return A (Nt, Nt), for which the beam's interference lowers the WMMSE surrogate by v^H A v.

    The SI gives p G^H U diag(c ω) U^H G. Clutter adds a term of the same form, and so does each
    target's echo at the other targets' filters.
    """
    K, (H, h_T, h_R) = links.weights.shape[-1], streams.channels
    weights = (c / streams.errors * point.x[..., -1:].exp())[..., None, :]
    leaks = H[..., K:].mH @ streams.U
    A, R = (leaks * weights) @ leaks.mH, h_T.shape[-2]
    if R == 1:
        return A
    others = pad(1 - torch.eye(R, device=c.device), (K, 0))
    counted = others + pad((links.floors[..., K:, None] == 0).expand(*c.shape[:-1], R, K), (0, R))
    harm = (power(h_R.conj() @ streams.U) * weights * counted).sum(-1)
    return A + (h_T.mT * harm[..., None, :]) @ h_T.conj()
