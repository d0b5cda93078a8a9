"""Samples of uncertain channels, and what a downlink's designs give where it has `csi_nmse`."""

import functools
import math

import numpy as np

from unfold.errors import require
from unfold.io.cascades import Fit
from unfold.system.check import NOT_FINITE, OUTAGE, TOLERANCE, Designs, allocate
from unfold.system.downlink import Downlink
from unfold.system.estimates import Outages, stream_floors
from unfold.system.problem import Problem, chunk_rows
from unfold.system.uncertainty import Leak, receive

FEW, MANY = 32, 256  # samples of each user's channel
_MISSES, _LEAST_OUTAGE = 25, 1e-3  # with floors, so many samples lie beyond the outage's quantile


@functools.lru_cache(8)
def points(K: int, count: int, size: int) -> tuple[np.ndarray, np.ndarray]:
    """Return evenly spread samples: uniform ones (K, count), and CN(0, 1) ones (K, count, size).

    All instances share them, so that a design does not depend on its place in a batch.
    """
    from scipy.stats import qmc  # slow to import

    sobol = qmc.Sobol(K * (1 + 2 * size), seed=0).random_base2((count - 1).bit_length())
    u = sobol[:count].clip(1e-7, 1 - 1e-7).reshape(count, -1, K).transpose(2, 0, 1)
    return u[..., 0], np.sqrt(-np.log(u[..., 1::2])) * np.exp(2j * np.pi * u[..., 2::2])


def sample_count(problem: Problem | Downlink, outages: Outages) -> int:
    """Return how many samples of the channels a first design is fitted to."""
    if not (chances := outages.by_stream(problem.uplink)):
        return FEW
    least = min(chances.values())
    require(least >= _LEAST_OUTAGE, f"an outage is {least}; expected {_LEAST_OUTAGE} or more here")
    return max(MANY, math.ceil(_MISSES / least))


def outage_rank(chance: float, count: int) -> int:
    """Return the place among sorted samples below which a new one falls with at most `chance`."""
    return math.floor(chance * (count + 1)) - 1


def _moments(problem: Downlink, phi: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Return the true channels' mean (n, K, Nt) and covariance at phi (n, M), over the noise."""
    dual, (n, _, K, Nt, _) = problem.uplink, problem.sizes
    dual = dual.assembled(dual.sizes, dual.variables, problem.fit and Fit(problem.fit.misfit, None))
    unit = allocate(n, dual.dimensions)._replace(phi=phi, q=np.ones((n, K)), W=np.zeros((n, 1, 1)))
    x = receive(dual, unit)
    white = (x.white + np.einsum("nii->ni", x.shared).real)[:, :K, None, None]
    return x.mean.mT[:, :K], white * np.eye(Nt) + x.reflected[:, :K, None, None] * x.ris[:, None]


def true_channels(problem: Downlink, phi: np.ndarray, count: int) -> np.ndarray:
    """Return samples (n, K, count, Nt) of each user's channel. Its rate depends on no other's."""
    mean, covariance = _moments(problem, phi)
    variances, axes = np.linalg.eigh(covariance)
    root = axes * np.sqrt(variances.clip(0))[:, :, None] @ axes.conj().mT
    errors = points(1, count, problem.sizes.Nt)[1] @ root.mT
    return (mean[:, :, None] + errors) * np.sqrt(problem.noise_power)[..., None, None]


def expect_precoders(problem: Downlink, designs: Designs, outages: Outages) -> Designs:
    """Give checked designs their mean rates on the true channels, and flag too great an outage."""
    estimated = np.flatnonzero((problem.csi_nmse > 0) & (designs.faults & NOT_FINITE == 0))
    for chunk in chunk_rows(len(estimated), problem.sizes.M + MANY):
        part, x = problem[rows := estimated[chunk]], designs.take(rows)
        (mean, covariance), floors = _moments(part, x.phi), stream_floors(part.uplink)
        for k in range(part.sizes.K):
            leak = Leak((mean[:, k, None] @ x.W)[:, 0], x.W.mT @ covariance[:, k] @ x.W.conj())
            x.rates[:, k] = leak.means(k, np.ones(len(part)))[0] / np.log(2)
        if chances := outages.by_stream(part.uplink):
            heard = abs(true_channels(part, x.phi, sample_count(part, outages)) @ x.W[:, None]) ** 2
        for k, chance in chances.items():
            others = np.delete(heard[:, k], k, 2).sum(2) + part.noise_power[:, k, None]
            sinrs = np.sort(heard[:, k, :, k] / others)
            missed = sinrs[:, outage_rank(chance, sinrs.shape[1])] < floors[:, k] * (1 - TOLERANCE)
            x.misses[missed, k] |= OUTAGE
            x.faults[missed] |= OUTAGE
        x.sum_rate[:] = (part.weights * x.rates).sum(1) * (x.faults == 0)
        designs.put(rows, x)
    return designs
