"""The random mixture of scenarios that the shipped models are trained on.

The order of the random calls fixes the training data, so a change to it changes every model.
"""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from unfold.data.drawing import MIXTURE, draw, generator, numbers
from unfold.data.scenario import Scenario
from unfold.io.values import from_decibels, to_decibels
from unfold.system.problem import Problem, concatenate

_DRAWS_PER_SCENE = 4
_RIS_SIZES = (10, 16, 32, 48, 64, 64, 100, 100, 100, 144, 256) * 3 + (400, 400, 1000)
_SWEPT_SIZES = (  # M, K, Nt and Nr
    (25, 50, 64, 100, 100, 100, 100, 150, 200, 256),
    (2, 3, 4, 4, 4, 4, 5, 6, 7, 8),
    (4,) * 8 + (6, 8),
    (4,) * 8 + (6, 8),
)
_HARD_SHARE = 0.6  # of the scenes
_RANDOM_LEVELS_SHARE = 0.35  # of the hard scenes; the others are one of the _HARD_KINDS
_EXTRA_CONSTRAINT_SHARE = 0.25  # of the hard scenes also get minimum rates or few-bit phases
_SHARED_BUDGET_SHARE = 0.25  # of the scenes
_SCATTERER_SHARE = 0.25  # of the batches
_HARD_KINDS = {  # with their relative frequencies
    "tight_radar": 3,
    "fair": 2,
    "fair_tight_radar": 1,
    "iid_rayleigh": 1,
    "ris_near_bs": 1.5,
    "correlated_users": 1,
    "users_behind_target": 4,
    "blocked_direct": 2,
    "huge_si": 1.5,
    "few_bits": 1,
    "hidden_target": 4,
}
_UNIT_LINKS: dict[str, Any] = {  # every channel is CN(0, 1), and the noise is 1 W
    **dict.fromkeys(("exponent_bs_user", "exponent_bs_ris", "exponent_ris_user"), 0.0),
    **dict.fromkeys(("exponent_bs_target", "reference_gain_dB", "si_dB"), 0.0),
    **dict.fromkeys(("rician_bs_ris_dB", "rician_si_dB", "rician_users_dB")),
    "rayleigh_target": True,
    "noise_power_dBm": 30.0,
}


def _sizes(random: np.random.Generator) -> Scenario:
    M = int(random.choice(_RIS_SIZES))
    if random.random() < 0.4:
        return Scenario(M=M)
    Nr = int(random.choice([2, 3, 4, 4, 4, 6, 6, 8, 16, 32]))
    K = int(np.clip(Nr + random.integers(-4, 6), 1, 10) if Nr < 16 else random.integers(2, 8))
    return Scenario(M=M, K=K, Nt=int(random.choice([1, 2, 3, 4, 4, 4, 6, 6, 8])), Nr=Nr)


def _ordinary(random: np.random.Generator, sizes: Scenario) -> Scenario:
    """Return the paper's scene with each of several aspects changed at random."""
    s, uniform = sizes, random.uniform

    def sometimes(chance: float) -> bool:
        return bool(random.random() < chance)

    if sometimes(0.5):
        distance, bearing, target = uniform(40, 130), uniform(0, np.pi), uniform(0, np.pi)
        s = replace(
            s,
            ris_position=[distance * np.sin(bearing), distance * np.cos(bearing), 2.5],
            target_position=[0.0, 10 * np.cos(target), 4.5 + 10 * np.sin(target)],
            user_radius=uniform(5, 25),
            si_los_phase_step=uniform(0, np.pi),
        )
    if sometimes(0.5):
        s = replace(s, P_U_dBm=(uniform(-3, 30) + uniform(-3, 3, s.K)).tolist())
    if sometimes(0.4):  # a stronger path through the RIS, as a larger surface would give
        s = replace(s, exponent_ris_user=uniform(1.2, 2.4))
    if sometimes(0.3):
        s = replace(s, rician_bs_ris_dB=uniform(-5, 35))
    if sometimes(0.25):
        s = replace(s, direct_blockage_dB=uniform(0, 25))
    if sometimes(0.15):
        s = replace(s, rician_users_dB=uniform(0, 20))
    if sometimes(0.45):
        s = replace(s, si_dB=uniform(-120, -80) if sometimes(0.4) else uniform(-95, -85))
    if sometimes(0.25):
        s = replace(s, P_BS_dBm=uniform(24, 40))
    if sometimes(0.3):
        s = replace(s, weights=uniform(0.2, 2, s.K).tolist())

    floors = (5.0, uniform(-5, _radar_bound(s) - 10), None)
    return replace(s, Gamma_r_dB=floors[random.choice(3, p=[0.5, 0.3, 0.2])])


