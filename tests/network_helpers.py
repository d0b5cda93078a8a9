from dataclasses import replace

import numpy as np
import torch

from unfold.data.named_scenarios import named_scenarios
from unfold.io.settings import compose
from unfold.nn.architecture import Architecture
from unfold.nn.model import load_model
from unfold.nn.variants import initial_model

from helpers import CLUTTER, SCENE, drawn

SMALL_NETWORK = Architecture(layers=4, branches=5, prune=[[3, 3]], most_layers=9, memory=4)
HARD = named_scenarios(list(compose("benchmark", []).scenarios))
SCENES = [
    {},
    {"si_dB": -90.0},
    {"Gamma_r_dB": 24.0},
    {"Gamma_r_dB": None},
    {"M": 37, "K": 2, "Nt": 6, "Nr": 3, "weights": [2.0, 1.0]},
    {"M": 20, "K": 7, "Nt": 1, "Nr": 5},
    {"M": 0},
    {"min_rate": 0.5},
    {"min_rate": 2.0},
    {"phase_bits": 2},
    {"P_total_dBm": 23.0, "P_U_dBm": [14.0, 20.0, 20.0, 25.0], "min_rate": 0.3},
    {"P_total_dBm": 20.0, "P_U_dBm": None, "Gamma_r_dB": None},
    CLUTTER,
    SCENE | {"M": 21, "K": 2},
]


def shipped(name, **architecture):
    """Return a shipped model with some fields of its architecture replaced."""
    model = load_model(name)
    return replace(model, architecture=replace(model.architecture, **architecture))


def perturbed_model(size, architecture=SMALL_NETWORK, seed=0):
    """Return a model with random weights."""
    torch.manual_seed(seed)
    model, random = initial_model(architecture), np.random.default_rng(seed)
    for weight in model.weights.values():
        weight += size * random.standard_normal(weight.shape)
    return model


def mixed_problem(n):
    """Return easy and hard instances in turns."""
    kinds = np.arange(n) % 4
    limits = {"phase_bits": 1 * (kinds == 1), "Gamma_r_dB": np.where(kinds == 2, 25, 5)}
    return drawn(n, M=9).replace(min_rate=np.outer(kinds == 3, [0.5] * 4), **limits)
