import pytest

from unfold.nn import Network, PddLayer
from unfold.nn.pdd.schedule import PddSteps
from unfold.solvers.exact.algorithm2 import Exact


def test_untrained_it_takes_the_values_of_the_algorithm():
    schedule = Network(3, layer=PddLayer()).layer.schedule
    for layer in range(3):
        steps = PddSteps._make(step.item() for step in schedule(layer))
        assert (steps.rho, steps.rho_shrink) == pytest.approx((Exact.pdd_rho, Exact.pdd_shrink))
        assert {steps.beam_step, steps.power_step, steps.phase_step, steps.dual_step} == {1}
        assert {steps.beam_momentum, steps.power_momentum, steps.phase_momentum} == {0}