def _random_levels(random: np.random.Generator, sizes: Scenario) -> Scenario:
    """Return a scene without path loss, in which each channel has a random gain."""
    uniform, surface = random.uniform, float(to_decibels(sizes.M))
    hop = uniform(-25, 35) / 2 - surface / 2  # so the SI through the surface is -25 to 35 dB
    settings: dict[str, Any] = _UNIT_LINKS | {
        "P_BS_dBm": 30.0,
        "P_U_dBm": (30 + uniform(-15, 0, sizes.K) * (random.random() < 0.3)).tolist(),
        "direct_blockage_dB": uniform(-25, 25),
        "bs_ris_gain_dB": hop,
        "ris_user_gain_dB": uniform(0, 40) - 2 * surface - hop,
        "si_dB": uniform(-10, 45),
        "target_blockage_dB": uniform(-12, 0),
        "rician_bs_ris_dB": uniform(-10, 25),
        "rician_users_dB": uniform(-10, 20) if random.random() < 0.3 else None,
        "weights": uniform(0.1, 1, sizes.K).tolist() if random.random() < 0.3 else 1.0,
    }
    s = replace(sizes, **settings)
    floor = min(_radar_bound(s) - uniform(3, 15), uniform(0, 15))
    return replace(s, Gamma_r_dB=floor if random.random() < 0.8 else None)


def _with_shared_budget(random: np.random.Generator, s: Scenario) -> Scenario:
    """Return the scene with a sum-power budget P_total. Without a radar it is a downlink's dual."""
    each, only_total = float(np.max(s.P_U_dBm)), random.random() < 0.7
    total = each + random.uniform(0, 1) * to_decibels(s.K) + 3 * only_total
    senses = s.ris_echo or random.random() < 0.4
    own, floor = None if only_total else s.P_U_dBm, s.Gamma_r_dB if senses else None
    stronger = random.uniform(0, 25) * (random.random() < 0.5)  # as downlink papers place the RIS
    s = replace(s, ris_user_gain_dB=s.ris_user_gain_dB + stronger * (not senses))
    return replace(s, P_total_dBm=total, P_U_dBm=own, Gamma_r_dB=floor)


def _radar_bound(s: Scenario) -> float:
    """Return the radar SINR without interference, in dB."""
    offset = np.array(s.target_position) - np.array(s.bs_position)
    echo = to_decibels(s.amplitude(offset, s.exponent_bs_target) ** 4 * s.Nt * s.Nr)
    return float(echo - 2 * s.target_blockage_dB + s.P_BS_dBm - s.noise_power_dBm)


def _direction(random: np.random.Generator) -> np.ndarray:
    vector = random.standard_normal(3)
    return vector / np.linalg.norm(vector)


def _hidden_target(random: np.random.Generator, s: Scenario) -> dict[str, Any]:
    """Return the settings of a target beside a RIS near the BS, with users near it or far away."""
    uniform, near = random.uniform, random.random() < 0.3
    bearing = uniform(0, np.pi) if random.random() < 0.4 else np.pi
    hop = uniform(10, 30) * np.array([np.sin(bearing), np.cos(bearing), -0.1])
    beside, coherent = uniform(2.5, 6) * _direction(random), uniform(10, 25)
    path = s.M * s.amplitude(hop, s.exponent_bs_ris) * s.amplitude(beside, s.exponent_ris_target)
    gain = (coherent - to_decibels(path**4 * s.Nt * s.Nr) - s.P_BS_dBm + s.noise_power_dBm) / 2
    return {
        "ris_position": s.bs_position + hop,
        "target_position": s.bs_position + hop + beside,
        "target_blockage_dB": uniform(12, 30) if random.random() < 0.7 else 100.0,
        "ris_echo": True,
        "bs_ris_gain_dB": gain,  # with aligned phases, the echo's SNR is then `coherent` dB
        "Gamma_r_dB": coherent - uniform(5, 14),
        "user_box": None if near else [[0, -110, 1.5], [15, -60, 1.5]],
        "P_U_dBm": uniform(-15, 0) if near else uniform(12, 25),
    }


