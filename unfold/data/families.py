"""Random test instances for `unfold families`, made independently of the training mixture."""

import itertools
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from unfold.data.drawing import FAMILIES, complex_normal, generator
from unfold.io.values import from_decibels
from unfold.system.problem import Problem

OPTIONS = (
    "weights",
    "min_rate",
    "phase_bits",
    "P_total",
    "no_radar",
    "tight_radar",
    "clutter",
    "more_targets",
    "ris_echo",
    "strong_si",
    "no_direct",
    "unequal_users",
)
_OF_RADAR = {"tight_radar", "clutter", "more_targets", "ris_echo", "strong_si"}
PAIRS = [
    pair
    for pair in itertools.combinations(OPTIONS, 2)
    if not ("no_radar" in pair and _OF_RADAR.intersection(pair))
]
Random = np.random.Generator


def _waves(random: Random, shape: tuple[int, ...], size: int, near: bool = False) -> np.ndarray:
    """Return responses (*shape, size) of a half-wavelength line array to random sources.

    A `near` source is one to three apertures away, so that its wavefront is curved.
    """
    places, cosine = np.arange(size) / 2, random.uniform(-1, 1, (*shape, 1))
    distance = random.uniform(1, 3, (*shape, 1)) * size / 2 if near else 1e6
    return np.exp(-2j * np.pi * np.sqrt(distance**2 + places**2 - 2 * distance * places * cosine))


def _paths(count: int, near: bool = False) -> Callable[[Random, int, int, int], np.ndarray]:
    def link(random: Random, n: int, rows: int, columns: int) -> np.ndarray:
        gains = complex_normal(random, (n, count))
        gains /= np.linalg.norm(gains, axis=1, keepdims=True)
        ends = (_waves(random, (n, count), size, near) for size in (rows, columns))
        return np.einsum("np,npi,npj->nij", gains, *ends)

    return link


# Each gives n matrices between two arrays, at a mean power of 1 per entry.
KINDS: dict[str, Callable[[Random, int, int, int], np.ndarray]] = {
    "real": lambda random, *shape: random.standard_normal(shape),
    "line_of_sight": _paths(1),
    "few_paths": _paths(3),
    "near_field": _paths(2, near=True),
    "rayleigh": lambda random, *shape: complex_normal(random, shape),
}


class Family(NamedTuple):
    """Instances of one size, one kind of channel and one set of levels, with two options."""

    number: int
    kind: str
    options: tuple[str, str]
    problem: Problem

    def __str__(self) -> str:
        _, M, K, Nt, Nr = self.problem.sizes
        return f"{self.number}: {self.kind}, {' + '.join(self.options)}, {M=} {K=} {Nt=} {Nr=}"


def family(number: int, draws: int, seed: int = 0) -> Family:
    """Return a family. Any len(PAIRS) × len(KINDS) consecutive numbers cover all combinations.

    The noise and the budgets are 1. A user's SNR per antenna is −15 to 25 dB on the direct path,
    and −5 to 40 dB through the surface with aligned phases. The radar floor is 0 to 15 dB.
    """
    random = generator(seed, "test", number, FAMILIES)
    kind, on = list(KINDS)[number % len(KINDS)], PAIRS[number // len(KINDS) % len(PAIRS)]
    M, (K, Nt, Nr) = round(2 ** random.uniform(3, 8)), random.integers([1, 1, 2], 9).tolist()

    def level(low: float, high: float, *shape: int) -> np.ndarray:
        """Return amplitudes whose power is uniform in dB from `low` to `high`."""
        return from_decibels(random.uniform(low, high, shape) / 2)

    direct, reflected = level(-15, 25), level(-5, 40) / M
    si = (level(25, 45), level(10, 35)) if "strong_si" in on else (level(-10, 20), level(-30, 0))
    floor, margin = level(0, 15), level(2, 8) if "tight_radar" in on else level(10, 30)
    users = level(-20, 0, K) if "unequal_users" in on else 1.0
    targets = int(random.integers(1, max(Nr // 2, 2))) * ("more_targets" in on)
    L = targets + int(random.integers(1, 7)) * ("clutter" in on)
    # With the beam on it alone, a target's SINR is `margin` above its floor, or above their sum.
    echo = np.sqrt(floor * margin * np.sqrt((1 + targets) / (Nt * Nr)))
    limits: dict[str, Any] = {"P_BS": 1, "P_U": 1, "noise_power": 1, "Gamma_r": floor**2}
    limits["scatter_Gamma"] = floor**2 * (np.arange(L) < targets)
    limits["scatter_rcs"] = np.where(np.arange(L) < targets, 1, level(-5, 20, L) ** 2)
    if "no_radar" in on:
        limits["Gamma_r"] = 0
    if "weights" in on:
        limits["weights"] = level(-10, 0, K)[None] ** 2
    if "phase_bits" in on:
        limits["phase_bits"] = random.integers(1, 4)
    if "P_total" in on:
        limits["P_total"] = 1 if random.random() < 0.6 else random.uniform(1, max(K - 1, 1))
    if "min_rate" in on:
        snr = Nr * ((direct * ("no_direct" not in on)) ** 2 + (reflected * M / K) ** 2) * users**2
        share = np.minimum(random.uniform(0.2, 0.8) * min((Nr - 1 - targets) / K, 1), snr / 10)
        limits["min_rate"] = -np.log2(1 - np.broadcast_to(share, (1, K)).clip(0.01))
    ris_path, direct_path = level(-12, 0), level(-20, -3) if "ris_echo" in on else 1.0

    def link(rows: int, columns: int) -> np.ndarray:
        return KINDS[kind](random, draws, rows, columns)

    def each(size: int, count: int) -> np.ndarray:
        return np.concatenate([link(size, 1) for _ in range(count)], 2)

    hop = si[1] / np.sqrt(M)
    links = {"G_r": link(M, Nr), "G_t": link(M, Nt), "H_s": si[0] * link(Nt, Nr)}
    # Both hops at the BS have one gain, which gives the SI through the surface its level.
    links |= {name: np.sqrt(hop) * links[name] for name in ("G_r", "G_t")}
    links["h_BU"] = direct * users * each(Nr, K) * ("no_direct" not in on)
    links["h_RU"] = reflected / np.sqrt(hop) * users * each(M, K)
    echoes = {("h_T", "scatter_T"): direct_path * echo * each(Nt, 1 + L)}
    echoes["h_R", "scatter_R"] = direct_path * echo * each(Nr, 1 + L)
    if "ris_echo" in on:
        gain = 4 * ris_path * echo / (M * np.sqrt(hop))
        echoes["h_RT", "scatter_RIS"] = gain * each(M, 1 + L)
    for (target, others), columns in echoes.items():
        links[target], links[others] = columns[..., 0], columns[..., 1:]
    return Family(number, kind, on, Problem(**dict[str, Any](links), **limits))
