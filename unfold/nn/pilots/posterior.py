"""What the pilots tell of each user's channel, under a prior."""

import torch
from torch import Tensor

from unfold.nn.pilots.prior import Prior, Sounding
from unfold.system import samples
from unfold.system.physics.links import power

_JITTER = 1e-9  # of a prior covariance; keeps the rounding of its posterior from going below 0
_LEAST_LOG_WEIGHT = -25.0  # smaller weights would lead to denormal numbers, which are slow


def _inverse_root(covariance: Tensor) -> tuple[Tensor, Tensor]:
    """Return W with W^H W = covariance⁻¹, and ln det covariance."""
    root = torch.linalg.cholesky(covariance)
    unit = torch.eye(root.shape[-1], dtype=root.dtype)
    inverse = torch.linalg.solve_triangular(root, unit, upper=False)
    return inverse, 2 * root.diagonal(0, -2, -1).real.log().sum(-1).float()


def points(K: int, count: int, size: int) -> tuple[Tensor, Tensor]:
    """Return `samples.points` in single precision."""
    uniform, normal = samples.points(K, count, size)
    return torch.tensor(uniform).float().contiguous(), torch.tensor(normal).to(
        torch.cfloat
    ).contiguous()


class Likelihood:
    """How Y = A x + CN(0, variance) is distributed under each component of a prior.

    Each level whitens Y by the covariance of A e and the noise. The Woodbury identity then leaves
    one r×r system per component. Tensors have the sounding's axis g first, and then the levels.
    """

    def __init__(self, prior: Prior, sounding: Sounding, variance: float) -> None:
        self.prior, self.sounding, (_, _, J, columns) = prior, sounding, prior.factors.shape
        covariance = prior.covariance(sounding, sounding)
        floor = variance + _JITTER**1.5 * covariance.detach().diagonal(0, 2, 3).real
        self.whiten, log_det = _inverse_root(covariance + floor.diag_embed())
        self.F = self.whiten.to(torch.cfloat) @ prior.seen(sounding)
        F = self.F.unflatten(3, (J, columns)).movedim(2, 3).to(torch.cdouble)
        gram = F.mH @ F
        spread, inner_det = _inverse_root(gram[..., 1:, 1:] + torch.eye(columns - 1))
        self.spread, self.offsets = (
            spread.to(torch.cfloat),
            (spread @ gram[..., 1:, :1]).to(torch.cfloat),
        )
        # One product with these rows matches Y to each component's mean, and gives its scores.
        self.probes = (
            torch.cat([F[..., :1].mH, spread @ F[..., 1:].mH], 3).flatten(2, 3).to(torch.cfloat)
        )
        misfit = gram[..., 0, 0].real.float() + inner_det + log_det[..., None]
        self.log_weights = prior.weights.log() - misfit

    def rest_under(self, other: Sounding) -> tuple[Tensor, Tensor]:
        """Return the gain from a whitened A e to A_other e, and a root of what is left of it."""
        cross, own = (self.prior.covariance(other, x) for x in (self.sounding, other))
        gain = torch.einsum("glno,glpo->glnp", cross, self.whiten.conj()).contiguous()
        left = own - gain @ gain.conj_physical().mT
        left.diagonal(0, 2, 3).add_(_JITTER * own.diagonal(0, 2, 3))
        return gain.to(torch.cfloat), torch.linalg.cholesky(left).to(torch.cfloat)