def _with_scatterers(random: np.random.Generator, s: Scenario, count: int) -> Scenario:
    """Return the scene with clutter and further targets, about as far away as its target."""
    distance = np.linalg.norm(np.subtract(s.target_position, s.bs_position))
    places = [distance * random.uniform(0.7, 1.4) * _direction(random) for _ in range(count)]
    targets = random.random(count) < random.choice([0, 0.5, 1]) * (s.Gamma_r_dB is not None)
    targets[max(s.Nr - 2, 0) :] = False  # each takes an antenna from the users
    floor = min(s.Gamma_r_dB or 0, random.uniform(0, 12))
    return replace(
        s,
        scatter_positions=np.add(s.bs_position, places),
        scatter_rcs=from_decibels(np.where(targets, 0, random.uniform(0, 25, count))),
        scatter_Gamma_dB=[floor if is_target else None for is_target in targets],
        scatter_blockage_dB=np.where(targets, 0, s.target_blockage_dB),
    )


def _changes(kind: str, random: np.random.Generator, s: Scenario) -> dict[str, Any]:
    """Return the settings that make a scene hard in one way."""
    uniform = random.uniform
    if kind == "tight_radar":
        gap = 10 ** uniform(-0.2, 0.5 if random.random() < 0.6 else 1.1)
        return {"Gamma_r_dB": _radar_bound(s) - gap, "si_dB": min(s.si_dB, -105.0)}
    if kind in ("fair", "fair_tight_radar"):
        # Linear receivers need Σ SINR / (1 + SINR) < Nr; `load` is the share of that asked for.
        floor = 5.0 if kind == "fair" else _radar_bound(s) - uniform(8, 16)
        load = uniform(0.6, 0.95) if kind == "fair" else uniform(0.5, 0.8)
        each = np.clip((load * s.Nr - 1 / (1 + from_decibels(-floor))) / s.K, 0.05, 0.77)
        return {
            "min_rate": float(-np.log2(1 - each)),
            "Gamma_r_dB": floor,
            "P_U_dBm": uniform(19, 26),
            "si_dB": min(s.si_dB, -100.0),
            "direct_blockage_dB": 0.0,
        }
    if kind == "iid_rayleigh":
        budgets = {name: 30 + uniform(0, 15) for name in ("P_BS_dBm", "P_U_dBm")}
        return _UNIT_LINKS | budgets | {"Gamma_r_dB": uniform(0, 8)}
    if kind == "ris_near_bs":
        shift, bits = uniform(10, 30), int(random.choice([0, 0, 0, 1, 1, 2]))
        return {"bs_ris_gain_dB": shift, "ris_user_gain_dB": -shift, "phase_bits": bits}
    if kind == "correlated_users":
        return {"user_correlation": 1 - 10 ** uniform(-4, -1), "P_U_dBm": uniform(20, 45)}
    if kind == "users_behind_target":
        return {
            "target_alignment": 1 - 10 ** uniform(-2.7, -1.2),
            "P_U_dBm": uniform(28, 48),
            "ris_user_gain_dB": uniform(-45, -15),
            "Gamma_r_dB": _radar_bound(s) - uniform(8, 20),
            "si_dB": min(s.si_dB, -100.0),
        }
    if kind == "blocked_direct":
        weak = {"P_U_dBm": uniform(5, 25), "rician_bs_ris_dB": uniform(0, 30)}
        return {"direct_blockage_dB": uniform(10, 70)} | (weak if random.random() < 0.5 else {})
    if kind == "hidden_target":
        return _hidden_target(random, s)
    if kind == "huge_si":
        return {"si_dB": uniform(-90, -62), "Gamma_r_dB": 5.0}
    return {"phase_bits": int(random.integers(1, 4))}


