"""Tensor functions of cascades C (n, K, 1 + M, N), whose first row is the direct link."""

import numpy as np
import torch
from torch import Tensor

from unfold.system.downlink import Downlink
from unfold.system.physics.links import power
from unfold.system.pilots import with_users
from unfold.system.problem import Problem

_TINY = 1e-30
_MOST_ERROR = 10.0  # so that a user in a deep fade does not outweigh the rest


def vectors(problem: Problem | Downlink) -> Tensor:
    """Return the users' channels x (n, K, N + M E), as a prior describes them."""
    if isinstance(problem, Problem):
        h_BU, h_RU = (torch.tensor(x, dtype=torch.cfloat) for x in (problem.h_BU, problem.h_RU))
        return torch.cat([h_BU, h_RU], 1).mT.contiguous()
    H_d, H_r, G = (
        torch.tensor(x, dtype=torch.cfloat) for x in (problem.H_d, problem.H_r, problem.G)
    )
    cascade = H_r[..., None] * G[:, None]
    if (rest := problem.cascade_rest) is not None:
        cascade += torch.tensor(rest, dtype=torch.cfloat).movedim(3, 1)
    return torch.cat([H_d, cascade.flatten(2)], 2)


def as_cascades(x: Tensor, hop: Tensor | None, N: int) -> Tensor:
    """Return the cascades of the channels x."""
    if hop is None:
        return x.unflatten(2, (-1, N))
    return torch.cat([x[:, :, None, :N], x[..., N:, None] * hop[:, None].to(torch.cfloat)], 2)


def under(C: Tensor, patterns: Tensor) -> Tensor:
    """Return the channels (n, K, T, N) under patterns (n or 1, T, M)."""
    with_direct = torch.nn.functional.pad(patterns, (1, 0), value=1).to(torch.cfloat)
    return torch.einsum("ntm,nkmr->nktr", with_direct, C)


def strengths(C: Tensor) -> Tensor:
    """Return the power (n, K) of each user's paths over the surface."""
    return power(C[:, :, 1:].to(torch.cdouble)).sum((2, 3))


def known_hop(known: Problem | Downlink) -> Tensor | None:
    """Return the hop (n, M, N) from the surface to the BS, which only an uplink's BS knows."""
    return torch.tensor(known.G_r.conj()) if isinstance(known, Problem) else None


def estimation_error(estimate: Tensor, C: Tensor) -> Tensor:
    """Return the mean over the users of the error's power over the channel's.

    The elements count M times as much as the direct link, since good phases add them coherently.
    """
    M = C.shape[2] - 1
    weights, scale = torch.tensor([1.0] + [M] * M), C.abs().amax((2, 3), True) + _TINY
    error, size = (power(x / scale).sum(3) @ weights for x in (estimate - C, C))
    return (error / size.clamp(min=1)).where(size > 0, 0).clamp(max=_MOST_ERROR).mean()


def on_hops(known: Problem | Downlink, C: Tensor) -> tuple[Problem | Downlink, Tensor]:
    """Return the instances with C's fit of rank one at each element, and its misfit (n)."""
    scale = power(C[:, :, 1:]).mean((1, 2, 3), True).sqrt() + _TINY
    reflected, hop = C[:, :, 1:] / scale, known_hop(known)
    if hop is None:
        b = torch.ones_like(reflected[..., :1])
        for _ in range(2):  # power iterations
            a = (b.conj() * reflected).sum(1, True)
            a = a * (power(a).sum(3, True) + _TINY).rsqrt()
            b = (a.conj() * reflected).sum(3, True)
    else:
        a = hop[:, None]
        b = (a.conj() * reflected).sum(3, True) / (power(a).sum(3, True) + _TINY**2)
    misfit = 1 - (power(b) * power(a).sum(3, True)).mean((1, 2, 3)) / C.shape[3]
    parts = (
        x.to(torch.cdouble).numpy(force=True) for x in (C[:, :, 0], a[:, 0], (b * scale)[..., 0])
    )
    return with_users(known, *parts), misfit


def in_uplink(C: Tensor, problem: Problem | Downlink, q: np.ndarray) -> Tensor:
    """Return the cascades at the (dual) uplink's powers q (n, K), in units of the noise."""
    gains = torch.tensor(q / problem.noise_power.reshape(len(q), -1)).sqrt().float()
    return C * gains[..., None, None]


def filters(H: Tensor) -> tuple[Tensor, Tensor]:
    """Return the MMSE filters U = E H as rows, and E = (I + H H^H)⁻¹, for H (n, K, N)."""
    H = H.to(torch.cdouble)
    E = torch.linalg.inv(H @ H.mH + torch.eye(H.shape[1]))
    return E @ H, E


def ascent(C: Tensor, phi: Tensor, weights: Tensor, layers: int) -> Tensor:
    """Return the phases (n, M) after steps up the weighted rate of the cascades `in_uplink`.

    A step turns each phase toward its gradient. One that loses is undone, and shortens the next.
    """
    direct, reflected = C[:, :, 0].flatten(1), C[:, :, 1:].transpose(2, 3).flatten(1, 2)

    def slope(phi: Tensor) -> tuple[Tensor, Tensor]:
        H = direct + (reflected @ phi[..., None])[..., 0]
        U, E = filters(H.unflatten(1, (C.shape[1], -1)))
        errors = E.diagonal(0, 1, 2).real
        in_H = (E * (weights / errors)[:, None] @ U).to(torch.cfloat).flatten(1)
        in_phi = (in_H[:, None].conj() @ reflected)[:, 0].conj()
        return -(weights * errors.log()).sum(1, True), in_phi

    (value, gradient), inertia = slope(phi), torch.ones(len(C), 1)
    for _ in range(layers):
        trial = gradient + (inertia * gradient.detach().abs().mean(1, True) + 1e-12) * phi
        trial = trial * (power(trial) + _TINY).rsqrt()
        found, next_gradient = slope(trial)
        gains = found > value
        phi, gradient = trial.where(gains, phi), next_gradient.where(gains, gradient)
        value, inertia = found.maximum(value), inertia * torch.where(gains, 0.5, 4.0)
    return phi


def true_rate(estimate: Tensor, C: Tensor, phi: Tensor, weights: Tensor) -> Tensor:
    """Return the weighted rate (n) of C `in_uplink`, under the filters for the estimate."""
    U, _ = filters(under(estimate, phi[:, None])[:, :, 0])
    heard = power(U @ under(C, phi[:, None])[:, :, 0].to(torch.cdouble).mH)
    disturbance = (heard * (1 - torch.eye(C.shape[1]))).sum(2) + power(U).sum(2) + _TINY
    return (weights * torch.log2(1 + heard.diagonal(0, 1, 2) / disturbance)).sum(1)
