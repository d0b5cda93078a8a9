import numpy as np
import pytest

import unfold

from helpers import drawn
from plain import assert_feasible, simulated_sinrs


def scored(problem, design, **outages):
    return unfold.score(problem, phi=design.phi, W=design.W, q=design.q, **outages)


def test_score_gives_a_solvers_design_its_true_rate():
    seen = drawn(3, M=16, K=3, P_U_dBm=40, min_rate=0.5).replace(csi_nmse=[0.01, 0, 0.001])
    design = unfold.solver()(seen)
    assert_feasible(seen, again := scored(seen, design))
    np.testing.assert_allclose(again.sum_rate, design.sum_rate, rtol=1e-3)


def test_score_flags_a_design_that_would_miss_its_floor_too_often():
    seen = drawn(1, M=16, K=2, csi_nmse=0.01, Gamma_r_dB=None)
    design = unfold.solver()(seen)
    floor = np.quantile(np.log2(1 + simulated_sinrs(seen, design, 0, 4000)[:, 1]), 0.2)
    seen = seen.replace(min_rate=[0, floor])
    risky = scored(seen, design)
    assert risky.sum_rate[0] == 0 and "min_rate not met for users 1 " in risky.status[0]
    assert not scored(seen, design, outage=0.15).feasible[0]
    assert scored(seen, design, min_rate_outage=0.25).feasible[0]
    with pytest.raises(unfold.InputError, match="outage is 5; expected a probability"):
        scored(seen, design, outage=5)


def test_a_floor_that_the_estimates_miss_is_named_once():
    status = unfold.score(drawn(1, M=4, csi_nmse=0.01), phi=1, W=np.zeros(4), q=0).status[0]
    assert "radar floor not reached" in status and "outage" not in status


def test_a_comparison_leaves_a_risky_design_to_the_true_channels():
    def fixed_margin(seen):
        return scored(seen, unfold.solver()(seen.replace(csi_nmse=0, Gamma_r_dB=5.5)))

    truth = drawn(24, M=16, csi_nmse=0.01)
    result = unfold.evaluate({"a": fixed_margin}, truth, timed_draws=1).solutions["a"]
    assert fixed_margin(truth).feasible.mean() < result.feasible.mean() < 1
    np.testing.assert_array_equal(result.feasible, result.radar_sinr >= truth.Gamma_r)
