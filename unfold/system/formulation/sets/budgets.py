"""Sets whose entries share a budget."""

import math
from collections.abc import Callable

import torch
from torch import Tensor
from torch.nn.functional import logsigmoid

from unfold.errors import require
from unfold.system.formulation.sets.base import Limit, Limits, Parametrised, Shape, real_parts
from unfold.system.formulation.sets.blocks import (
    LEAST_SHARE,
    Block,
    Budgets,
    Columns,
    Directions,
    logit,
)
from unfold.system.formulation.sets.entries import AT_END
from unfold.system.physics.links import power
from unfold.system.physics.precoders import water_filling

_LEAST = 1e-150  # stands for a power of 0, whose root has no gradient
_FADED = 0.1  # of the strongest beam's amplitude
_TIED = 1e-9  # eigenvalues this near each other, relative to the largest, count as equal


def _amplitudes(ln_shares: Tensor) -> Tensor:
    return (ln_shares.clamp_min(math.log(LEAST_SHARE)) / 2).exp()


def _within(x: Tensor, total: Tensor) -> Tensor:
    """Return the nearest numbers from 0 whose sum along the last axis is at most `total`."""
    return torch.where((x.relu().sum(-1) > total)[..., None], water_filling(-x, total), x.relu())


class Ball(Parametrised):
    """Complex arrays with a squared norm of at most `power`. Put each beam in a column.

    Each column has a direction and a power of its own, so it can fade out, and the whole can lie
    orders of magnitude below the budget. With `per_row`, each row of a matrix or each entry of a
    vector has a budget of its own, as antennas do. The coordinates then keep only their sum, and
    the rows are constraints: scaling each row would bend the beams' nulls, and stall at a high SNR.
    """

    rule = "power is finite and 0 or more"

    def __init__(self, shape: Shape, power: Limit, per_row: bool = False) -> None:
        super().__init__(shape)
        rows = self.shape[:-1] or self.shape
        self.power, self.per_row = self._limit("power", power, rows if per_row else ()), per_row
        self.length = self.shape[-2] if len(self.shape) > 1 else self.size
        self.beams, self.budgets = self.size // self.length, math.prod(rows) if per_row else 1
        self.surplus = max(self.beams - self.length, 0)
        self.constraints = self.budgets if per_row else 0

    def project(self, x: Tensor) -> Tensor:
        spent, limit = self._spent(x[None]), self.power.flatten()
        gains = limit.sqrt() * spent.where(spent > limit, 1).rsqrt()
        return self._times(x[None], gains.where(spent > limit, 1))[0]

    def _beams(self, x: Tensor) -> Tensor:
        """Return the beams of members as (n, beams, length)."""
        return (x.mT if len(self.shape) > 1 else x).reshape(len(x), self.beams, -1)

    def _times(self, x: Tensor, gains: Tensor) -> Tensor:
        """Return members with a factor (n, budgets) on what each budget covers."""
        return (x.reshape(len(x), self.budgets, -1) * gains[..., None]).reshape(x.shape)

    def _spent(self, x: Tensor) -> Tensor:
        return power(x).reshape(len(x), self.budgets, -1).sum(2)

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
        whole = real_parts(limits[0]).sum(1, keepdim=True)
        gains = _amplitudes(ln_shares) * whole.sqrt() * directions.square().sum(-1).rsqrt()
        x = self._members(self.from_parts((directions * gains[..., None]).flatten(1)))
        return self._times(x, real_parts(limits[0]) > 0) if self.per_row else x

    def encode(self, x: Tensor, limits: Limits) -> Tensor:
        beams = self._beams(x)
        powers = beams.abs().square().sum(-1)
        directions = beams / powers[..., None].clamp_min(_LEAST).sqrt()
        directions = directions.where(powers[..., None] > 0, self.length**-0.5)
        total = powers.sum(1, keepdim=True)
        shares = (powers / total.clamp_min(_LEAST)).clamp_min(LEAST_SHARE).log()
        columns = [shares] if self.beams > 1 else []
        used = logit(total / real_parts(limits[0]).sum(1, keepdim=True).clamp_min(_LEAST))
        return torch.cat([real_parts(directions), *columns, used], 1)

    def constrained(self, x: Tensor, limits: Limits) -> tuple[Tensor, Tensor]:
        return self._spent(x), real_parts(limits[0])

    def at_ends(self, x: Tensor, limits: Limits) -> Tensor:
        return self.projected(x, limits) if self.per_row else x

    def drops_beams(self, x: Tensor) -> Tensor:
        """The beams in use are the sum of the matrices' ranks.

        The shape does not tell whether the matrices compete for the antennas, as those of users do,
        or not, as those of subcarriers.
        """
        sizes = torch.linalg.svdvals(x.nan_to_num()).flatten(1)
        return (sizes > _FADED * sizes.amax(1, True)).sum(1) < self.length + self.surplus / 2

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
        return 1 - self._spent(x).sum(1, True) / (real_parts(limits[0]).sum(1, True) + 1e-300)

    def excess(self, x: Tensor, limits: Limits) -> Tensor:
        return (self._spent(x) / (real_parts(limits[0]) + 1e-300) - 1).relu()


