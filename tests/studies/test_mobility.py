import pytest

import unfold
from unfold.studies.mobility import delivered

from plain import assert_feasible


def test_a_late_design_loses_rate_and_stays_feasible():
    scenario, rates = unfold.Scenario(M=32), []
    design = unfold.solver()(scenario.draw(32))
    for correlation in (1.0, 0.9, 0.0):
        _, later = scenario.trajectory(32, 2, correlation)
        assert_feasible(later, late := delivered(later, design))
        rates.append(late.sum_rate.mean())
    assert rates[0] == pytest.approx(design.sum_rate.mean(), rel=1e-4)
    assert rates[2] < 0.9 * rates[1] < 0.9 * rates[0]