def _scene(random: np.random.Generator, sizes: Scenario, kinds: dict[str, float]) -> Scenario:
    """Return the paper's scene or a varied one, made hard unless `kinds` is empty."""
    scene = _ordinary(random, sizes) if random.random() < 0.5 else sizes
    if not kinds:
        return scene
    if random.random() < _RANDOM_LEVELS_SHARE:
        scene = _random_levels(random, sizes)
    else:
        shares = np.array(list(kinds.values()))
        kind = random.choice(list(kinds), p=shares / shares.sum())
        scene = replace(scene, **_changes(kind, random, scene))
    if random.random() < _EXTRA_CONSTRAINT_SHARE:
        # The bound on each user's SINR / (1 + SINR) leaves one receive antenna to the radar.
        bound = 0.7 * max(scene.Nr - 1, 0.5) / scene.K
        floor = float(-np.log2(1 - random.uniform(0.1, 1) * min(bound, 0.6)))
        bits = int(random.integers(1, 4))
        few = random.random() < 0.3
        scene = replace(scene, phase_bits=bits) if few else replace(scene, min_rate=floor)
    return scene


@dataclass(frozen=True)
class Sweeps:
    """A source of the paper's scene, in which the settings that its figures sweep vary together.

    With `constrained`, every instance has minimum rates, few-bit phases or both.
    """

    constrained: bool

    def draw(self, count: int, seed: int = 0, split: str = "test", batch: int = 0) -> Problem:
        """Return `count` instances of one random size, each with limits and an SI of its own."""
        random = generator(seed, split, batch, MIXTURE)
        M, K, Nt, Nr = (int(random.choice(sizes)) for sizes in _SWEPT_SIZES)
        s = Scenario(M=M, K=K, Nt=Nt, Nr=Nr)
        problem = draw(s, numbers(count, seed, split, batch), seed, split)

        def varied(chance: float, low: float, high: float, usual: float) -> np.ndarray:
            return np.where(random.random(count) < chance, random.uniform(low, high, count), usual)

        si = from_decibels((varied(0.45, -120, -80, s.si_dB) - s.si_dB) / 2)
        # Each user's SINR / (1 + SINR), within what the antennas beside the radar's can carry.
        load = varied(0.6 * self.constrained, 0.05, min(0.7 * (Nr - 0.8) / K, 0.7), 0.0)
        bits = random.integers(1, 4, count) * ((load == 0) | (random.random(count) < 0.25))
        return problem.replace(
            H_s=si[:, None, None] * problem.H_s,
            Gamma_r_dB=varied(0.45, 0, _radar_bound(s) - 5, 5.0),
            P_U_dBm=np.outer(varied(0.2, 10, 30, 20.0), np.ones(K)),
            min_rate=np.outer(np.log2(1 / (1 - load)), np.ones(K)),
            phase_bits=bits * self.constrained,
        )


@dataclass(frozen=True)
class Mixture:
    """A source of instances from many random scenarios.

    `hard` adds scenes with tight floors, few-bit phases or strong interference. Scatterers and
    echoes through the RIS need both `hard` and `reflectors`. With `shared_budgets`, some scenes
    have a P_total, among them the uplink duals of downlinks.
    """

    hard: bool = True
    reflectors: bool = True
    shared_budgets: bool = False

    def draw(self, count: int, seed: int = 0, split: str = "test", batch: int = 0) -> Problem:
        """Return `count` instances of one random size, from many scenes; see `Source`."""
        draws, parts = numbers(count, seed, split, batch), []
        random = generator(seed, split, batch, MIXTURE)
        sizes, scatterers = _sizes(random), 0
        kinds = {k: v for k, v in _HARD_KINDS.items() if self.reflectors or k != "hidden_target"}
        if self.hard and self.reflectors and random.random() < _SCATTERER_SHARE:
            scatterers = int(random.integers(1, np.clip(sizes.Nt + sizes.Nr - 3, 2, 12)))
        for start in range(0, count, _DRAWS_PER_SCENE):
            hard = self.hard and random.random() < _HARD_SHARE
            scene = _scene(random, sizes, kinds if hard else {})
            if self.shared_budgets and random.random() < _SHARED_BUDGET_SHARE:
                scene = _with_shared_budget(random, scene)
            scene = _with_scatterers(random, scene, scatterers) if scatterers else scene
            parts.append(draw(scene, draws[start : start + _DRAWS_PER_SCENE], seed, split))
        return concatenate(parts, count)
