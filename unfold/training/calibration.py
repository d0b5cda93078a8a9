"""Fitting what a network for pilots believes to what held-out channels show."""

import torch
from torch import Tensor

from unfold.system.physics.links import power

_TINY = 1e-60
_LEAST_TRUST, _WIDEST = 0.01, 100.0
_TAIL, _FEWEST = 0.93, 100  # the quantile of the errors to match, and the samples that this needs


def _shrunk_ratio(above: Tensor, below: Tensor) -> Tensor:
    """Return Σ above / Σ below, drawn toward 1 as far as chance explains its distance from that."""
    ratio = (above.sum() + _TINY) / (below.sum() + _TINY)
    chance = (above - ratio * below).square().sum() / (below.sum() + _TINY) ** 2
    return 1 + (ratio - 1) * (1 - chance / ((ratio - 1) ** 2 + _TINY)).clamp(min=0)


def sample_factors(samples: Tensor, true: Tensor) -> Tensor:
    """Return the `calibration` with which samples (n, count, N) fit the true channels (n, N).

    A design aims where its prior is most hopeful, so that even a good prior overrates it a little.
    An outage rests on the largest errors, which are larger than one Gaussian has them.
    """
    if len(true) < _FEWEST:
        return torch.ones(3)
    mean, true = samples.to(torch.cdouble).mean(1), true.to(torch.cdouble)
    deviations = power(samples - mean[:, None]).sum(2)
    variance, size = deviations.mean(1) + _TINY, power(mean).sum(1)
    matches = (true * mean.conj()).real.sum(1)
    gain = _shrunk_ratio(matches / (size + variance), size / (size + variance))
    errors = (power(true - gain * mean).sum(1) / variance).clamp(max=_WIDEST)
    spread = _shrunk_ratio(errors, torch.ones_like(errors)).clamp(min=1)
    tail = errors.quantile(_TAIL) / (deviations / variance[:, None]).quantile(_TAIL).clamp(min=1)
    caution = (tail / spread).clamp(min=1)
    return torch.stack([gain.clamp(min=_LEAST_TRUST), spread.sqrt(), caution.sqrt()]).float()


def regression(parts: Tensor, true: Tensor) -> tuple[Tensor, Tensor]:
    """Return the real factors (P) on parts (..., N, P) that fit true (..., N) best.

    The second result is a root of the covariance (N, N) of the error that is left.
    """
    parts, true = parts.to(torch.cdouble), true.to(torch.cdouble)
    trust = (torch.linalg.pinv(parts.flatten(0, -2)) @ true.flatten()).real.clamp(min=_LEAST_TRUST)
    errors = (true - parts @ trust.to(torch.cdouble)).flatten(0, -2)
    variances, axes = torch.linalg.eigh(errors.T @ errors.conj() / len(errors))
    return trust.float(), (axes * variances.clamp(min=0).sqrt()).to(torch.cfloat)
