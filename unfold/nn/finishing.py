"""The repaired float64 designs, with the gradient of the layers that led to them."""

import torch
from torch import Tensor
from torch.nn.functional import pad

from unfold.nn.curvature.layer import Trial
from unfold.nn.curvature.state import take
from unfold.nn.host import dimensions_of, filled
from unfold.solvers.finish import blank_workspace
from unfold.solvers.repair import meet_floors
from unfold.system import sinr
from unfold.system.check import TOLERANCE
from unfold.system.physics import streams as physics
from unfold.system.physics.channels import Channels, Design
from unfold.system.physics.floors import Iterate
from unfold.system.physics.limits import TINY
from unfold.system.physics.links import Links, apply, inverse, normalised, power
from unfold.system.physics.streams import Point
from unfold.system.solution import Solution

_ON_FLOOR, _AT_BUDGET, _LOWERED = 1e-4, -1e-2, 1e-7  # ln of ratios


def _gradient_of(tensor: Tensor) -> Tensor:
    """Return zeros that have the tensor's gradient."""
    return tensor - tensor.detach()


def _on_floors(links: Links, point: Point, lowered: Tensor) -> Tensor:
    """Return zeros (K+1) whose gradient in x keeps the streams that are on a floor there.

    It is that of one Newton step on their shortfalls. A stream adjusts its own power. If that is at
    its budget and the repair has `lowered` the users for it, it adjusts theirs. The probing power
    follows the target with the largest shortfall.
    """
    streams = physics.receive(links, point)
    shortfalls, K = physics.shortfalls(links, streams), links.weights.shape[1]
    users = torch.arange(K, device=lowered.device).expand(len(lowered), -1)
    driven = torch.cat([users, K + shortfalls[:, K:].argmax(1, keepdim=True)], 1)
    shortfalls = shortfalls.gather(1, driven)
    with torch.no_grad():
        held = shortfalls.abs() < _ON_FLOOR
        spent = held & lowered[:, None] & (point.x > _AT_BUDGET)
        identity = torch.eye(held.shape[1], device=held.device, dtype=torch.float64)
        free_users = pad(~held[:, :-1], (0, 1)).double()
        moves = torch.where(spent[:, None], free_users[..., None], identity) * held[:, None]
        slopes = physics.power_slopes(links, streams) / (1 - streams.errors)[..., None]
        slopes = slopes.take_along_dim(driven[..., None], 1)
        system = torch.where(held[..., None], slopes @ moves, identity)
        step = (moves @ inverse(system)).nan_to_num(0.0, 0.0, 0.0)
    return apply(step, _gradient_of(shortfalls) * held)


def with_gradient(channels: Channels, links: Links, point: Point, solution: Solution) -> Design:
    """Return the solution that `point` was repaired to, as tensors that pass gradients to it."""
    phi, W, q, *statistics = (
        torch.tensor(getattr(solution, name), device=point.x.device) for name in Design._fields
    )
    budgets = torch.cat([channels.user_budgets, channels.P_BS[:, None]], 1)
    sent = torch.cat([q, power(W).sum((1, 2))[:, None]], 1)
    x = (sent / (budgets.detach() + TINY) + TINY).log()
    lowered = (x < point.x - _LOWERED)[:, :-1].any(1)
    turn = _gradient_of(point.phi) * (links.phase_bits == 0)[:, None]
    v = normalised(W[..., 0]) + _gradient_of(point.v)
    moving = Point(phi + turn, x + _gradient_of(point.x), v)
    growth = _gradient_of(point.x + (budgets + TINY).log()) + _on_floors(links, moving, lowered)
    beam = W[..., 0] * (growth[:, -1:] / 2).exp() + sent[:, -1:].sqrt() * _gradient_of(point.v)
    beams = pad(beam[..., None], (0, W.shape[-1] - 1))
    return Design(moving.phi, beams, q * growth[:, :-1].exp(), *statistics)


def _repair(links: Links, point: Point) -> tuple[Tensor, Tensor, Tensor]:
    """Return the x (K+1) and the beam (Nt) of `meet_floors`, and whether it met them all."""
    instance, candidate, _ = workspace = blank_workspace(dimensions_of(links))
    (phi, powers, given), met = point.arrays(), []
    beams = given.copy()
    for row in filled(instance, links, range(len(phi))):
        candidate.phi[:], candidate.x[:], candidate.W[0] = phi[row], powers[row], given[row]
        sinr.effective_channels(instance, candidate)
        meet_floors(*workspace)
        sinr.compute_sinrs(candidate)
        powers[row], beams[row] = candidate.x, candidate.W[0]
        met.append(bool((candidate.sinr >= instance.floors * (1 - TOLERANCE)).all()))
    x, v, feasible = (torch.tensor(y, device=point.x.device) for y in (powers, beams, met))
    return (x + TINY).log(), v, feasible


def repaired_rate(links: Links, now: Iterate | Trial) -> tuple[Tensor, Tensor]:
    """Return the rate in nats that is left after the repair, and whether that succeeds.

    The repair runs only where a user misses its floor or a budget does not suffice. Where it
    fails, the rate is the one before it. Few-bit phases count as continuous.
    """
    K, feasible = links.weights.shape[1], torch.ones_like(now.rate, dtype=torch.bool)
    misses = (now.unmet > 0) | (now.shortfalls[:, :K] > 0).any(1)
    rows = (misses & now.rate.isfinite()).nonzero()[:, 0]
    if not len(rows):
        return now.rate, feasible
    links, point = take(links, rows), take(now.point, rows)
    x, v, feasible[rows] = _repair(links, point)
    moved = Point(point.phi, x + _gradient_of(point.x), v + _gradient_of(point.v))
    if torch.is_grad_enabled():
        lowered = (x < point.x - _LOWERED)[:, :-1].any(1)
        moved = moved._replace(x=moved.x + _on_floors(links, moved, lowered))
    rates = physics.weighted_rate(links, physics.receive(links, moved))
    return torch.where(feasible, now.rate.index_put((rows,), rates), now.rate), feasible
