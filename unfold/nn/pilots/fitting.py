"""Fitting a prior to samples x (n, N + M E) of a user's channel."""

from typing import NamedTuple

import torch
from torch import Tensor

from unfold.nn.pilots.clusters import FLOOR, Clusters, sums
from unfold.nn.pilots.prior import Prior
from unfold.system.physics.links import power

_LEVELS, _BASIS = 16, 192
_NEGLIGIBLE = 0.003  # the share of the factors' power that a smaller basis may lose
_SUBSET, _CHUNK = 8192, 2048  # samples; a subspace or a covariance needs only the first


class Form(NamedTuple):
    """A prior's size: its `components`, a power of 2, the `factors` of each, and `common` ones."""

    components: int
    factors: int
    common: int


def _leading(x: Tensor, rank: int) -> tuple[Tensor, Tensor]:
    """Return the variances (rank) and directions (D, rank) in which the rows of x vary most."""
    _, values, vectors = torch.svd_lowrank(x, min(rank, *x.shape), niter=2)
    return values**2 / len(x), vectors.conj()


def _second_moments(x: Tensor) -> Tensor:
    """Return the mean (M, E, E) of x_m x_m^H, for x (n, M, E)."""
    total = torch.zeros(1, dtype=torch.cdouble)
    for rows in x.split(_CHUNK):
        total = total + torch.einsum("nmi,nmj->mij", rows, rows.conj())
    return total / len(x)


def _in_levels(logs: Tensor, members: Tensor, count: int) -> Tensor:
    """Return the members in `count` rows of alike `logs` (C, 2), by halving the wider axis."""
    if count == 1:
        return members[None]
    ordered = members[logs[members, logs[members].std(0).argmax()].argsort()]
    return torch.cat([_in_levels(logs, half, count // 2) for half in ordered.chunk(2)])


class Fitter:
    """Fits priors of any form to the samples x, and sets their spread on the `held_out` ones."""

    def __init__(self, x: Tensor, held_out: Tensor, N: int, M: int) -> None:
        self.N, self.M, self.part = N, M, (torch.arange(x.shape[1]) >= N).long()
        powers = sums(self.part, power(x[:_SUBSET]).mean(0), 2) / self.part.bincount()
        self.powers = powers.clamp(min=1e-8 * float(powers.max()))  # a link may be absent
        self.units = self.powers.sqrt()[self.part]
        self.x, self.held_out = x[:_SUBSET] / self.units, held_out / self.units
        self.basis = torch.block_diag(torch.eye(N), _leading(self.x[:, N:], _BASIS)[1])
        self.coordinates = x @ (self.basis.conj() / self.units[:, None])

    def _rest(self, x: Tensor, clusters: Clusters) -> tuple[Tensor, Tensor, Tensor]:
        """Return the samples' components, what these leave, and its power on each part (n, 2)."""
        owner, z = clusters.assign(x @ self.basis.conj())
        rest = x - torch.einsum("nqr,nr->nq", clusters.F[owner], z) @ self.basis.T
        powers = sums(self.part, power(rest).T, 2).T / self.part.bincount()
        return owner, rest, powers + FLOOR

    def _shapes(self, rest: Tensor, rank: int) -> tuple[Tensor, Tensor, Tensor]:
        """Return a prior's `direct`, `blocks` and `common` for samples of e at level 1."""
        N, common = self.N, rest.new_zeros(rest.shape[1] - self.N, 0)
        if rank:
            variances, directions = _leading(rest[:, N:], rank)
            common = directions * (variances - variances[-1]).sqrt()
        shared = common.unflatten(0, (self.M, -1))
        blocks = _second_moments(rest[:, N:].unflatten(1, (self.M, -1))) - shared @ shared.mH
        variances, axes = torch.linalg.eigh(blocks)
        return (
            _second_moments(rest[:, None, :N])[0] + FLOOR * torch.eye(N),
            axes * variances.clamp(min=FLOOR)[:, None] @ axes.mH,
            torch.nn.functional.pad(common, (0, 0, N, 0)).to(torch.cdouble),
        )

    def __call__(self, form: Form) -> Prior:
        N, C, L = self.N, form.components, min(_LEVELS, form.components)
        clusters = Clusters(self.coordinates, self.part[: self.basis.shape[1]], C, form.factors)
        order = _in_levels(clusters.noise.log(), torch.arange(C), L)
        level = order.flatten().argsort() // (C // L)
        owner, rest, powers = self._rest(self.x, clusters)
        levels = sums(level[owner], powers, L) + 0.1 * powers.mean(0)
        levels /= torch.bincount(level[owner], minlength=L)[:, None] + 0.1
        shapes = self._shapes(rest / levels[level[owner]].sqrt()[:, self.part], form.common)
        # The fit has absorbed some of its own samples' rest, but none of the others'.
        owner, _, powers = self._rest(self.held_out, clusters)
        levels *= powers.mean(0) / levels[level[owner]].mean(0) * self.powers

        factors, counts = clusters.with_means(), torch.bincount(clusters.owner, minlength=C) + 0.1
        reflected = factors[:, N:].transpose(0, 1).flatten(1).to(torch.cdouble)
        energies, axes = torch.linalg.eigh(reflected @ reflected.mH)
        used = axes[:, energies.cumsum(0) > _NEGLIGIBLE * energies.sum()]
        used = torch.block_diag(torch.eye(N), used.to(torch.cfloat))
        factors = (used.mH @ factors)[order].permute(2, 0, 1, 3).contiguous()
        basis = self.basis @ used * self.units[:, None]
        return Prior((counts / counts.sum())[order], basis, factors, levels.double(), *shapes)


def gaussian(x: Tensor, N: int, M: int) -> Prior:
    """Return the one Gaussian with the mean and the full covariance of the samples."""
    mean, E = x.mean(0), (x.shape[1] - N) // M
    centred = (x - mean).to(torch.cdouble)
    variances, axes = torch.linalg.eigh(centred.T @ centred.conj() / len(x))
    return Prior(
        weights=torch.ones(1, 1),
        basis=mean[:, None],
        factors=torch.ones(1, 1, 1, 1, dtype=torch.cfloat),
        levels=torch.ones(1, 2, dtype=torch.double),
        direct=1e-9 * power(x[:, :N]).mean().clamp(min=1e-36) * torch.eye(N, dtype=torch.cdouble),
        blocks=torch.zeros(M, E, E, dtype=torch.cdouble),
        common=(axes * variances.clamp(min=0).sqrt())[:, -len(x) :],
    )
