"""The paper's geometry and fading, drawn reproducibly."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, field, fields
from numbers import Integral
from typing import Any

import numpy as np

from unfold.errors import require
from unfold.system.layout import MAX_SIZES
from unfold.system.problem import Problem
from unfold.system.variables import from_decibels

# Seeds are split by purpose, so that no test draw can also be a training draw.
SPLITS = ("test", "train", "validation", "teacher", "generate")


@dataclass
class Scenario:
    """A scene in metres, dB and dBm. The defaults are the paper's setting.

    conf/scenario/paper.yaml explains each setting.
    """

    M: int = 100
    K: int = 4
    Nt: int = 4
    Nr: int = 4
    bs_position: list[float] = field(default_factory=lambda: [0.0, 0.0, 4.5])
    ris_position: list[float] = field(default_factory=lambda: [0.0, -100.0, 2.5])
    target_position: list[float] = field(default_factory=lambda: [0.0, 6.0, 12.5])
    user_radius: float = 10.0
    user_height: float = 1.5
    array_axis: list[float] = field(default_factory=lambda: [0.0, 1.0, 0.0])
    element_spacing: float = 0.5
    reference_gain_dB: float = -30.0
    exponent_bs_user: float = 3.6
    exponent_bs_ris: float = 2.7
    exponent_ris_user: float = 2.4
    exponent_bs_target: float = 2.2
    direct_blockage_dB: float = 0.0
    rician_bs_ris_dB: float | None = 4.0
    rician_si_dB: float | None = 5.0
    rician_users_dB: float | None = None
    si_dB: float = -110.0
    si_los_phase_step: float = 0.0
    P_BS_dBm: float = 30.0
    P_U_dBm: Any = 20.0
    noise_power_dBm: float = -90.0
    Gamma_r_dB: float | None = 5.0
    rcs: float = 1.0
    weights: Any = 1.0
    min_rate: Any = 0.0
    phase_bits: int = 0
    csi_nmse: float = 0.0
    bs_ris_gain_dB: float = 0.0
    ris_user_gain_dB: float = 0.0
    user_correlation: float = 0.0
    target_alignment: float = 0.0
    rayleigh_target: bool = False

    def __post_init__(self) -> None:
        for setting in fields(self):  # NumPy's numbers, arrays and tuples serve too
            if isinstance(value := getattr(self, setting.name), np.ndarray | np.generic | tuple):
                setattr(self, setting.name, np.asarray(value).tolist())
        for name, most in MAX_SIZES.items():
            size, least = getattr(self, name), int(name != "M")
            require(
                isinstance(size, int) and least <= size <= most,
                f"scenario.{name} is {size}; expected a whole number, {least} to {most}",
            )
        for name in ("bs_position", "ris_position", "target_position", "array_axis"):
            require(np.shape(getattr(self, name)) == (3,), f"scenario.{name} must be [x,y,z]")
        for setting in fields(self):
            value = getattr(self, setting.name)
            optional = value is None and setting.type == float | None
            listed = isinstance(value, list) and setting.type not in (float, int, float | None)
            entries = value if listed else [0 if optional else value]
            require(
                all(isinstance(x, int | float) and math.isfinite(x) for x in entries),
                f"scenario.{setting.name} is {value!r}; expected finite numbers",
            )
            if setting.name.startswith(("exponent", "user_radius", "element_spacing")):
                require(value >= 0, f"scenario.{setting.name} is {value}; expected 0 or more")
        for name in ("user_correlation", "target_alignment"):
            share = getattr(self, name)
            require(0 <= share <= 1, f"scenario.{name} is {share}; expected 0 to 1")
        require(any(self.array_axis), "scenario.array_axis must not be [0,0,0]")
        for name in ("ris_position", "target_position"):
            require(getattr(self, name) != self.bs_position, f"scenario.{name} is at the BS")

    def draw(self, count: int, seed: int = 0, split: str = "test", batch: int = 0) -> Problem:
        """Return `count` random instances; see `Source`."""
        return draw(self, numbers(count, seed, split, batch), seed, split)

    def limits(self) -> dict[str, Any]:
        """Return the problem variables that are not channels."""
        names = ("P_BS_dBm", "P_U_dBm", "noise_power_dBm", "rcs", "weights", "min_rate")
        limits = {name: getattr(self, name) for name in (*names, "phase_bits", "csi_nmse")}
        limits["Gamma_r_dB"] = -np.inf if self.Gamma_r_dB is None else self.Gamma_r_dB
        return limits

    def cosine(self, offset: np.ndarray) -> np.ndarray:
        """Return the cosine between the arrays' axis and offsets (..., 3)."""
        axis = np.array(self.array_axis) / np.linalg.norm(self.array_axis)
        return offset @ axis / np.maximum(np.linalg.norm(offset, axis=-1), 1e-12)

    def steering(self, elements: int, cosine: np.ndarray) -> np.ndarray:
        """Return exp(j 2π spacing · i · cosine) for elements i, shape (..., elements)."""
        return np.exp(2j * np.pi * self.element_spacing * cosine[..., None] * np.arange(elements))

    def amplitude(self, offset: np.ndarray, exponent: float) -> np.ndarray:
        """Return √(reference gain · distance^-exponent), with distances of at least 1 m."""
        distance = np.maximum(np.linalg.norm(offset, axis=-1), 1.0)
        return np.sqrt(from_decibels(self.reference_gain_dB) * distance**-exponent)

    def user_positions(self, uniform: np.ndarray) -> np.ndarray:
        """Map uniform numbers (..., 2) to points (..., 3) on the half disc x ≥ x_RIS."""
        radius, angle = self.user_radius * np.sqrt(uniform[..., 0]), np.pi * (uniform[..., 1] - 0.5)
        x, y, _ = self.ris_position
        height = np.full_like(radius, self.user_height)
        return np.stack([x + radius * np.cos(angle), y + radius * np.sin(angle), height], -1)


