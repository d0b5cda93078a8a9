"""Fitting what a network for pilots believes to what held-out channels show."""

import numpy as np
import torch
from torch import Tensor

from unfold.system.downlink import Downlink
from unfold.system.estimates import Outages, stream_floors
from unfold.system.physics.links import power
from unfold.system.problem import Problem
from unfold.system.solution import UNSERVED_RATE, BaseSolution

UNCALIBRATED = 1.0, 1.0, 1.0, 0.0
_TINY = 1e-60
_LEAST_TRUST, _WIDEST = 0.01, 100.0
_TAIL, _FEWEST = 0.93, 100  # the quantile of the errors to match, and the samples that this needs
_OWN_FLOOR = 0.01  # of the radar's SNR at full power and with no interference
_SHARES = torch.linspace(0, 0.96, 49, dtype=torch.float64)  # tried for w in `_proportional_share`


def _shrunk_ratio(above: Tensor, below: Tensor) -> Tensor:
    """Return Σ above / Σ below, drawn toward 1 as far as chance explains its distance from that."""
    ratio = (above.sum() + _TINY) / (below.sum() + _TINY)
    chance = (above - ratio * below).square().sum() / (below.sum() + _TINY) ** 2
    return 1 + (ratio - 1) * (1 - chance / ((ratio - 1) ** 2 + _TINY)).clamp(min=0)


def _proportional_share(errors: Tensor, strengths: Tensor) -> Tensor:
    """Return the likeliest w for errors' powers in proportion to 1 − w + w · strength.

    The strengths have the mean 1. w is 0 unless another fits better than chance explains.
    """
    shapes = 1 - _SHARES[:, None] + _SHARES[:, None] * strengths + _TINY
    misfits = (errors / shapes).mean(1).log() + shapes.log().mean(1)
    return _SHARES[(misfits + 2 * (_SHARES > 0) / len(errors)).nan_to_num(torch.inf).argmin()]


def sample_factors(samples: Tensor, true: Tensor, filters: Tensor, strengths: Tensor) -> Tensor:
    """Return the `calibration` with which samples (n, count, N) fit the true channels (n, N).

    A design aims where its prior is most hopeful, so that even a good prior overrates it a little.
    Errors count as each of its `filters` (n, S, N) hears them, since those avoid the largest. An
    estimator that does not know a user's distance errs more as the estimate's `strengths` (n) grow.
    An outage rests on the rare errors, which are larger than one Gaussian has them.
    """
    if len(true) < _FEWEST:
        return torch.tensor(UNCALIBRATED)
    mean, true = samples.to(torch.cdouble).mean(1), true.to(torch.cdouble)
    deviations = samples - mean[:, None]
    variance, size = power(deviations).sum(2).mean(1) + _TINY, power(mean).sum(1)
    matches = (true * mean.conj()).real.sum(1)
    gain = _shrunk_ratio(matches / (size + variance), size / (size + variance))
    heard = power(torch.cat([(true - gain * mean)[:, None], deviations], 1) @ filters.mH)
    heard = (heard / (heard[:, 1:].mean(1, True) + _TINY)).sum(2)
    heard /= heard[:, 1:].mean(1, True) + _TINY
    errors, strengths = heard[:, 0], strengths / variance
    typical = strengths.mean() + _TINY
    share = _proportional_share(errors.clamp(max=_WIDEST), strengths / typical)
    errors = (errors / (1 - share + share * strengths / typical)).clamp(max=_WIDEST)
    spread = _shrunk_ratio(errors, torch.ones_like(errors)).clamp(min=1)
    tail = errors.quantile(_TAIL) / heard[:, 1:].quantile(_TAIL).clamp(min=1)
    caution, growth = (tail / spread).clamp(min=1), spread * share / typical
    factors = gain.clamp(min=_LEAST_TRUST), (spread * (1 - share)).sqrt(), caution.sqrt(), growth
    return torch.stack(factors).float()


def with_radar_floor(truth: Problem | Downlink) -> Problem | Downlink:
    """Return an uplink with a radar floor if it has none, since a later user may set one."""
    if isinstance(truth, Downlink) or truth.Gamma_r.any():
        return truth
    gains = truth.rcs * np.sum(abs(truth.h_T) ** 2, 1) * np.sum(abs(truth.h_R) ** 2, 1)
    floors = _OWN_FLOOR * gains * truth.P_BS / truth.noise_power
    return truth.assembled(truth.sizes, truth.variables._replace(Gamma_r=floors))


def overrated_by(truth: Problem | Downlink, designs: BaseSolution) -> float:
    """Return the least factor on the spread that takes the designs' rates down to the true ones.

    A user whom only errors disturb loses 2 log2 of it. It is 1 if chance explains the excess.
    """
    rates, weights = designs.rates[designs.feasible], truth.weights[designs.feasible]
    excess = (weights * (rates - truth.rescored(designs).rates[designs.feasible])).sum(1)
    if len(excess) < _FEWEST or excess.mean() <= excess.std() / len(excess) ** 0.5:
        return 1.0
    return float(2 ** (excess.sum() / (2 * (weights * (rates > UNSERVED_RATE)).sum() + _TINY)))


def missed_by(truth: Problem | Downlink, designs: BaseSolution, outages: Outages) -> float:
    """Return the largest factor by which a floor is missed, at the quantile of its outage.

    That is one standard error below the aim, so that chance seldom hides too great an outage.
    """
    scored, floors, factors = truth.rescored(designs), stream_floors(truth.uplink), [1.0]
    sinrs = np.column_stack([2**scored.rates - 1, scored.designs.echo_sinrs])
    for stream, chance in outages.by_stream(truth.uplink).items():
        rows = designs.feasible & (floors[:, stream] > 0)
        if rows.sum() >= _FEWEST:
            aim = chance - (chance * (1 - chance) / rows.sum()) ** 0.5
            misses = floors[rows, stream] / (sinrs[rows, stream] + _TINY)
            factors.append(float(np.quantile(misses, 1 - aim)))
    return max(factors)


def regression(parts: Tensor, true: Tensor) -> tuple[Tensor, Tensor]:
    """Return the real factors (P) on parts (..., N, P) that fit true (..., N) best.

    The second result is a root of the covariance (N, N) of the error that is left.
    """
    parts, true = parts.to(torch.cdouble), true.to(torch.cdouble)
    trust = (torch.linalg.pinv(parts.flatten(0, -2)) @ true.flatten()).real.clamp(min=_LEAST_TRUST)
    errors = (true - parts @ trust.to(torch.cdouble)).flatten(0, -2)
    variances, axes = torch.linalg.eigh(errors.T @ errors.conj() / len(errors))
    return trust.float(), (axes * variances.clamp(min=0).sqrt()).to(torch.cfloat)