class Simplex(Parametrised):
    """Real numbers from 0 that sum to `total` along the last axis, or to `at_most` that."""

    rule, is_complex, is_probed = "total is finite and 0 or more", False, True

    def __init__(self, shape: Shape, total: Limit = 1.0, at_most: bool = False) -> None:
        super().__init__(shape)
        self.total, self.at_most = self._limit("total", total, self.shape[:-1]), at_most
        self.rows = self.size // self.shape[-1]

    def project(self, x: Tensor) -> Tensor:
        return _within(x, self.total) if self.at_most else water_filling(-x, self.total)

    def blocks(self) -> list[Block]:
        columns: list[Block] = [Columns(self.shape[-1])] * self.rows
        return [*columns, Budgets(self.rows)] if self.at_most else columns

    def admits(self, limits: Limits) -> Tensor:
        return limits[0].isfinite() & (limits[0] >= 0)

    def decode(self, z: Tensor, limits: Limits) -> Tensor:
        ln_shares = z[:, : self.size].reshape(len(z), self.rows, -1).log_softmax(2)
        if self.at_most:
            ln_shares = ln_shares + logsigmoid(z[:, self.size :, None])
        return limits[0][..., None] * self.from_parts(_amplitudes(ln_shares) ** 2)

    def encode(self, x: Tensor, limits: Limits) -> Tensor:
        used = x.sum(-1)
        shares = (x / used[..., None].clamp_min(_LEAST)).clamp_min(LEAST_SHARE).log()
        parts = [shares, logit(used / limits[0].clamp_min(_LEAST))] if self.at_most else [shares]
        return torch.cat([real_parts(part) for part in parts], 1)

    def at_ends(self, x: Tensor, limits: Limits) -> Tensor:
        return x.where(x > AT_END * limits[0][..., None], 0)

    def excess(self, x: Tensor, limits: Limits) -> Tensor:
        over = (x.sum(-1) - limits[0]) / (limits[0] + 1e-300)
        return (over.relu() if self.at_most else over.abs()).where((x >= 0).all(-1), torch.inf)


class Covariance(Parametrised):
    """Hermitian positive semidefinite matrices with a trace of at most `power`.

    `size` is N for N×N, or (K, N, N) for K that share the budget. The coordinates are those of a
    factor V in V Vᴴ.
    """

    rule, is_probed = Ball.rule, True

    def __init__(self, size: Shape, power: Limit) -> None:
        super().__init__(size if isinstance(size, tuple | list) else (size, size))
        require(
            len(self.shape) > 1 and self.shape[-1] == self.shape[-2],
            f"Covariance has the shape {self.shape}; expected square matrices",
        )
        self.factor = Ball(self.shape, self._limit("power", power, ()))

    def project(self, x: Tensor) -> Tensor:
        """Project the eigenvalues. The derivative is our own, as PyTorch's fails where they tie."""
        X = (x + x.mH).to(self.dtype) / 2
        old, U = torch.linalg.eigh(X.detach())
        change = U.mH @ (X - X.detach()) @ U
        moved = old + change.diagonal(0, -2, -1).real
        new = _within(moved.flatten(), self.factor.power).view_as(old)
        gaps, rises = (y[..., None] - y[..., None, :] for y in (old, new.detach()))
        is_tied = gaps.abs() <= _TIED * old.abs().amax()
        slopes = torch.where(is_tied, new[..., None] > 0, rises / gaps.where(~is_tied, 1))
        others = 1 - torch.eye(self.shape[-1], device=x.device)
        return U @ (new.diag_embed() + slopes * others * change) @ U.mH

    def blocks(self) -> list[Block]:
        return self.factor.blocks()

    def admits(self, limits: Limits) -> Tensor:
        return self.factor.admits(limits)

    def decode(self, z: Tensor, limits: Limits) -> Tensor:
        V = self.factor.decode(z, limits)
        return V @ V.mH

    def encode(self, x: Tensor, limits: Limits) -> Tensor:
        values, U = torch.linalg.eigh(x.detach())
        return self.factor.encode(U * values.clamp_min(_LEAST).sqrt()[..., None, :], limits)
