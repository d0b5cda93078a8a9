"""Random channels of a scenario, drawn reproducibly."""

import math
from collections.abc import Callable, Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from unfold.data.scenario_settings import ScenarioSettings
from unfold.errors import require, require_counts
from unfold.io.values import from_decibels
from unfold.system.downlink import Downlink, reciprocal
from unfold.system.problem import Problem

# Each split and each purpose has its own random stream, so no test draw is also a training draw.
SPLITS = ("test", "train", "validation", "teacher", "generate")
# The purposes of random numbers. Each has its own stream.
FADING, MIXTURE, ERRORS, EXTRA_FADING, PERTURBATIONS, REFLECTORS, MOTION, FAMILIES = range(8)


def numbers(count: int, seed: int, split: str, batch: int) -> range:
    """Check the arguments of a source's `draw`, and return the numbers of its instances."""
    require_counts(1, count=count)
    require_counts(0, seed=seed, batch=batch)
    require(split in SPLITS, f"split is {split}; expected one of {', '.join(SPLITS)}")
    return range(batch * count, (batch + 1) * count)


def generator(seed: int, split: str, index: int, purpose: int = FADING) -> np.random.Generator:
    """Return the random generator of draw number `index`."""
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


def _amplitude(decibels: float | np.ndarray) -> np.ndarray:
    return np.sqrt(from_decibels(decibels))


def self_interference(s: ScenarioSettings, scattered: np.ndarray) -> np.ndarray:
    """Return the Rician H_s (n, Nt, Nr), given the CN(0, 1) entries of its scattered part."""
    direct = np.exp(1j * s.si_los_phase_step * np.subtract.outer(range(s.Nt), range(s.Nr)))
    return _amplitude(s.si_dB) * _rician(s.rician_si_dB, direct, scattered)


def reflector_places(
    s: ScenarioSettings, indices: Sequence[int], seed: int, split: str
) -> np.ndarray:
    """Return where the target, then each scatterer, stands: shape (n or 1, 1 + L, 3)."""
    places = np.array([s.target_position, *s.scatter_positions], float)[None]
    if not s.position_spread:
        return places
    randoms = (generator(seed, split, index, REFLECTORS) for index in indices)
    shifts = [random.uniform(-1, 1, places.shape[1:]) for random in randoms]
    return places + s.position_spread * np.reshape(shifts, (-1, *places.shape[1:]))


def _echo_links(
    s: ScenarioSettings, places: np.ndarray
) -> tuple[np.ndarray, dict[str, np.ndarray]]:
    """Return the target's path amplitude (n or 1, 1), and the reflectors' channels by name."""
    to_bs, to_ris = places - s.bs_position, places - s.ris_position
    losses = [s.target_blockage_dB, *np.broadcast_to(s.scatter_blockage_dB, places.shape[1] - 1)]
    gains = (s.amplitude(to_bs, s.exponent_bs_target) * _amplitude(-np.array(losses)))[..., None]
    hops = [("h_T", "scatter_T", gains * s.bs_response(s.Nt, to_bs))]
    hops.append(("h_R", "scatter_R", gains * s.bs_response(s.Nr, to_bs)))
    if s.ris_echo:
        ris_gains = s.amplitude(to_ris, s.exponent_ris_target)[..., None]
        hops.append(("h_RT", "scatter_RIS", ris_gains * s.ris_response(to_ris)))
    links = {}
    for target, others, hop in hops:
        links[target], links[others] = hop[:, 0], hop[:, 1:].swapaxes(1, 2)
    return gains[:, 0], links


