"""The estimators that we ship: a learned prior, and the two classical baselines."""

import logging

import torch
from torch import Tensor, nn

from unfold.nn.pilots import cascades
from unfold.nn.pilots.fitting import Fitter, Form, gaussian
from unfold.nn.pilots.posterior import Likelihood, Posterior
from unfold.nn.pilots.prior import Prior, Sounding
from unfold.system.physics.links import power

log = logging.getLogger(__name__)
# Fading alone, correlated fading, and users that each come from a few directions.
_FORMS = (Form(16, 0, 0), Form(16, 2, 128), Form(128, 3, 0), Form(256, 3, 0))
_PER_COMPONENT = 32  # the fewest samples
_FEW_LEVELS, _THEIR_ERROR = 4, 1.05  # a large prior keeps more levels only if these err more
_WORTHWHILE = 0.99  # a prior that costs more must have this share of the error, or less
_TRIAL_PATTERNS, _TRIAL_SNR, _TRIAL_CHUNK = 6, 100.0, 32


class Bayesian(nn.Module):
    """An estimator that is a prior. It gives the whole posterior, and not only its mean."""

    def __init__(self) -> None:
        super().__init__()
        for name in Prior._fields:
            self.register_buffer(name, torch.zeros(0))

    @property
    def prior(self) -> Prior:
        return Prior._make(map(self.get_buffer, Prior._fields))

    def fit(self, x: Tensor, held_out: Tensor, hop: Tensor | None, N: int, M: int) -> None:
        """Learn from the users' channels x. The `held_out` ones have the known `hop`, if any."""
        for name, value in self.fitted(x.flatten(0, 1), held_out, hop, N, M)._asdict().items():
            self.register_buffer(name, value.resolve_conj().contiguous())

    def fitted(self, x: Tensor, held_out: Tensor, hop: Tensor | None, N: int, M: int) -> Prior:
        raise NotImplementedError


class Lmmse(Bayesian):
    """The linear estimator of the least error, from the samples' mean and full covariance."""

    def fitted(self, x: Tensor, held_out: Tensor, hop: Tensor | None, N: int, M: int) -> Prior:
        return gaussian(x, N, M)


class LearnedPrior(Bayesian):
    """A mixture of Gaussians, of the size and form that estimate held-out channels best."""

    def fitted(self, x: Tensor, held_out: Tensor, hop: Tensor | None, N: int, M: int) -> Prior:
        # Few or noisy pilots would hide structure that learned patterns can use.
        C = cascades.as_cascades(held_out, hop, N)
        patterns = torch.exp(2j * torch.pi * torch.rand(1, _TRIAL_PATTERNS, M).double())
        variance = M * float(power(C[:, :, 1:]).mean((2, 3)).median()) / _TRIAL_SNR
        Y = cascades.under(C, patterns)
        Y += variance**0.5 * torch.randn_like(Y)

        def error_of(prior: Prior) -> float:
            means = []
            for rows in torch.arange(len(Y)).split(_TRIAL_CHUNK):
                sounding = Sounding(patterns, None if hop is None else hop[rows], N)
                means.append(Posterior(Likelihood(prior, sounding, variance), Y[rows]).mean())
            estimate = cascades.as_cascades(torch.cat(means), hop, N)
            return float(cascades.estimation_error(estimate, C))

        fit, chosen = Fitter(x, held_out.flatten(0, 1), N, M), list[tuple[Prior, float]]()
        most = 2 ** (max(len(x) // _PER_COMPONENT, 1).bit_length() - 1)
        for form in dict.fromkeys(x._replace(components=min(x.components, most)) for x in _FORMS):
            error = error_of(prior := fit(form))
            log.info("%d components with %d own and %d common factors: error %.3f", *form, error)
            if not chosen or error < _WORTHWHILE * chosen[-1][1]:
                chosen.append((prior, error))
            elif form.components > _FORMS[0].components:
                break
        prior, error = chosen[-1]
        is_large, coarse = prior.weights.shape[1] > 1, prior.coarse(_FEW_LEVELS)
        return coarse if is_large and error_of(coarse) < _THEIR_ERROR * error else prior


class LeastSquares(nn.Module):
    """The cascades of the least norm that explain Y. The direct link is all but free of that norm.

    Elements that have the same phase in every pattern get equal shares of their group's channel.
    """

    def forward(self, Y: Tensor, patterns: Tensor, hop: Tensor | None) -> Tensor:
        (T, M), N = patterns.shape, Y.shape[3]
        free = 10 * M**0.5
        if hop is None:
            C = torch.linalg.pinv(nn.functional.pad(patterns, (1, 0), value=free)) @ Y
        else:
            paths = Sounding(patterns[None], hop, N).paths(Y.dtype)
            A = torch.cat([free * torch.eye(N).repeat(len(Y), T, 1), paths], 2)
            C = cascades.as_cascades(Y.flatten(2) @ torch.linalg.pinv(A).mT, hop, N)
        return torch.cat([free * C[:, :, :1], C[:, :, 1:]], 2)
