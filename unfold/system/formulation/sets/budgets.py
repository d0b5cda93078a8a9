"""Sets whose entries share a budget."""

import math
from collections.abc import Callable

import torch
from torch import Tensor
from torch.nn.functional import logsigmoid

from unfold.system.formulation.sets.base import Limit, Limits, Parametrised, Shape, real_parts
from unfold.system.formulation.sets.blocks import (
    LEAST_SHARE,
    Block,
    Budgets,
    Columns,
    Directions,
    logit,
)
from unfold.system.physics.links import power

_LEAST = 1e-150  # stands for a power of 0, whose root has no gradient


class Ball(Parametrised):
    """Complex arrays with a squared norm of at most `power`. Put each beam in a column.

    Each column has a direction and a power of its own, so it can fade out, and the whole can lie
    orders of magnitude below the budget.
    """

    rule = "power is finite and 0 or more"

    def __init__(self, shape: Shape, power: Limit) -> None:
        super().__init__(shape)
        self.power = self._limit("power", power, ())
        self.length = self.shape[-2] if len(self.shape) > 1 else self.size
        self.beams = self.size // self.length
        self.surplus = max(self.beams - self.length, 0)

    def project(self, x: Tensor) -> Tensor:
        used = power(x).sum()
        is_over = used > self.power
        return x * torch.where(is_over, self.power.sqrt() * used.where(is_over, 1).rsqrt(), 1)

    def _beams(self, x: Tensor) -> Tensor:
        """Return the beams of members as (n, beams, length)."""
        return (x.mT if len(self.shape) > 1 else x).reshape(len(x), self.beams, -1)

    def _members(self, beams: Tensor) -> Tensor:
        if len(self.shape) < 2:
            return beams.reshape(-1, *self.shape)
        return beams.reshape(-1, *self.shape[:-2], self.shape[-1], self.length).mT

    def blocks(self) -> list[Block]:
        columns = [Columns(self.beams)] if self.beams > 1 else []
        return [Directions(self.beams, 2 * self.length, 0.5), *columns, Budgets(1)]

    def admits(self, limits: Limits) -> Tensor:
        return limits[0].isfinite() & (limits[0] >= 0)

    def decode(self, z: Tensor, limits: Limits) -> Tensor:
        directions = z[:, : 2 * self.size].reshape(len(z), self.beams, -1)
        ln_shares = logsigmoid(z[:, -1:])
        if self.beams > 1:
            ln_shares = ln_shares + z[:, 2 * self.size : -1].log_softmax(1)
        amplitudes = (ln_shares.clamp_min(math.log(LEAST_SHARE)) / 2).exp()
        gains = amplitudes * limits[0].sqrt()[:, None] * directions.square().sum(-1).rsqrt()
        return self._members(self.from_parts((directions * gains[..., None]).flatten(1)))

    def encode(self, x: Tensor, limits: Limits) -> Tensor:
        beams = self._beams(x)
        powers = beams.abs().square().sum(-1)
        directions = beams / powers[..., None].clamp_min(_LEAST).sqrt()
        directions = directions.where(powers[..., None] > 0, self.length**-0.5)
        total = powers.sum(1, keepdim=True)
        shares = (powers / total.clamp_min(_LEAST)).clamp_min(LEAST_SHARE).log()
        columns = [shares] if self.beams > 1 else []
        used = logit(total / limits[0][:, None].clamp_min(_LEAST))
        return torch.cat([real_parts(directions), *columns, used], 1)

    def powers(self, limits: Limits) -> Tensor:
        count = sum(block.groups * block.size for block in self.blocks())
        return torch.arange(count, device=limits[0].device) == count - 1

    def turned(
        self, z: Tensor, off: Tensor, x: Tensor, slopes: Callable[[Tensor], Tensor]
    ) -> Tensor:
        """Near w = 0 the gain is wᴴ Q w, so that is the top eigenvector of Q.

        The gradients at tiny multiples of the unit vectors are the columns of Q.
        """
        N, first, W = self.length, 2 * self.size, self._beams(x)[:, None]
        flags = off[:, first : first + self.beams, None]
        tiny = 1e-10 * W.norm(dim=(2, 3), keepdim=True) * torch.eye(N).to(W)[:, None]
        found = slopes(self._members(torch.where(flags[:, None], tiny, W)))
        Q = self._beams(found).unflatten(0, (-1, N)).permute(0, 2, 3, 1)
        best = torch.view_as_real(torch.linalg.eigh(Q + Q.mH)[1][..., -1]).flatten(2)
        directions = torch.where(flags, best, z[:, :first].view_as(best))
        return torch.cat([directions.flatten(1), z[:, first:]], 1)

    def bounds(self, limits: Limits) -> tuple[Tensor, Tensor]:
        far = limits[0].new_full((len(limits[0]), 2 * self.size), torch.inf)
        return -far, far

    def spare(self, x: Tensor, limits: Limits) -> Tensor:
        used = power(x).reshape(len(x), -1).sum(1, keepdim=True)
        return 1 - used / (limits[0][:, None] + 1e-300)

    def excess(self, x: Tensor, limits: Limits) -> Tensor:
        return (-self.spare(x, limits)).relu()