def numbers(count: int, seed: int, split: str, batch: int) -> range:
    """Check the arguments of a source's `draw`, and return the numbers of its instances."""
    for name, value, least in (("count", count, 1), ("seed", seed, 0), ("batch", batch, 0)):
        require(
            isinstance(value, Integral) and value >= least,
            f"{name} is {value}; expected a whole number, {least} or more",
        )
    require(split in SPLITS, f"split is {split}; expected one of {', '.join(SPLITS)}")
    return range(batch * count, (batch + 1) * count)


def generator(seed: int, split: str, index: int, purpose: int = 0) -> np.random.Generator:
    """Return the random numbers of one draw."""
    return np.random.default_rng([purpose, SPLITS.index(split), index, seed])


def complex_normal(random: np.random.Generator, shape: Sequence[int]) -> np.ndarray:
    """Return CN(0, 1) entries."""
    return random.standard_normal((*shape, 2)).view(complex)[..., 0] * math.sqrt(0.5)


def _rician(factor_dB: float | None, direct: np.ndarray, scattered: np.ndarray) -> np.ndarray:
    factor = 0.0 if factor_dB is None else from_decibels(factor_dB)
    return (np.sqrt(factor) * direct + scattered) / np.sqrt(1 + factor)


def _blend(share: float, common: np.ndarray, own: np.ndarray) -> np.ndarray:
    """Return a link that has `share` of its power in `common`."""
    return math.sqrt(share) * common + math.sqrt(1 - share) * own if share else own


def _extra_fading(sizes: list[int], indices: Sequence[int], seed: int, split: str) -> list:
    """Return CN(0, 1) vectors (n, size), from a stream that leaves the other links as they are."""
    rows = [complex_normal(generator(seed, split, index, 3), [sum(sizes)]) for index in indices]
    return np.split(np.reshape(rows, (len(indices), sum(sizes))), np.cumsum(sizes)[:-1], 1)


