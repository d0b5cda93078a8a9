import numpy as np
import pytest

import unfold

from helpers import assert_same_problem


def test_scenarios_take_numpy_values_and_names():
    scenario = unfold.Scenario(M=np.int64(5), ris_position=(0, -50, 2), weights=np.ones(4))
    assert scenario.draw(2).sizes == (2, 5, 4, 4, 4)
    assert unfold.named_scenario("fair", M=8) == unfold.Scenario(M=8, min_rate=1.5)


@pytest.mark.parametrize(
    ("motion", "expected"),
    [({"correlation": 0.9}, 0.9), ({"doppler_hz": 1 / np.pi, "slot_seconds": 0.5}, 0.7652)],
)
def test_only_the_users_fading_moves_and_at_the_given_pace(motion, expected):
    scenario = unfold.Scenario(M=8, user_radius=0.0)
    first, second, third = scenario.trajectory(500, 3, **motion, seed=2)
    assert_same_problem(first, scenario.draw(500, 2))
    assert_same_problem(first, third.replace(h_BU=first.h_BU, h_RU=first.h_RU))
    for name in ("h_BU", "h_RU"):
        a, b, c = (getattr(slot, name) for slot in (first, second, third))
        found = np.array([np.vdot(a, b), np.vdot(a, c), np.vdot(c, c)]).real / np.vdot(a, a).real
        np.testing.assert_allclose(found, [expected, expected**2, 1], atol=0.03)


@pytest.mark.parametrize(
    ("motion", "cause"),
    [
        ({}, "either correlation"),
        ({"doppler_hz": 5.0}, "both doppler_hz and slot_seconds"),
        ({"correlation": 0.9, "doppler_hz": 5.0, "slot_seconds": 1.0}, "either correlation"),
        ({"correlation": 1.5}, "expected -1 to 1"),
    ],
)
def test_an_unclear_motion_is_refused(motion, cause):
    with pytest.raises(unfold.InputError, match=cause):
        unfold.Scenario().trajectory(1, 2, **motion)
