import numpy as np
import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st

import unfold
from unfold import maximize, minimize
from unfold.formulations import DownlinkSumRate
from unfold.system.formulation.dialect import soft_minimum

from formulation_helpers import distance, gaussian, stated


@given(st.lists(st.floats(-1e6, 1e6, allow_subnormal=False), min_size=1, max_size=6))
def test_a_soft_minimum_is_a_lower_bound_within_its_softness(numbers):
    x, least = torch.tensor(numbers, dtype=torch.float64), min(numbers)
    for softness in (1.0, 1e-3):
        soft = soft_minimum(x, torch.tensor(softness).double()).item()
        assert least - abs(least) * (len(x) ** softness - 1 + 1e-6) <= soft <= least


@pytest.mark.parametrize(
    "clamped",
    [
        lambda x: x.clamp(min=0),
        lambda x: torch.clip(x, 0, None),
        torch.nn.functional.relu,
        lambda x: torch.max(x, torch.zeros_like(x)),
        lambda x: torch.where(x > 0, x, 0),
    ],
)
def test_the_solver_gets_past_a_clamp_however_it_is_written(clamped):
    sets = {"w": unfold.Ball(2, 9.0)}
    problem = stated(lambda a, w: maximize(clamped(1e-3 - (w - a).abs().square().sum())), sets)
    np.testing.assert_allclose(unfold.solver()(problem).objective, 1e-3, rtol=1e-3)


def test_an_extreme_of_the_data_is_never_softened():
    problem = stated(lambda a, x: minimize(1 + distance(a / a.max(), x)))
    np.testing.assert_allclose(unfold.solver()(problem).variables["x"][0], [0.5, 1], atol=1e-3)


def test_a_real_channel_gives_the_design_of_the_same_complex_one():
    data = {"H_d": gaussian(2, 2).real, "H_r": gaussian(2, 4), "P": 10, "noise_power": 1}
    G = gaussian(4, 2, seed=1).real
    real, same = (unfold.solver()(DownlinkSumRate().problem(G=x, **data)) for x in (G, G + 0j))
    np.testing.assert_allclose(real.objective, same.objective, rtol=1e-4)


@pytest.mark.parametrize("order", [[1, 0], [1.0, 0.0], [[1, 0], [1, 0]]])
def test_the_data_can_index(order):
    problem = stated(lambda a, x: minimize(1 + distance(torch.tensor([1.0, 2]), x[a])), a=order)
    x = unfold.solver("search", starts=1, iterations=30, rounds=0)(problem).variables["x"]
    np.testing.assert_allclose(x[0], [2, 1], atol=0.02)
