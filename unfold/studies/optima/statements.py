"""Kinds of problem with a known optimum, each written in the ways that papers write it."""

import math
from collections.abc import Callable, Mapping
from typing import NamedTuple

import numpy as np
import torch
from numpy.typing import ArrayLike
from torch import Tensor

from unfold.methods import solver
from unfold.studies.optima import known
from unfold.system.downlink import Downlink
from unfold.system.formulation.base import Formulation
from unfold.system.formulation.problem import FormulationProblem
from unfold.system.formulation.sets import Ball, Interval, Phases, Set, Unitary
from unfold.system.formulation.statement import (
    Data,
    Statement,
    at_least,
    at_most,
    maximize,
    minimize,
)
from unfold.system.physics.links import power
from unfold.system.physics.sinrs import bits, downlink_sinrs


class Setting(NamedTuple):
    """What a family draws from. `snr` is the budget over the noise, times a link's mean gain."""

    random: np.random.Generator
    draws: int
    users: int
    snr: float
    noise: float

    def channels(self, *shape: int) -> np.ndarray:
        """Return Rayleigh gains (draws, …) of mean 1."""
        return self.random.normal(size=(self.draws, *shape, 2)) @ [0.5**0.5, 1j * 0.5**0.5]

    def downlink(self) -> np.ndarray:
        """Return H (draws, K, N) for K, K + 1 or K + 2 antennas and users up to 10 dB apart."""
        H = self.channels(self.users, self.users + int(self.random.integers(3)))
        return H * 10 ** self.random.uniform(-0.25, 0.25, (self.draws, self.users, 1))

    def in_si_units(self, H: np.ndarray) -> np.ndarray:
        """Return the channels for a budget of 1 W."""
        return H * math.sqrt(self.snr * self.noise)


Known = tuple[FormulationProblem, ArrayLike]  # a problem, with each instance's optimum


def _stated(
    sets: Mapping[str, Set], statement: Callable[..., Statement], **arrays: np.ndarray
) -> FormulationProblem:
    class Stated(Formulation):
        axes = {k: " ".join(f"{k}{i}" for i in range(1, x.ndim)) for k, x in arrays.items()}

        def variables(self, data: Data) -> dict[str, Set]:
            return dict(sets)

        def evaluate(self, data: Data, *arguments: Tensor, **variables: Tensor) -> Statement:
            return statement(data, **variables)

    return Stated().problem(**arrays)


def _decibels(x: Tensor) -> Tensor:
    return 10 * x.log10()


def least_power(s: Setting, way: str) -> Known:
    """SINR floors that need from a millionth to half of the budget."""
    H, needed = s.downlink(), 10 ** s.random.uniform(-6, -0.3)
    gamma = np.array([known.balanced_sinr(x, needed * s.snr) for x in H])

    def statement(d: Data, W: Tensor) -> Statement:
        heard, sinrs = d.H @ W, downlink_sinrs(d.H, W, torch.tensor(s.noise))
        wanted, total = heard.diagonal(), power(heard).sum(1) + s.noise
        others = total - power(wanted)
        cone = {"cone": at_least(wanted.real, (d.gamma * others).sqrt())}
        floors = {
            "ratio": {"floor": at_least(sinrs, d.gamma)},
            "difference": {"floor": at_least(power(wanted) - d.gamma * others, 0)},
            "two sides": {"floor": at_least(power(wanted), d.gamma * others)},
            "rate": {"floor": at_least(bits(sinrs), bits(d.gamma))},
            "dB": {"floor": at_least(_decibels(sinrs), _decibels(d.gamma))},
            "inverse": {"floor": at_most(others / power(wanted), 1 / d.gamma)},
            "cone": cone,
            "cone with equality": cone
            | {"above": at_least(wanted.imag, 0), "below": at_most(wanted.imag, 0)},
        }
        chosen = {"floor": at_least(sinrs.min(), d.gamma)} if way == "minimum" else floors[way]
        return minimize(power(W).sum(), **chosen)

    sets = {"W": Ball(H.shape[:0:-1], 1.0)}
    return _stated(sets, statement, H=s.in_si_units(H), gamma=gamma), [needed] * s.draws


def weakest_user(s: Setting, way: str) -> Known:
    """The least rate or SINR, or the largest mean squared error."""
    H = s.downlink()
    best = np.array([known.balanced_sinr(x, s.snr) for x in H])
    sets: dict[str, Set] = {"W": Ball(H.shape[:0:-1], 1.0)}
    if way == "epigraph":
        sets["t"] = Interval(1, 0, 40)

    def statement(d: Data, W: Tensor, t: Tensor | None = None) -> Statement:
        sinrs = downlink_sinrs(d.H, W, torch.tensor(s.noise))
        if t is not None:
            return maximize(t, each=at_least(bits(sinrs), t))
        if way == "error":
            return minimize((1 / (1 + sinrs)).max())
        return maximize(sinrs.min() if way == "SINR" else bits(sinrs).min())

    optimum = {"SINR": best, "error": 1 / (1 + best)}.get(way, np.log2(1 + best))
    return _stated(sets, statement, H=s.in_si_units(H)), optimum


