"""Hard EM for a mixture of factor models, which gives a prior its components."""

import torch
from torch import Tensor

from unfold.system.physics.links import power

FLOOR = 1e-5  # the least variance, as a share of the mean power
_ROUNDS = 10
_FOR_SEEDS, _CHUNK = 8192, 256  # samples


def sums(owner: Tensor, values: Tensor, count: int) -> Tensor:
    """Return the sum of the values (n, ...) that each of `count` owners has."""
    return values.new_zeros(count, *values.shape[1:]).index_add_(0, owner, values)


def _outer(z: Tensor) -> Tensor:
    return z[:, :, None] * z[:, None].conj()


class Clusters:
    """C components x = F z + noise for the samples x (n, Q), with F (C, Q, r) and z ~ CN(0, I).

    Without means, a phase that is common to a user's links cannot split a component. `part` (Q) is
    0 on the direct link and 1 elsewhere, and a component has one variance of `noise` (C, 2) on each
    part. `owner` (n) is each sample's component, and `z` (n, r) its mean there.
    """

    def __init__(self, x: Tensor, part: Tensor, C: int, r: int) -> None:
        self.x, self.part, self.sizes = x, part, torch.bincount(part).float()
        self.energies = self._by_part(power(x))
        seeds = self._seeds(C) if r else torch.randperm(len(x))[:C]
        self.noise, self.counts = self.energies[seeds] / self.sizes + FLOOR, torch.ones(C)
        self.F = (
            0.1 * torch.randn(C, len(part), r, dtype=x.dtype) * self.noise[:, part, None].sqrt()
        )
        self.F[..., :1] = (x[seeds] * part)[..., None]
        for _ in range(_ROUNDS):
            self.owner, self.z = self.assign(x)
            self._update()
        self.owner, self.z = self.assign(x)

    def _by_part(self, powers: Tensor) -> Tensor:
        return sums(self.part, powers.T, 2).T

    def _seeds(self, count: int) -> Tensor:
        """Return samples whose directions cover those of all, as k-means++ picks them."""
        directions = torch.nn.functional.normalize(self.x[:_FOR_SEEDS] * self.part, dim=1)
        distances, seeds = torch.ones(len(directions)), []
        for _ in range(count):
            seeds.append(seed := torch.multinomial(distances.clamp(min=1e-6), 1))
            distances = distances.minimum(1 - power(directions @ directions[seed[0]].conj()))
        return torch.cat(seeds)

    def assign(self, x: Tensor) -> tuple[Tensor, Tensor]:
        """Return each sample's likeliest component (n), and the mean of its z there (n, r)."""
        (C, _, r), scaled = self.F.shape, self.F / self.noise[:, self.part, None]
        root = torch.linalg.cholesky(
            self.F.mH.to(torch.cdouble) @ scaled.to(torch.cdouble) + torch.eye(r)
        )
        inverse = torch.linalg.inv(root).to(torch.cfloat)
        self.z_covariance = inverse.mH @ inverse
        probes = (inverse @ scaled.mH).transpose(0, 1).flatten(0, 1).T
        log_det = self.noise.log() @ self.sizes + 2 * root.diagonal(0, 1, 2).real.log().sum(1)
        fixed, owners, means = self.counts.log() - log_det.float(), [], []
        for rows in x.split(_CHUNK):
            scores = (rows @ probes).unflatten(1, (r, C))
            fit = power(scores).sum(1) - self._by_part(power(rows)) @ (1 / self.noise).T
            owners.append(owner := (fit + fixed).argmax(1))
            means.append((inverse[owner].conj() * scores[range(len(rows)), :, owner, None]).sum(1))
        return torch.cat(owners), torch.cat(means)

    def _update(self) -> None:
        """Refit each component to its samples. Rescaling z to unit variance speeds up EM."""
        C, self.counts = len(self.F), torch.bincount(self.owner, minlength=len(self.F))
        groups, counts = self.owner.argsort().split(self.counts.tolist()), self.counts[:, None]
        cross = torch.stack([self.x[rows].T @ self.z[rows].conj() for rows in groups])
        divisor = counts.clamp(min=1)[..., None]
        second = sums(self.owner, _outer(self.z), C) / divisor + self.z_covariance
        root = torch.linalg.cholesky(
            second.to(torch.cdouble) + 1e-6 * second.diagonal(0, 1, 2).diag_embed()
        )
        self.F = cross / divisor @ torch.linalg.inv(root).mH.to(torch.cfloat)
        explained = counts * self._by_part(power(self.F).sum(2))
        left = (sums(self.owner, self.energies, C) - explained).clamp(min=0) / self.sizes
        # One more sample, of the usual noise, keeps a small component from collapsing.
        self.noise = (left + left.sum(0) / len(self.x)) / (counts + 1) + FLOOR

    def with_means(self) -> Tensor:
        """Return (C, Q, 1 + r): each component's mean, and the factors of its spread around that.

        Where the links have a random carrier phase, the means come out near 0.
        """
        C, counts = len(self.F), torch.bincount(self.owner, minlength=len(self.F))[:, None]
        mean = sums(self.owner, self.z, C) / (counts + 1)
        spread = sums(self.owner, _outer(self.z - mean[self.owner]), C)
        spread = spread / (counts[..., None] - 1).clamp(min=1) + self.z_covariance
        root = torch.linalg.cholesky(
            spread.to(torch.cdouble) + 1e-6 * spread.diagonal(0, 1, 2).diag_embed()
        )
        return self.F @ torch.cat([mean[..., None], root.to(torch.cfloat)], 2)
