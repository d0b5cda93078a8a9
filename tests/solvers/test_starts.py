import numpy as np
import pytest

import unfold


@pytest.mark.parametrize("turn", [1, np.exp(0.7j)], ids=["real", "turned"])
@pytest.mark.parametrize(
    ("method", "options"), [("unfolded", {}), ("unfolded_fast", {}), ("search", {"starts": 1})]
)
def test_real_channels_do_not_hold_the_phases_on_a_saddle(method, options, turn):
    random = np.random.default_rng(0)
    shapes = {"G_r": (24, 3), "h_BU": (3, 3), "h_RU": (24, 3)}
    links = {name: random.standard_normal((8, *shape)) for name, shape in shapes.items()}
    links["G_r"] = turn * links["G_r"]
    problem = unfold.Problem(**links, P_U=1, noise_power=1, Gamma_r=0)
    ours, best = unfold.solver(method, **options)(problem), unfold.solver("search")(problem)
    assert ours.sum_rate.mean() > 0.97 * best.sum_rate.mean()