def capacity(s: Setting, way: str) -> Known:
    """Water-filling over parallel channels, or over a matrix's singular values."""
    K = s.users
    H = s.channels(K, K) if way == "matrix" else s.channels(K) * 10 ** s.random.uniform(-1, 1, K)
    gains = np.linalg.svd(H, compute_uv=False) ** 2 if way == "matrix" else np.abs(H) ** 2

    def statement(d: Data, x: Tensor) -> Statement:
        if way == "matrix":
            received = torch.eye(K) + (d.H @ x) @ (d.H @ x).mH / s.noise
            return maximize(torch.linalg.slogdet(received)[1] / math.log(2))
        if way == "amplitudes":
            return maximize(bits(power(d.H * x) / s.noise).sum())
        return maximize(bits(power(d.H) * x / s.noise).sum(), budget=at_most(x.sum(), 1))

    shapes = {"matrix": (K, K), "amplitudes": (K,)}
    one = Ball(shapes[way], 1.0) if way in shapes else Interval(K, 0, 1)
    optimum = [known.water_filling(x, s.snr) for x in gains]
    return _stated({"x": one}, statement, H=s.in_si_units(H)), optimum


def uplink_powers(s: Setting, way: str) -> Known:
    """The least total power of interfering pairs, at which all their floors bind."""
    gains = np.abs(s.channels(s.users, s.users)) ** 2 + 10 * np.eye(s.users)
    best = 10 ** s.random.uniform(-4, -0.3, (s.draws, s.users))
    wanted = gains.diagonal(0, 1, 2) * best
    gamma = wanted / ((gains * (1 - np.eye(s.users)) @ best[..., None])[..., 0] + 1 / s.snr)
    # Floors near the limit of interference would leave no room for a tolerance.
    coupling = gains * (1 - np.eye(s.users)) * (gamma := gamma / 2)[..., None]
    direct = gains * np.eye(s.users)
    best = np.linalg.solve(direct - coupling, gamma[..., None] / s.snr)[..., 0]

    def statement(d: Data, p: Tensor) -> Statement:
        wanted, others = d.G.diagonal() * p, (d.G * (1 - torch.eye(len(p)))) @ p + s.noise
        if way == "difference":
            return minimize(p.sum(), floor=at_least(wanted - d.gamma * others, 0))
        return minimize(p.sum(), floor=at_least(wanted / others, d.gamma))

    G = gains * s.snr * s.noise
    problem = _stated({"p": Interval(s.users, 0, 1)}, statement, G=G, gamma=gamma)
    return problem, best.sum(1)


def secrecy(s: Setting, way: str) -> Known:
    """One user's rate less that of a listener with one antenna fewer than the BS, or 0."""
    h, E = s.channels(s.users + 1), s.channels(s.users, s.users + 1)

    def statement(d: Data, w: Tensor) -> Statement:
        rate = bits(power(d.h @ w) / s.noise) - bits(power(d.E @ w).sum() / s.noise)
        return maximize(rate.relu() if way == "relu" else torch.maximum(rate, rate.new_zeros(())))

    problem = _stated(
        {"w": Ball(s.users + 1, 1.0)}, statement, h=s.in_si_units(h), E=s.in_si_units(E)
    )
    return problem, [known.secrecy_capacity(*x, s.snr) for x in zip(h, E, strict=True)]


def distortionless(s: Setting, way: str) -> Known:
    """The MVDR filter against K interferers, with its equality as two bounds."""
    A, a = s.channels(s.users, s.users + 2), s.channels(s.users + 2)
    R = np.eye(a.shape[1]) + s.snr * A.conj().swapaxes(1, 2) @ A
    optimum = 1 / (a[:, None] @ np.linalg.solve(R, a.conj()[..., None])).real.ravel()

    def statement(d: Data, w: Tensor) -> Statement:
        gain, one = d.a @ w, torch.tensor([1.0, 0.0])
        parts = torch.stack([gain.real, gain.imag])
        value, bound = (parts - one, 0 * one) if way == "at 0" else (parts, one)
        output = power(w).sum() + s.snr * power(d.A @ w).sum()
        return minimize(output, above=at_least(value, bound), below=at_most(value, bound))

    return _stated({"w": Ball(a.shape[1], 1e4)}, statement, A=A, a=a), optimum


