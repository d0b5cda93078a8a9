import numpy as np
import pytest

import unfold
from unfold.solvers.sampled import Sampled
from unfold.system.estimates import Outages
from unfold.system.pilots import effective


@pytest.mark.parametrize(
    ("name", "changes"),
    [
        ("downlink", {"weights": [1, 2, 3, 0]}),
        ("downlink", {"min_rate": 3}),
        ("fair_tight_radar", {}),
        ("three_targets", {"P_total_dBm": 18}),
    ],
)
def test_on_exact_channels_it_finds_the_optimum_again_from_other_powers(name, changes):
    problem = unfold.named_scenario(name, M=16, **changes).draw(12)
    best = unfold.solver()(problem.replace(min_rate=1.02 * problem.min_rate))
    first = best.designs._replace(q=0.3 * best.designs.q)
    channels = effective(problem, best.phi)[:, :, None].repeat(20, 2)
    sampled = Sampled(problem, first, channels, Outages(0.05))
    point, values = sampled.best()
    claimed = type(best)(sampled.designs(point, sampled.margins(point)[0] > 1, channels))
    checked = problem.rescored(claimed)
    assert (values > 0).all() and checked.feasible.all()
    assert np.allclose(claimed.rates, checked.rates, atol=1e-6)
    assert checked.sum_rate.mean() == pytest.approx(best.sum_rate.mean(), rel=0.01)
