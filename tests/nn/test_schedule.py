import pytest
import torch

from unfold.nn import Network, PddLayer, PddSteps
from unfold.nn.schedule import Schedule
from unfold.solvers.exact.algorithm2 import Exact


def test_untrained_it_takes_the_values_of_the_algorithm():
    schedule = Network(3, layer=PddLayer()).layer.schedule
    for layer in range(3):
        steps = PddSteps._make(step.item() for step in schedule(layer))
        assert (steps.rho, steps.rho_shrink) == pytest.approx((Exact.pdd_rho, Exact.pdd_shrink))
        assert {steps.beam_step, steps.power_step, steps.phase_step, steps.dual_step} == {1}
        assert {steps.beam_momentum, steps.power_momentum, steps.phase_momentum} == {0}


def test_a_step_keeps_its_sign_and_one_that_begins_at_zero_is_free():
    schedule = Schedule({"a": -2.0, "b": [0.5, 0.0]}, 2)
    with torch.no_grad():
        for weight in schedule.table.values():
            weight[1] = -3.0
    first, second, later = ([x.tolist() for x in schedule(layer)] for layer in range(3))
    assert first == later and first[0] == pytest.approx(-2) and first[1] == pytest.approx([0.5, 0])
    assert second[0] == pytest.approx(-2 * 0.049787, 1e-4)
    assert second[1] == pytest.approx([0.5 * 0.049787, -3], 1e-4)
