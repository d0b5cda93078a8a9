import numpy as np
import pytest

import unfold
from unfold import formulations as shipped

from helpers import drawn


def test_the_papers_problem_as_a_formulation_agrees_with_its_own_solver():
    channels = drawn(4, M=12, K=3)
    theirs, problem = unfold.solver("search")(channels), shipped.SumRate().problem(channels)
    assert unfold.solver()(problem).objective.mean() > 0.99 * theirs.sum_rate.mean()


@pytest.mark.parametrize("name", ["paper", "clutter", "hidden_target"])
def test_each_objective_on_the_papers_system_is_what_the_check_gives(name):
    channels = unfold.named_scenario(name, M=8, K=2).draw(2)
    s = unfold.solver()(channels)
    design, sent = {"phi": s.phi, "W": s.W[..., :1], "q": s.q}, s.q.sum(1)
    sent = sent + (abs(s.W) ** 2).sum((1, 2))
    for formulation, expected in (
        (shipped.SumRate(), s.rates.sum(1)),
        (shipped.MaxMinRate(), s.rates.min(1)),
        (shipped.ProportionalFairness(), s.rates.prod(1) ** 0.5),
        (shipped.EnergyEfficiency(), s.rates.sum(1) / (sent / 0.35 + 0.5)),
        (shipped.LeastPower(), sent),
        (shipped.MostRadar(), s.radar_sinr),
    ):
        attained = unfold.score(formulation.problem(channels), **design).attained
        np.testing.assert_allclose(attained, expected, rtol=1e-6, atol=1e-6)


def test_what_a_formulation_would_ignore_is_refused():
    with pytest.raises(unfold.InputError, match="does not model csi_nmse"):
        shipped.MaxMinRate().problem(drawn(1, M=4, csi_nmse=0.01))
    with pytest.raises(unfold.InputError, match="does not model phase_bits"):
        shipped.BeyondDiagonal().problem(drawn(1, M=4, phase_bits=1))
