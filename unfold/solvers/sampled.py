"""Powers and antenna weights at fixed phases, for the mean rate over samples of the channels.

The J sources are the K users, then the echoes and the beams' self-interference. The first S of
them are streams, each with a unit vector: a filter, or the conjugate of a precoder. The senders are
the users and the probing beam. Channels are in units of the noise, with the samples last.
"""

from typing import NamedTuple

import numpy as np

from unfold.system.check import GAVE_UP, NOT_FINITE, OUTAGE, Designs
from unfold.system.downlink import Downlink
from unfold.system.estimates import Outages, stream_floors
from unfold.system.problem import Problem, user_budgets
from unfold.system.samples import outage_rank
from unfold.system.uncertainty import receive

_STEPS, _LEAST_GAIN = 30, 1e-3
_MARGIN = 1.01  # the steps aim so far above a floor, since they near it from either side
_FAINT = 0.01  # the least SNR at which a sender starts
_PENALTY, _MOST_PRICE, _ACTIVE_SETS = 300.0, 1e3, 8
_LONGEST_STEP = 1.5  # in the logarithm of a power
_TINY = 1e-100


class Point(NamedTuple):
    """The streams' `vectors` (n, S, N), and the senders' `powers` (n, K + 1) in W."""

    vectors: np.ndarray
    powers: np.ndarray