def draw(scenario: Scenario, indices: Sequence[int], seed: int = 0, split: str = "test") -> Problem:
    """Return the draws with the given numbers. Draw i depends on the seed, split and i alone."""
    s, n = scenario, len(indices)
    M, K, Nt, Nr = s.M, s.K, s.Nt, s.Nr
    uniform = np.empty((n, K, 2))
    at_bs, at_ris = np.empty((n, K + Nt, Nr), complex), np.empty((n, M, K + Nt + Nr), complex)
    for place, index in enumerate(indices):
        # The surface comes last, so that a sweep over M keeps the users and their links.
        random = generator(seed, split, index)
        uniform[place] = random.random((K, 2))
        at_bs[place] = complex_normal(random, at_bs.shape[1:])
        at_ris[place] = complex_normal(random, at_ris.shape[1:])

    sensing, to_bs = sensing_links(s, at_bs[:, K:]), at_bs[:, :K]
    if s.rayleigh_target or s.target_alignment:
        h_T, h_R, turns = _extra_fading([Nt, Nr, K], indices, seed, split)
        gain = np.abs(sensing["h_R"][0])
        if s.rayleigh_target:
            sensing |= {"h_T": gain * h_T, "h_R": gain * h_R}
        behind = (turns / np.abs(turns))[..., None] * sensing["h_R"][..., None, :] / gain
        to_bs = _blend(s.target_alignment, behind, to_bs)

    bs, ris = np.array(s.bs_position), np.array(s.ris_position)
    users = s.user_positions(uniform)

    def user_link(origin: np.ndarray, exponent: float, scattered: np.ndarray) -> np.ndarray:
        link = scattered
        if s.rician_users_dB is not None:
            direct = s.steering(scattered.shape[-1], s.cosine(users - origin))
            link = _rician(s.rician_users_dB, direct, scattered)
        link = s.amplitude(users - origin, exponent)[..., None] * link
        link[:, 1:] = _blend(s.user_correlation, link[:, :1], link[:, 1:])
        return link.swapaxes(1, 2)

    def ris_link(scattered: np.ndarray) -> np.ndarray:
        toward_ris = s.steering(scattered.shape[-1], s.cosine(ris - bs))
        direct = np.outer(s.steering(M, s.cosine(bs - ris)), toward_ris.conj())
        gain = s.amplitude(ris - bs, s.exponent_bs_ris) * np.sqrt(from_decibels(s.bs_ris_gain_dB))
        return gain * _rician(s.rician_bs_ris_dB, direct, scattered)

    blockage, ris_gain = np.sqrt(from_decibels([-s.direct_blockage_dB, s.ris_user_gain_dB]))
    return Problem(
        G_t=ris_link(at_ris[..., K : K + Nt]),
        G_r=ris_link(at_ris[..., K + Nt :]),
        h_BU=blockage * user_link(bs, s.exponent_bs_user, to_bs),
        h_RU=ris_gain * user_link(ris, s.exponent_ris_user, at_ris[..., :K].swapaxes(1, 2)),
        **sensing,
        **s.limits(),
    )


def sensing_links(scenario: Scenario, scattered: np.ndarray) -> dict[str, Any]:
    """Return the line-of-sight h_T and h_R, and the Rician H_s around `scattered` (n, Nt, Nr)."""
    s = scenario
    offset = np.array(s.target_position) - np.array(s.bs_position)
    gain = s.amplitude(offset, s.exponent_bs_target)
    direct = np.exp(1j * s.si_los_phase_step * np.subtract.outer(range(s.Nt), range(s.Nr)))
    return {
        "h_T": gain * s.steering(s.Nt, s.cosine(offset)),
        "h_R": gain * s.steering(s.Nr, s.cosine(offset)),
        "H_s": np.sqrt(from_decibels(s.si_dB)) * _rician(s.rician_si_dB, direct, scattered),
    }