def nulling(s: Setting, way: str) -> Known:
    """One user's rate, with equalities that keep the beam away from K others."""
    h, A = s.channels(s.users + 2), s.channels(s.users, s.users + 2)
    free = h[:, None] - h[:, None] @ np.linalg.pinv(A) @ A

    def statement(d: Data, w: Tensor) -> Statement:
        leaks = torch.view_as_real(d.A @ w)
        rate = bits(power(d.h @ w) / s.noise)
        return maximize(rate, above=at_least(leaks, 0), below=at_most(leaks, 0))

    problem = _stated(
        {"w": Ball(h.shape[1], 1.0)}, statement, h=s.in_si_units(h), A=s.in_si_units(A)
    )
    return problem, np.log2(1 + s.snr * np.linalg.norm(free, axis=(1, 2)) ** 2)


def surface_gain(s: Setting, way: str) -> Known:
    """One user's gain through 4 K elements, or through K + 1 that are all connected."""
    M = s.users + 1 if way == "unitary" else 4 * s.users
    direct, h, g = s.channels(), s.channels(M), s.channels(M)
    if way in ("unitary", "phases"):
        lengths = np.linalg.norm(h, axis=1) * np.linalg.norm(g, axis=1)
        best = (np.abs(direct) + (lengths if way == "unitary" else np.abs(h * g).sum(1))) ** 2
        one: Set = Unitary(M) if way == "unitary" else Phases(M)
    else:
        one = Phases(M, count := int(way[0]))
        best = np.array([known.few_bit_gain(*x, count) for x in zip(direct, h * g, strict=True)])

    def statement(d: Data, x: Tensor) -> Statement:
        return maximize(s.snr * power(d.direct + (d.h @ x if x.ndim == 2 else d.h * x) @ d.g))

    return _stated({"x": one}, statement, direct=direct, h=h, g=g), s.snr * best


def position(s: Setting, way: str) -> Known:
    """An antenna on a rail of four wavelengths, among K + 1 paths."""
    gains = s.channels(s.users + 1)
    cosines, low = s.random.uniform(-1, 1, gains.shape), 0 if way == "from 0" else -2

    def statement(d: Data, x: Tensor) -> Statement:
        turns = torch.exp(2j * math.pi * d.cosines * (x - low - 2))
        return maximize(s.snr * power(d.gains @ turns))

    problem = _stated({"x": Interval(1, low, low + 4)}, statement, gains=gains, cosines=cosines)
    best = [s.snr * known.best_place(*x, 2) for x in zip(gains, cosines, strict=True)]
    return problem, best


def sum_rate(s: Setting, way: str) -> Known:
    """The downlink's sum rate through 16 elements. The compiled `search` stands for the optimum."""
    K, M = s.users, 16
    N = max(K // 2, 1) if way == "more users than antennas" else K
    H_d, H_r, G = s.in_si_units(s.channels(K, N)), s.in_si_units(s.channels(K, M)), s.channels(M, N)
    G = G / math.sqrt(M)

    def statement(d: Data, phi: Tensor, W: Tensor) -> Statement:
        H = d.H_d + (d.H_r * phi) @ d.G
        return maximize(bits(downlink_sinrs(H, W, torch.tensor(s.noise))).sum())

    problem = _stated({"phi": Phases(M), "W": Ball((N, K), 1.0)}, statement, H_d=H_d, H_r=H_r, G=G)
    own = Downlink(H_d=H_d, H_r=H_r, G=G, P_BS=1.0, noise_power=s.noise)
    return problem, solver("search", starts=8)(own).sum_rate


_FLOORS = "ratio", "difference", "two sides", "rate", "dB", "inverse", "minimum", "cone"
_KINDS = {  # each with its ways of writing
    least_power: (*_FLOORS, "cone with equality"),
    weakest_user: ("rate", "SINR", "error", "epigraph"),
    capacity: ("powers", "amplitudes", "matrix"),
    uplink_powers: ("ratio", "difference"),
    secrecy: ("relu", "maximum"),
    distortionless: ("at 1", "at 0"),
    nulling: ("equalities at 0",),
    surface_gain: ("phases", "unitary", "1 bit", "2 bits"),
    position: ("from 0", "around 0"),
    sum_rate: ("as many antennas as users", "more users than antennas"),
}
WAYS = [(kind, way) for kind, ways in _KINDS.items() for way in ways]


class Family(NamedTuple):
    """Instances of one statement, size and SNR."""

    name: str
    problem: FormulationProblem
    optimum: np.ndarray


def family(number: int, draws: int, seed: int = 0, most_users: int = 32) -> Family:
    """Return a family. They take the ways in turn, with an SNR of −20 to 80 dB."""
    (kind, way), random = WAYS[number % len(WAYS)], np.random.default_rng([seed, number])
    users, snr = round(most_users ** random.uniform()), round(random.uniform(-20, 80))
    setting = Setting(random, draws, users, 10 ** (snr / 10), 10 ** random.uniform(-14, 0))
    problem, optimum = kind(setting, way)
    name = f"{kind.__name__.replace('_', ' ')}, {way}, K = {users}, {snr} dB"
    return Family(name, problem, np.asarray(optimum))
