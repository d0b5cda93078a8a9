import itertools

import numpy as np

import unfold
from unfold.io.settings import checked, compose
from unfold.training.data import TrainingData
from unfold.training.settings import TrainSettings

from helpers import NO_TEACHER, TINY_RUN


def test_focus_steps_take_the_scenario_at_their_own_cost():
    words = ["mixture=all", "scenario.M=3", "loss.focus_share=0.25", "loss.focus_work_cost=0.5"]
    settings = checked(TrainSettings, compose("train", [*TINY_RUN, *NO_TEACHER, *words]))
    data = list(itertools.islice(TrainingData(settings).stream(0, 0, 1), 8))
    assert [(x.problem.sizes.M == 3, x.work_cost == 0.5) for x in data] == (
        [(False, False)] * 3 + [(True, True)]
    ) * 2


def test_some_focus_steps_take_the_dual_of_the_scenarios_downlink():
    words = ["experiment=unfolded", "loss.focus_share=0.5", "loss.downlink_share=0.5"]
    settings = checked(TrainSettings, compose("train", [*words, *TINY_RUN]))
    uplink, dual = list(itertools.islice(TrainingData(settings).stream(0, 0, 1), 4))[1::2]
    assert uplink.problem.Gamma_r.all() and uplink.work_cost == settings.loss.focus_work_cost
    assert dual.work_cost == settings.loss.downlink_work_cost
    expected = unfold.Scenario(M=8, link="downlink").draw(4, 0, "train", 3).uplink
    np.testing.assert_array_equal(dual.problem.h_RU, expected.h_RU)
    assert (dual.problem.P_total == 1).all() and not dual.problem.Gamma_r.any()


def test_some_other_steps_draw_from_the_papers_sweeps_with_and_without_constraints():
    words = ["experiment=unfolded", "loss.focus_share=0.5", "loss.sweep_share=0.5"]
    settings = checked(TrainSettings, compose("train", [*words, *TINY_RUN]))
    plain, constrained = list(itertools.islice(TrainingData(settings).stream(0, 0, 1), 8))[2::4]
    assert plain.work_cost == settings.loss.sweep_work_cost
    assert not plain.problem.min_rate.any() and not plain.problem.phase_bits.any()
    assert constrained.work_cost == settings.loss.constrained_work_cost
    assert (constrained.problem.min_rate.any(1) | (constrained.problem.phase_bits > 0)).all()
