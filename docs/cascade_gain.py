"""What factoring a noisy cascade gains over designing on the estimate as it is."""

from typing import Any

import numpy as np
from torch import Tensor

import unfold
from unfold.evaluation.statistics import mean

DRAWS, M = 192, 32


class OnCascade(unfold.Formulation):
    """The downlink's sum rate on any cascade, whatever its rank."""

    axes = {"H_d": "K N", "cascade": "K M N", "P": "", "noise_power": ""}

    def variables(self, data: Any) -> dict:
        K, M, N = data.cascade.shape
        return {"phi": unfold.Phases(M), "W": unfold.Ball((N, K), data.P)}

    def evaluate(self, data: Any, phi: Tensor, W: Tensor) -> Any:
        sinrs = unfold.nn.downlink_sinrs(data.H_d + phi @ data.cascade, W, data.noise_power)
        return unfold.maximize(unfold.nn.bits(sinrs).sum())


def estimate(link: np.ndarray, nmse: float, random: np.random.Generator) -> np.ndarray:
    """Add white errors, at `nmse` of each user's mean power per entry."""
    power = (np.abs(link) ** 2).mean(tuple(range(2, link.ndim)), keepdims=True)
    return link + np.sqrt(nmse * power / 2) * (random.normal(size=(*link.shape, 2)) @ [1, 1j])


def true_rates(truth: unfold.Downlink, H_d: np.ndarray, cascade: np.ndarray) -> np.ndarray:
    """Design on a cascade, and score on the truth. One solver serves both, so only they differ."""
    problem = OnCascade().problem(truth, H_d=H_d, cascade=cascade)
    design = unfold.solver("search", starts=4, iterations=300, rounds=0)(problem)
    return unfold.score(truth, **design.variables).sum_rate


for blockage in (0, 60):
    truth = unfold.named_scenario("downlink", M=M, direct_blockage_dB=blockage).draw(DRAWS)
    exact = mean(true_rates(truth, truth.H_d, truth.cascade))
    best = mean(unfold.solver("search")(truth).sum_rate)
    print(f"direct links {blockage} dB down; exact channels {exact.text()}, at best {best.text()}")
    for level in (-20, -10, 0):
        random, nmse = np.random.default_rng(0), 10 ** (level / 10)
        H_d, cascade = estimate(truth.H_d, nmse, random), estimate(truth.cascade, nmse, random)
        raw = true_rates(truth, H_d, cascade)
        fitted = true_rates(truth, H_d, truth.replace(cascade=cascade, rank_one=True).cascade)
        print(f"{level} dB", *(mean(x).text() for x in (raw, fitted, fitted - raw)), sep=" | ")
