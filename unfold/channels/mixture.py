"""The wide mix of scenarios that the shipped models are trained on."""

from dataclasses import replace

import numpy as np

from unfold.channels.scenario import Scenario, draw, generator
from unfold.system.problem import Problem, concatenate
from unfold.system.variables import to_decibels

_DRAWS_PER_SCENE = 4


def _sizes(random: np.random.Generator) -> Scenario:
    M = int(random.choice([16, 32, 48, 64, 100, 100, 100, 144, 256, 400]))
    if random.random() < 0.5:
        return Scenario(M=M)
    Nr = int(random.choice([2, 3, 4, 4, 4, 6, 8]))
    K = int(np.clip(Nr + random.integers(-2, 5), 1, 10))
    return Scenario(M=M, K=K, Nt=int(random.choice([2, 3, 4, 4, 6, 8])), Nr=Nr)


def _scene(random: np.random.Generator, sizes: Scenario, tight: bool) -> Scenario:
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
    if sometimes(0.4):  # the RIS gains that larger surfaces have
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
    if sometimes(0.2):
        s = replace(s, weights=uniform(0.2, 2, s.K).tolist())

    offset = np.array(s.target_position) - np.array(s.bs_position)
    echo = to_decibels(s.amplitude(offset, s.exponent_bs_target) ** 4 * s.Nt * s.Nr)
    bound = float(echo + s.P_BS_dBm - s.noise_power_dBm)
    if tight:
        return replace(s, Gamma_r_dB=bound - uniform(2.5, 6 if sometimes(0.7) else 10))
    floors = (5.0, uniform(-5, bound - 10), None)
    return replace(s, Gamma_r_dB=floors[random.choice(3, p=[0.55, 0.35, 0.1])])


def _constrained_scene(random: np.random.Generator, sizes: Scenario) -> Scenario:
    """Return a scene with a tight radar floor, minimum rates or few-bit phases, or two of them."""
    kind = random.choice(["tight", "rates", "bits"], p=[0.45, 0.35, 0.2])
    tight = kind == "tight" or (kind == "rates" and sizes.Nr + 1 < sizes.K)
    scene = _scene(random, sizes, tight)
    if kind == "rates" and not tight:
        # Floors that most draws can meet: the paper's links, or stronger.
        scene = replace(
            sizes,
            min_rate=random.uniform(0.3, 1.8) * min(1.0, (sizes.Nr / sizes.K) ** 2),
            P_U_dBm=random.uniform(17, 26),
            si_dB=min(scene.si_dB, -100.0),
            exponent_ris_user=scene.exponent_ris_user,
            weights=scene.weights,
        )
    if kind == "bits" or random.random() < 0.15:
        scene = replace(scene, phase_bits=int(random.integers(1, 4)))
    return scene


def draw_mixture(index: int, count: int, seed: int, split: str) -> Problem:
    """Return batch number `index`: `count` instances of one size, from many scenes.

    Every third batch is for the network's constrained stack.
    """
    random = generator(seed, split, index, purpose=1)
    sizes = _sizes(random)
    draws = range(index * count, (index + 1) * count)
    parts = []
    for start in range(0, count, _DRAWS_PER_SCENE):
        scene = (
            _constrained_scene(random, sizes) if index % 3 == 2 else _scene(random, sizes, False)
        )
        parts.append(draw(scene, draws[start : start + _DRAWS_PER_SCENE], seed, split))
    return concatenate(parts, count)
