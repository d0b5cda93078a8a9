"""What the SINR floors ask of a design: the least probing power, and the floors' multipliers."""

from typing import NamedTuple

import torch
from torch import Tensor

from unfold.system.physics import streams as physics
from unfold.system.physics.limits import LEAST_RESPONSE, LOWEST_POWER, TINY
from unfold.system.physics.links import Links, apply
from unfold.system.physics.streams import Point, Streams

# The final repair is assumed to lower ln(rate) by these multiples of `unmet` and the shortfalls.
_UNMET_COST, _SHORTFALL_COST = 0.8, 0.15


class Iterate(NamedTuple):
    """A design with its receivers.

    `rate` is the weighted sum rate in nats, `shortfalls` (S) are ln(floor / SINR), and
    `power_slopes` (S, K+1) are ∂ ln ω_j / ∂ x_i. `needs` (K+1) estimates the x, the ln of each
    power over its budget, at which the floors would just hold.
    """

    point: Point
    streams: Streams
    rate: Tensor
    shortfalls: Tensor
    power_slopes: Tensor
    needs: Tensor

    @property
    def unmet(self) -> Tensor:
        """Σ max(needs, 0): how far the powers that the floors need exceed their budgets, in ln."""
        return self.needs.relu().sum(-1)

    @property
    def merit(self) -> Tensor:
        """The rate in nats that is expected after the final repair."""
        return self.rate * (-repair_cost(self.unmet, self.shortfalls)).exp()


def repair_cost(unmet: Tensor, shortfalls: Tensor) -> Tensor:
    """Return the ln of the factor by which repairing missed floors is assumed to cut the rate."""
    return _UNMET_COST * unmet + _SHORTFALL_COST * shortfalls.relu().sum(-1)


def probing_rises(streams: Streams, shortfalls: Tensor, power_slopes: Tensor) -> Tensor:
    """Return Newton's step in ln p that puts each echo on its floor, shape (R)."""
    K = power_slopes.shape[-1] - 1
    responses = power_slopes[:, K:, K] / (1 - streams.errors[:, K:])  # ∂ ln SINR / ∂ ln p
    return shortfalls[:, K:] / responses.clamp_min(LEAST_RESPONSE)


def assess(links: Links, point: Point) -> Iterate:
    """Return a design with its MMSE receivers, its rate and what its floors need."""
    streams, K = physics.receive(links, point), links.weights.shape[-1]
    shortfalls, slopes = physics.shortfalls(links, streams), physics.power_slopes(links, streams)
    rise = probing_rises(streams, shortfalls, slopes).amax(-1, keepdim=True)
    needs = point.x + torch.cat([shortfalls[:, :K], rise], 1)
    return Iterate(point, streams, physics.weighted_rate(links, streams), shortfalls, slopes, needs)


def on_radar_floor(links: Links, point: Point) -> Iterate:
    """Return the design at the least probing power, within its budget, that the targets need."""
    least = assess(links, point).needs[:, -1:].clamp(LOWEST_POWER, 0)
    return assess(links, point._replace(x=torch.cat([point.x[:, :-1], least], 1)))


def _senders(slopes: Tensor) -> Tensor:
    """Return the power that drives each stream (S)."""
    return torch.arange(slopes.shape[-2], device=slopes.device).clamp_max(slopes.shape[-1] - 1)


def gains_and_harms(slopes: Tensor, c: Tensor) -> tuple[Tensor, Tensor]:
    """Return what each stream gains from its own power (S), and what each power costs (K+1).

    With the `power_slopes` (S, K+1), the gain is ∂ ln ω_j / ∂x, and the harm −Σ c_j ∂ ln ω_j / ∂x
    over the other streams. The probing power's own streams are the echoes.
    """
    senders = _senders(slopes)
    own = senders[:, None] == torch.arange(slopes.shape[-1], device=c.device)
    return (slopes * own).sum(-1).clamp_min(1e-12), -apply((slopes * ~own).mT, c)


def stationary_weights(
    slopes: Tensor, weights: Tensor, binding: Tensor, prices: Tensor, c: Tensor
) -> Tensor:
    """Return the streams' `weights` (S) plus their floors' multipliers, from an estimate c of that.

    A binding floor keeps a power above what is best for the rate. Its multiplier follows from
    stationarity in that power, c_j ∂ ln ω_j / ∂x = harm + price, where the `prices` (K+1) are the
    budgets' multipliers. `binding` (S) is the share of it that counts.
    """
    for _ in range(2):  # each multiplier adds to the others' harm
        gains, harms = gains_and_harms(slopes, c)
        c = weights + binding * ((harms + prices)[..., _senders(slopes)] / gains - weights).relu()
    return c


def lagrangian_weights(links: Links, now: Iterate, prices: Tensor) -> Tensor:
    """Return the `stationary_weights` (S) of a design.

    Above its floor a multiplier fades as (floor / SINR)². The targets share the one equation of
    the probing power.
    """
    K, weights = links.weights.shape[-1], physics.stream_weights(links)
    binding = (2 * now.shortfalls.clamp_max(0)).exp() * (links.floors > 0)
    users, targets = binding[:, :K], binding[:, K:]
    binding = torch.cat([users, targets / (targets.sum(-1, keepdim=True) + TINY)], 1)
    return stationary_weights(now.power_slopes, weights, binding, prices, weights)
