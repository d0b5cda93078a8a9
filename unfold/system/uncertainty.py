"""What the BS receives when the true channels are the estimates plus Gaussian errors.

The sources are the streams, which are the K users and each reflector's echo, and then the
self-interference of each beam. Powers are in W, and the n instances come first.
"""

from typing import NamedTuple

import numpy as np

from unfold.io.conversion import error_variances
from unfold.runtime.algebra import adjoint
from unfold.system.check import Designs
from unfold.system.problem import Problem

_TINY = 1e-200
_LEAST_SKEW = 1e-3  # a gamma distribution with less is as good as a Gaussian
_RANK_ONE = 1e-10  # a cascade with a smaller misfit has no error that its fit could drop
_NODES = 96  # of the integrals in `Leak.means`


def _squared_norm(array: np.ndarray, axis: int = -1) -> np.ndarray:
    """Return the sum of |entry|² along an axis."""
    return (array.real**2 + array.imag**2).sum(axis)


class Leak(NamedTuple):
    """The sources' amplitudes z at one filter: CN(mean (n, S), covariance (n, S, S))."""

    mean: np.ndarray
    covariance: np.ndarray

    @property
    def errors(self) -> np.ndarray:
        """Return the mean power of each source's error, shape (n, S)."""
        return np.einsum("nii->ni", self.covariance).real

    def means(self, stream: int, noise: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Return the means (n) of ln(1 + SINR) and of SINR = |z_stream|² / I.

        I is the noise plus the other sources' |z_j|². With L(s) = E exp(−s I), they are

            ∫ L(s) (1 − E_s exp(−s |z_stream|²)) / s ds  and  ∫ L(s) E_s |z_stream|² ds

        over s > 0. E_s weights by exp(−s I) / L(s), under which z_stream is still Gaussian.
        """
        mean = self.mean / np.sqrt(noise)[:, None]
        covariance = self.covariance / noise[:, None, None]
        total = 1 + _squared_norm(mean) + self.errors.sum(-1) / noise
        others = np.delete(np.arange(mean.shape[1]), stream)
        spreads, axes = np.linalg.eigh(np.nan_to_num(covariance[:, others][..., others]))
        centres, ties = (
            (x[:, None, others] @ axes.conj()) for x in (mean, covariance[..., stream])
        )
        # In ln s the integrands are smooth and vanish at both ends, so a plain sum converges fast.
        ln_s, step = np.linspace(np.log(1e-8 / total), np.log(30), _NODES, retstep=True, axis=1)
        s = np.exp(ln_s)
        growth = s[..., None] * spreads.clip(0)[:, None]
        pull = s[..., None] / (1 + growth)
        laplace = np.exp(-s - (pull * np.abs(centres) ** 2 + np.log1p(growth)).sum(-1))
        power = np.abs(mean[:, stream, None] - (pull * ties.conj() * centres).sum(-1)) ** 2
        spread = covariance[:, stream, stream, None].real - (pull * np.abs(ties) ** 2).sum(-1)
        spread = spread.clip(0)
        rise = -np.expm1(-s * power / (1 + s * spread) - np.log1p(s * spread))
        return step * (laplace * rise).sum(1), step * (laplace * s * (power + spread)).sum(1)

    def tail(self, signs: np.ndarray, outage: float) -> tuple[np.ndarray, np.ndarray]:
        """Return the quantile minus the mean of Σ_j signs_j |z_j|², and the form's variance.

        The form exceeds the quantile with probability `outage`. A shifted gamma distribution
        with the same three cumulants stands in for its own.
        """
        from scipy.special import gammaincinv  # slow to import, and needed only here

        size = (np.abs(signs) * self.errors).sum(-1) + _TINY
        S = signs / size[:, None]
        SC, Sm = S[..., None] * self.covariance, S * self.mean
        CSm = (self.covariance @ Sm[..., None])[..., 0]
        square = SC @ SC
        second = np.einsum("nii->n", square).real + 2 * (Sm.conj() * CSm).sum(-1).real + 1e-30
        third = 2 * np.einsum("nij,nji->n", square, SC).real + 6 * (S * np.abs(CSm) ** 2).sum(-1)
        deviation, skew = size * np.sqrt(second), third / second**1.5
        shape, sign = 4 / np.maximum(skew**2, _LEAST_SKEW**2), np.copysign(1, skew)
        quantile = gammaincinv(shape, np.where(sign > 0, 1 - outage, outage))
        return deviation * sign * (quantile - shape) / np.sqrt(shape), deviation**2


class StreamPowers(NamedTuple):
    """One stream's powers at its filter, each (n). `disturbance` is as estimated.

    The true SINR is below the floor with the outage probability when the wanted power is
    floor · (disturbance + allowance), and `shortfall` is the factor by which it must grow for that.
    `steepness` is (quantile − mean) / variance.
    """

    disturbance: np.ndarray
    allowance: np.ndarray
    shortfall: np.ndarray
    steepness: np.ndarray


class Reception(NamedTuple):
    """Source j arrives as mean[:, :, j] (n, Nr, S) plus errors of four kinds.

    They have the covariance white_j I + reflected_j ris + shared_jj I + swing_j swing_j^H across
    the antennas, with `ris` = G_r^H G_r. `white` comes from the error on the direct link and from
    the product of both hops' errors, and `reflected` from that on the link to the surface.
    `shared` (n, S, S) comes from the error on G_r, which all sources cross, and `swing` from that
    on G_t, through which the surface illuminates a reflector.
    """

    mean: np.ndarray
    white: np.ndarray
    reflected: np.ndarray
    shared: np.ndarray
    ris: np.ndarray
    swing: np.ndarray
    noise: np.ndarray
    users: int

    def scaled(self, power: np.ndarray) -> "Reception":
        """Return the reception with the users' and the probing power times `power` (n, K+1)."""
        power = power[:, np.minimum(np.arange(self.white.shape[1]), self.users)]
        root = np.sqrt(power)
        return self._replace(
            mean=self.mean * root[:, None],
            white=self.white * power,
            reflected=self.reflected * power,
            shared=self.shared * root[:, None] * root[..., None],
            swing=self.swing * root[:, None],
        )

    @property
    def errors(self) -> np.ndarray:
        """Return each source's error power at one antenna, on average over them, shape (n, S)."""
        ris_gain = np.einsum("nii->n", self.ris).real[:, None] / self.ris.shape[1]
        swing = _squared_norm(self.swing, 1) / self.ris.shape[1]
        shared = np.einsum("nii->ni", self.shared).real
        return self.white + self.reflected * ris_gain + shared + swing

    def leak(self, u: np.ndarray) -> Leak:
        """Return what passes the unit-norm filter u (n, Nr)."""
        ris_gain = np.einsum("ni,nij,nj->n", u.conj(), self.ris, u).real.clip(0)
        independent = self.white + self.reflected * ris_gain[:, None]
        independent = independent + np.abs((u.conj()[:, None] @ self.swing)[:, 0]) ** 2
        covariance = self.shared + independent[..., None] * np.eye(independent.shape[1])
        return Leak((u.conj()[:, None] @ self.mean)[:, 0], covariance)

    def link(self, stream: int, u: np.ndarray, floor: np.ndarray, outage: float) -> StreamPowers:
        """Return a stream's powers at the filter u (n, Nr), against the SINR `floor` (n)."""
        leak = self.leak(u)
        powers, signs = np.abs(leak.mean) ** 2, np.ones(leak.mean.shape)
        # The stream's own channel is uncertain too, and counts against the others' power.
        signs[:, stream] = -1 / np.maximum(floor, 1e-12)
        wanted, powers[:, stream] = powers[:, stream].copy(), 0
        excess, variance = leak.tail(signs, outage)
        allowance = np.maximum((signs * leak.errors).sum(-1) + excess, 0)
        steepness = np.maximum(excess, 0) / (variance + _TINY)
        disturbance = self.noise + powers.sum(-1)
        shortfall = floor * (disturbance + allowance) / (wanted + _TINY)
        return StreamPowers(disturbance, allowance, shortfall, steepness)

    def shortfalls(
        self, filters: np.ndarray, floors: np.ndarray, outages: dict[int, float]
    ) -> np.ndarray:
        """Return the `shortfall` (n, S) of the streams that have an outage and a floor, or 0."""
        factors = np.zeros(floors.shape)
        for j, outage in outages.items():
            factors[:, j] = self.link(j, filters[:, j], floors[:, j], outage).shortfall
        return np.where(floors > 0, factors, 0)

    def next_filter(self, stream: int, u: np.ndarray, steepness: np.ndarray) -> np.ndarray:
        """Return the filter (n, Nr) after u, on the way to the least quantile of interference.

        The variance of ‖z‖² is about Σ_j (2 |m_j|² + c_j) c_j, with means m and error powers c.
        Linearising the quantile in |m_j|² and c_j gives an MMSE filter that nulls harder. At
        `steepness` 0 it takes the other sources' errors as noise.
        """
        leak = self.leak(u)
        on_means = 1 + steepness[:, None] * leak.errors
        on_errors = on_means + steepness[:, None] * np.abs(leak.mean) ** 2
        on_means[:, stream] = on_errors[:, stream] = 0
        return _filter(self._covariance(on_means, on_errors), self.mean[..., stream], u)

    def _covariance(self, on_means: np.ndarray, on_errors: np.ndarray) -> np.ndarray:
        """Return the noise plus the weighted covariances of each source's mean and error."""
        white = self.white + np.einsum("nii->ni", self.shared).real
        level = self.noise + (on_errors * white).sum(-1)
        return (
            (self.mean * on_means[:, None]) @ adjoint(self.mean)
            + (self.swing * on_errors[:, None]) @ adjoint(self.swing)
            + (on_errors * self.reflected).sum(-1)[:, None, None] * self.ris
            + level[:, None, None] * np.eye(self.ris.shape[1])
        )


def _filter(covariance: np.ndarray, wanted: np.ndarray, fallback: np.ndarray) -> np.ndarray:
    """Return covariance⁻¹ wanted at unit norm, or `fallback` for a silent stream."""
    size = np.einsum("nii->n", covariance).real[:, None, None]
    loaded = covariance / size + 1e-14 * np.eye(covariance.shape[1])  # never singular
    u = np.linalg.solve(loaded, wanted[..., None])[..., 0]
    length = np.sqrt(_squared_norm(u))[:, None]
    return np.where((length > 1e-140) & (length < np.inf), u / length, fallback)


def _orthogonal_beams(W: np.ndarray) -> np.ndarray:
    """Return orthogonal beams (n, Nt, B) with the same W W^H, which is all that an SINR sees.

    The errors on H_s and G_t reach orthogonal beams independently.
    """
    used = W[..., W.any((0, 1))]
    return used @ np.linalg.eigh(adjoint(used) @ used)[1]


def _variances(problem: Problem) -> dict[str, np.ndarray]:
    """Return each estimated link's error variance per entry, (n, K) or (n, 1).

    With a cascade, `csi_nmse` is that of its entries. Of the white errors on an element's Nr×J
    slice, the fit leaves the share 1 / J on G_r, and (J − 1) / (Nr J) on the other hops. A cascade
    that already has rank one keeps its whole error, in the same proportions.
    """
    variances = {k: v[:, 0] for k, v in error_variances(problem.variables, len(problem)).items()}
    if problem.cascade_misfit is None:
        return variances
    J = np.concatenate([problem.h_RU, problem.G_t], 2).any(1).sum(1, keepdims=True).clip(1)
    at_bs, others = 1 / J, (J - 1) / (problem.sizes.Nr * J)
    kept = np.where(problem.cascade_misfit[:, None] > _RANK_ONE, 1, at_bs + others)
    shares = {"G_r": at_bs, "h_RU": others, "G_t": others}
    return variances | {name: variances[name] * share / kept for name, share in shares.items()}


def receive(problem: Problem, design: Designs) -> Reception:
    """Return the reception of the designs, with the problem's channels as the estimates."""
    p, w, root = problem, _orthogonal_beams(design.W), np.sqrt(design.q)[:, None]
    variance = _variances(p)
    h_T, h_R = np.dstack([p.h_T, p.scatter_T]), np.dstack([p.h_R, p.scatter_R])
    h_RT, rcs = np.dstack([p.h_RT, p.scatter_RIS]), np.column_stack([p.rcs, p.scatter_rcs])
    reflect, probing = adjoint(p.G_r) * design.phi[:, None], _squared_norm(w, 1)
    outward = adjoint(h_T) + (h_RT.swapaxes(1, 2) * design.phi[:, None]) @ p.G_t
    echoes = np.sqrt(rcs * _squared_norm(outward @ w))[:, None]
    incident = np.concatenate([p.h_RU * root, h_RT * echoes, p.G_t @ w], -1)
    direct = np.concatenate([p.h_BU * root, h_R * echoes, adjoint(p.H_s) @ w], -1)
    at_bs, at_ris = (
        np.concatenate([variance[user] * design.q, 0 * rcs, variance[si] * probing], -1)
        for user, si in (("h_BU", "H_s"), ("h_RU", "G_t"))
    )
    echo_error = rcs * variance["G_t"] * _squared_norm(h_RT, 1) * probing.sum(-1, keepdims=True)
    swing = (h_R + reflect @ h_RT) * np.sqrt(echo_error)[:, None]
    return Reception(
        mean=direct + reflect @ incident,
        white=at_bs + at_ris * p.sizes.M * variance["G_r"],
        reflected=at_ris,
        shared=variance["G_r"][..., None] * (incident.swapaxes(1, 2) @ incident.conj()),
        ris=adjoint(p.G_r) @ p.G_r,
        swing=np.pad(swing, [(0, 0), (0, 0), (p.sizes.K, w.shape[2])]),
        noise=p.noise_power,
        users=p.sizes.K,
    )