class Posterior:
    """The distribution of each user's x, given Y (n, K, T, N). It is differentiable.

    It is a mixture again, in whose components z = spread^H (scores + CN(0, I)). The last axis of a
    tensor has the U users that share a sounding.
    """

    def __init__(self, model: Likelihood, Y: Tensor) -> None:
        self.model, self.users, (g, L, J) = model, Y.shape[:2], model.log_weights.shape
        columns = Y.reshape(g, 1, -1, model.whiten.shape[-1]).mT
        self.y = (model.whiten @ columns.to(torch.cdouble)).to(torch.cfloat)
        matches = (model.probes @ self.y).unflatten(2, (J, -1))
        self.scores = matches[..., 1:, :] - model.offsets
        fit = power(self.scores).sum(3) + 2 * matches[..., 0, :].real - power(self.y).sum(2, True)
        fit = (fit + model.log_weights[..., None]).flatten(1, 2)
        fit = (fit - fit.detach().amax(1, True)).clamp(min=_LEAST_LOG_WEIGHT)
        self.weights = fit.softmax(1).unflatten(1, (L, J))

    def mean(self) -> Tensor:
        """Return the mean of x, shape (n, K, N + M E)."""
        model, prior, weights = self.model, self.model.prior, self.weights[:, :, :, None]
        z = model.spread.mH @ self.scores
        shares = torch.cat([weights.to(torch.cfloat), weights * z], 3).flatten(2, 3)
        rest = model.whiten.mH.to(torch.cfloat) @ (
            self.weights.sum(2, True) * self.y - model.F @ shares
        )
        coordinates = shares.flatten(1, 2).mT @ prior.factors.flatten(1).T
        x = coordinates @ prior.basis.T + prior.lift(model.sounding, rest).mT
        return x.reshape(*self.users, -1)

    def _by_user(self, x: Tensor) -> Tensor:
        """Turn (g, ..., U) into (n, K, ...)."""
        return x.movedim(-1, 1).flatten(0, 1).unflatten(0, self.users)

    def _factors(self, at: Sounding, gain: Tensor, picks: Tensor) -> Tensor:
        """Return the map (n, picks, 1 + r, N) from [1, z] to the channel, in the picked components.

        The pilots leave only a few components likely, so each of those is computed, and once.
        """
        model, (_, L, J, columns), n = self.model, self.model.prior.factors.shape, len(picks)
        is_used, rows = torch.zeros(n, L * J).scatter_(1, picks, 1), torch.arange(n)[:, None]
        places = is_used.cumsum(1).long() - 1
        used = torch.zeros_like(places).scatter_reduce_(
            1, places.clamp(min=0), torch.arange(L * J) * is_used.long(), "amax"
        )[:, : int(places.max()) + 1]
        factors = model.prior.factors.flatten(1, 2).movedim(0, 2).contiguous()[used]
        F = (factors.flatten(1, 2) @ at(model.prior.basis).mT).unflatten(1, (-1, columns))
        heard = model.F.mT.contiguous().unflatten(2, (J, columns)).expand(n, -1, -1, -1, -1)
        F -= heard[rows, used // J, used % J] @ gain[rows, used // J].mT
        picked = (rows * F.shape[1] + places.gather(1, picks)).flatten()
        return F.flatten(0, 1).index_select(0, picked).unflatten(0, (n, -1))

    def draw(self, phi: Tensor, count: int) -> Tensor:
        """Return samples (n, K, count, N) of the users' channels at the phases (n, M).

        Those are one more pattern, so the channel is jointly Gaussian with Y in each component.
        """
        model, (n, K), (_, _, J, columns) = self.model, self.users, self.model.prior.factors.shape
        at, r = model.sounding._replace(patterns=phi[:, None]), columns - 1
        uniform, normal = points(K, count, r + at.antennas)
        ends = self._by_user(self.weights).flatten(2).cumsum(2)
        picks = torch.searchsorted(ends, uniform * ends[..., -1:])
        rows, users = torch.arange(n)[:, None, None], torch.arange(K)[:, None]
        level, j = picks // J, picks % J

        scores = self._by_user(self.scores)[rows, users, level, j] + normal[..., :r]
        spread = model.spread.conj().expand(n, -1, -1, -1, -1)[rows, level, j]
        z = sum((spread[..., i, :] * scores[..., i, None] for i in range(r)), scores.new_zeros(()))
        gain, root = model.rest_under(at)
        F = self._factors(at, gain, picks.flatten(1)).unflatten(1, (K, count))
        centres = torch.einsum("glno,gklo->gkln", gain, self._by_user(self.y))[rows, users, level]
        errors = torch.einsum("glnm,ksm->glksn", root, normal[..., r:])
        channels = F[..., 0, :] + centres + errors[rows, level, users, torch.arange(count)]
        for i in range(r):
            channels += F[..., 1 + i, :] * z[..., i, None]
        return channels