class Fading:
    """The random parts of some draws: where users and reflectors stand, and CN(0, 1) entries.

    `at_bs` (n, K+Nt, Nr) has the entries for h_BU and H_s, and `at_ris` (n, M, K+Nt+Nr) those for
    h_RU, G_t and G_r. `extra` (n, Nt+Nr+K) serves `rayleigh_target` and `target_alignment`. A
    downlink is the reciprocal of an uplink with Nr = Nt.
    """

    def __init__(self, s: ScenarioSettings, indices: Sequence[int], seed: int, split: str) -> None:
        s = replace(s, Nr=s.Nt) if s.link == "downlink" else s
        n, M, K, Nt, Nr = len(indices), s.M, s.K, s.Nt, s.Nr
        self.scenario, uniform = s, np.empty((n, K, s.user_coordinates))
        self.at_bs = np.empty((n, K + Nt, Nr), complex)
        self.at_ris = np.empty((n, M, K + Nt + Nr), complex)
        self.extra = np.empty((n, Nt + Nr + K), complex)
        for place, index in enumerate(indices):
            # The surface comes last, so that a sweep over M keeps the users and their links.
            random = generator(seed, split, index)
            uniform[place] = random.random(uniform.shape[1:])
            self.at_bs[place] = complex_normal(random, self.at_bs.shape[1:])
            self.at_ris[place] = complex_normal(random, self.at_ris.shape[1:])
            if s.rayleigh_target or s.target_alignment:
                random = generator(seed, split, index, EXTRA_FADING)
                self.extra[place] = complex_normal(random, self.extra.shape[1:])
        self.users = s.user_positions(uniform)
        self.reflectors = reflector_places(s, indices, seed, split)

    def age(self, correlation: float, randoms: Sequence[np.random.Generator]) -> None:
        """Move the users' fading on by one slot: x ← ρ x + √(1 − ρ²) CN(0, 1)."""
        K = self.scenario.K
        for at_bs, at_ris, random in zip(self.at_bs, self.at_ris, randoms, strict=True):
            for fading in (at_bs[:K], at_ris[:, :K]):
                fading *= correlation
                fading += math.sqrt(1 - correlation**2) * complex_normal(random, fading.shape)

    def problem(self) -> Any:
        """Return the channels and limits."""
        s, K, Nt = self.scenario, self.scenario.K, self.scenario.Nt
        (gain, echoes), to_bs = _echo_links(s, self.reflectors), self.at_bs[:, :K]
        h_T, h_R, phasors = np.split(self.extra, [Nt, Nt + s.Nr], 1)
        if s.rayleigh_target:
            echoes |= {"h_T": gain * h_T, "h_R": gain * h_R}
        if s.target_alignment:
            to_target = self.reflectors[:, 0] - s.bs_position
            arrival = h_R if s.rayleigh_target else s.bs_response(s.Nr, to_target)
            behind = (phasors / np.abs(phasors))[..., None] * arrival[:, None]
            to_bs = _blend(s.target_alignment, behind, to_bs)
        from_bs, from_ris = self.users - s.bs_position, self.users - s.ris_position
        hop = np.subtract(s.ris_position, s.bs_position)

        def user_link(
            offsets: np.ndarray,
            exponent: float,
            link: np.ndarray,
            sight: Callable[[np.ndarray], np.ndarray] | None,
        ) -> np.ndarray:
            if sight and s.rician_users_dB is not None:
                link = _rician(s.rician_users_dB, sight(offsets), link)
            link = s.amplitude(offsets, exponent)[..., None] * link
            link[:, 1:] = _blend(s.user_correlation, link[:, :1], link[:, 1:])
            return link.swapaxes(1, 2)

        def ris_link(scattered: np.ndarray, at_ris: np.ndarray) -> np.ndarray:
            direct = np.outer(at_ris, s.bs_response(scattered.shape[-1], hop).conj())
            gain = s.amplitude(hop, s.exponent_bs_ris) * _amplitude(s.bs_ris_gain_dB)
            return gain * _rician(s.rician_bs_ris_dB, direct, scattered)

        at_bs = None if s.rayleigh_direct else lambda x: s.bs_response(s.Nr, x)
        h_BU = user_link(from_bs, s.exponent_bs_user, to_bs, at_bs)
        to_ris = self.at_ris[..., :K].swapaxes(1, 2)
        h_RU = user_link(from_ris, s.exponent_ris_user, to_ris, s.ris_response)
        h_BU, h_RU = _amplitude(-s.direct_blockage_dB) * h_BU, _amplitude(s.ris_user_gain_dB) * h_RU
        # An echo crosses the surface both ways, so G_r^H must see the BS where G_t does. Otherwise
        # this sign only relabels the phases.
        toward_bs = s.ris_response(-hop)
        inward = toward_bs.conj() if s.ris_echo else toward_bs
        G_r, limits = ris_link(self.at_ris[..., K + Nt :], inward), s.limits()
        if s.link == "downlink":
            limits = {name: x for name, x in limits.items() if name in Downlink.link.names}
            return Downlink(**reciprocal(h_BU, h_RU, G_r), **limits)
        variables: dict[str, Any] = echoes | limits
        return Problem(
            G_t=ris_link(self.at_ris[..., K : K + Nt], toward_bs),
            G_r=G_r,
            h_BU=h_BU,
            h_RU=h_RU,
            H_s=self_interference(s, self.at_bs[:, K:]),
            **variables,
        )


def draw(
    scenario: ScenarioSettings, indices: Sequence[int], seed: int = 0, split: str = "test"
) -> Any:
    """Return the draws with the given numbers. Draw i depends on the seed, split and i alone."""
    return Fading(scenario, indices, seed, split).problem()