def _step(
    worth: np.ndarray, cost: np.ndarray, excess: np.ndarray, slopes: np.ndarray, prices: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """Return a step y (n, P) in the powers' logarithms, and the constraints' new prices (n, C).

    It maximises (worth − cost)·y − y·D y / 2 under excess + slopes·y ≤ 0, by an augmented
    Lagrangian. The diagonal D is the larger of what a sender gains and what it costs, prices
    included, which bounds the Lagrangian's curvature.
    """
    priced = prices[..., None] * slopes
    D = np.maximum(worth - priced.clip(max=0).sum(1), cost + priced.clip(0).sum(1)) + 1e-6
    shifted = excess + prices / _PENALTY
    active, diagonal = shifted > -0.1, D[..., None] * np.eye(D.shape[1])
    for _ in range(_ACTIVE_SETS):
        pulling = _PENALTY * slopes.mT * active[:, None]
        push = (worth - cost)[..., None] - pulling @ shifted[..., None]
        y = np.linalg.solve(diagonal + pulling @ slopes, push)
        violated = shifted + (slopes @ y)[..., 0]
        active, was = violated > 0, active
        if (active == was).all():
            break
    y = y[..., 0]
    y *= _LONGEST_STEP / abs(y).max(1, keepdims=True).clip(_LONGEST_STEP)
    return y, (_PENALTY * violated).clip(0, _MOST_PRICE)


class Sampled:
    """The instances at the phases and beams of `first`, with the users' channels (n, K, ·, N)."""

    def __init__(
        self, problem: Problem | Downlink, first: Designs, channels: np.ndarray, outages: Outages
    ) -> None:
        p, K = problem.uplink, problem.sizes.K
        self.K, self.first, self.is_downlink = K, first, isinstance(problem, Downlink)
        self.total, self.floors, self.chances = p.P_total, stream_floors(p), outages.by_stream(p)
        self.budgets = np.column_stack([user_budgets(p), p.P_BS * self.floors[:, K:].any(1)])
        self.amplitudes = np.sqrt(problem.noise_power).reshape(len(p), -1, 1, 1)
        self.probing = np.linalg.norm(first.W, axis=(1, 2)) ** 2
        if self.is_downlink:
            self.floors, self.own = self.floors[:, :K], channels[:, :0, 0]
        else:
            self.beams = first.W / np.sqrt(self.probing + _TINY)[:, None, None]
            self.own = receive(p, first._replace(W=self.beams)).mean.mT[:, K:]
        self.sources = self._sources(channels)
        self.moments = self.sources @ self.sources.conj().mT / channels.shape[2]
        self.strengths = np.einsum("njii->nj", self.moments).real
        S, J = self.floors.shape[1], self.sources.shape[1]
        self.weights = np.pad(p.weights, [(0, 0), (0, S - K)])
        self.senders, self.others = np.arange(J).clip(max=K), 1 - np.eye(S, J)

    def _sources(self, channels: np.ndarray) -> np.ndarray:
        """Return the sources' channels (n, J, N, count): the users', and the BS's own."""
        own = self.own[..., None].repeat(channels.shape[2], 3)
        return np.concatenate([channels.mT, own], 1) / self.amplitudes

    def _vectors(self, rows: np.ndarray, vectors: np.ndarray, levels: np.ndarray) -> np.ndarray:
        """Return (I + Σ_j≠i levels_j R_j)⁻¹ R_i v_i at unit norm, with R = E x x^H of a source."""
        R, (n, S, N) = self.moments[rows], vectors.shape
        mixed = ((self.others * levels[:, None]) @ R.reshape(n, -1, N * N)).reshape(n, S, N, N)
        loading = 1 + 1e-14 * np.einsum("nsii->ns", mixed).real  # never singular
        mixed[..., range(N), range(N)] += loading[..., None]
        found = np.linalg.solve(mixed, R[:, :S] @ vectors[..., None])[..., 0]
        length = np.linalg.norm(found, axis=2, keepdims=True)
        return np.where(length > _TINY, found / (length + _TINY), N**-0.5)

    def _heard(
        self, sources: np.ndarray, point: Point
    ) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """Return the SINRs and their denominators (n, S, count), and the gains of the leaks."""
        amplitudes, S = point.vectors.conj()[:, None] @ sources, point.vectors.shape[1]
        gains, levels = amplitudes.real**2 + amplitudes.imag**2, point.powers[:, self.senders]
        leaks = gains if self.is_downlink else gains.swapaxes(1, 2)
        wanted = leaks[:, range(S), range(S)] * levels[:, :S, None]
        leaks[:, range(S), range(S)] = 0
        disturbance = 1 + np.einsum("nijs,nj->nis", leaks, levels)
        return wanted / disturbance, disturbance, leaks

    def _shortfalls(self, floors: np.ndarray, sinrs: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Return each floor over the SINR that is missed with the outage probability, (n, S).

        The second result (n, S, count) averages over the samples around that quantile.
        """
        reached, tails = np.ones(floors.shape), np.zeros(sinrs.shape)
        for stream, chance in self.chances.items():
            rank, own = outage_rank(chance, sinrs.shape[2]), sinrs[:, stream]
            last = min(2 * rank, own.shape[1] - 1)
            ordered = np.partition(own, (rank, last))
            reached[:, stream], tail = ordered[:, rank], own <= ordered[:, last, None]
            tails[:, stream] = tail / tail.sum(1, keepdims=True).clip(1)
        return floors / (reached + _TINY), tails

    def _allowed(self, rows: np.ndarray, powers: np.ndarray) -> np.ndarray:
        """Return the powers within their budgets, and the users' scaled down to P_total."""
        powers = np.minimum(powers, self.budgets[rows])
        excess = powers[:, : self.K].sum(1) / (self.total[rows] + _TINY)
        powers[:, : self.K] /= np.maximum(excess, 1)[:, None]
        return powers

    def _limits(self, rows: np.ndarray, powers: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Return the used share of P_total and of each budget, and its logarithm's slopes."""
        of_users = powers * (np.arange(self.K + 1) < self.K)
        spent = of_users.sum(1, keepdims=True) + _TINY
        limits = np.column_stack([self.total[rows], self.budgets[rows]])
        slopes = np.tile(np.eye(self.K + 2, self.K + 1, -1), (len(rows), 1, 1))
        slopes[:, 0] = of_users / spent
        return np.column_stack([spent, powers]) / (limits + _TINY), slopes

    def _climb(self, rows: np.ndarray, powers: np.ndarray, best: Point, values: np.ndarray) -> None:
        """Update vectors and powers in turn, and keep what beats `values` in `best`."""
        S, by_sender = self.floors.shape[1], np.eye(self.K + 1)[self.senders]
        faint = _FAINT / (self.strengths[rows] @ by_sender + _TINY)
        powers = self._allowed(rows, np.maximum(powers, faint))
        vectors, levels = self.sources[rows, :S].mean(3), powers[:, self.senders]
        prices, before = np.zeros((len(rows), S + self.K + 2)), np.full(len(rows), np.inf)
        for _ in range(_STEPS):
            vectors, weights = self._vectors(rows, vectors, levels), self.weights[rows]
            sinrs, disturbance, leaks = self._heard(self.sources[rows], Point(vectors, powers))
            shortfalls, tails = self._shortfalls(self.floors[rows], sinrs)
            rate = (weights * np.log1p(sinrs).mean(2)).sum(1)
            value = np.where((shortfalls <= 1).all(1), rate, -shortfalls.max(1))
            wins = value > values[rows]
            values[rows[wins]] = value[wins]
            best.vectors[rows[wins]], best.powers[rows[wins]] = vectors[wins], powers[wins]

            # Slopes of the weighted rate, and of each floor's ln SINR, in the powers' logarithms:
            shares = weights[..., None] * sinrs / (1 + sinrs) / sinrs.shape[2]
            pulls = np.stack([shares, tails], 3) / disturbance[..., None]
            harm = (leaks @ pulls).mT @ by_sender * powers[:, None, None]
            used, slopes = self._limits(rows, powers)
            step, prices = _step(
                shares.sum(2) @ by_sender[:S],
                harm[:, :, 0].sum(1),
                np.log(np.column_stack([_MARGIN * shortfalls, used]) + _TINY),
                np.concatenate([harm[:, :, 1] - by_sender[:S], slopes], 1),
                prices,
            )
            powers = self._allowed(rows, powers * np.exp(step))
            if self.is_downlink:  # the powers of the dual uplink
                dual = pulls[..., 0].sum(2) + prices[:, :S] * pulls[..., 1].sum(2)
                dual *= self.total[rows, None] / (dual.sum(1, keepdims=True) + _TINY)
                levels = np.sqrt(levels * dual) if self.chances else dual
            else:
                levels = powers[:, self.senders]
            going = abs(value - before) > _LEAST_GAIN * np.where(value < 0, 0.1, value)
            if not going.any():
                break
            state = (rows, powers, vectors, levels, prices, value)
            rows, powers, vectors, levels, prices, before = (x[going] for x in state)

    def best(self) -> tuple[Point, np.ndarray]:
        """Return the best point, and its rate in nats or else minus its worst shortfall (n).

        One start has the powers of `first`. The other serves one user, whom no error of another
        disturbs, and runs where that user could do better alone.
        """
        K, (n, S), N = self.K, self.floors.shape, self.sources.shape[2]
        best = Point(np.zeros((n, S, N), complex), np.zeros((n, K + 1)))
        powers = np.column_stack([self.first.q, self.probing]).clip(max=self.budgets)
        self._climb(np.arange(n), powers, best, values := np.full(n, -np.inf))
        alone = self.weights[:, :K] * np.log1p(self.budgets[:, :K] * self.strengths[:, :K])
        if len(rows := np.flatnonzero((alone.max(1) > values) & ~self.floors[:, :K].any(1))):
            powers[:, :K] = self.budgets[:, :K] * np.eye(K)[alone.argmax(1)]
            self._climb(rows, powers[rows], best, values)
        return best, values

    def margins(self, point: Point) -> tuple[np.ndarray, np.ndarray]:
        """Return each stream's shortfall (n, S), and the mean SINR at which that would be 1."""
        sinrs = self._heard(self.sources, point)[0]
        shortfalls = self._shortfalls(self.floors, sinrs)[0]
        return shortfalls, shortfalls * sinrs.mean(2)

    def designs(self, point: Point, missed: np.ndarray, channels: np.ndarray) -> Designs:
        """Return a point as designs, with its mean rates and echoes' SINRs over other samples."""
        sinrs, K, S = self._heard(self._sources(channels), point)[0], self.K, missed.shape[1]
        out = self.first.take(np.arange(len(sinrs)))
        out.q[:], out.filters[:, :S] = point.powers[:, :K], point.vectors
        if self.is_downlink:
            out.W[:] = point.vectors.conj().mT * np.sqrt(out.q)[:, None]
        else:
            out.W[:] = self.beams * np.sqrt(point.powers[:, K, None, None])
            out.echo_sinrs[:] = sinrs[:, K:].mean(2)
        out.rates[:] = np.log1p(sinrs[:, :K]).mean(2) / np.log(2)
        out.faults[:], out.misses[:, :S] = (OUTAGE | GAVE_UP) * missed.any(1), OUTAGE * missed
        out.faults[~np.isfinite(sinrs).all((1, 2))] |= NOT_FINITE
        out.sum_rate[:] = np.where(out.faults, 0, (self.weights[:, :K] * out.rates).sum(1))
        return out
