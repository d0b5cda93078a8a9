import pytest

import unfold

from helpers import SCENE, drawn
from plain import assert_honest


@pytest.mark.parametrize("method", ["unfolded", "search"])
def test_floors_out_of_reach_name_their_users(method):
    problem = drawn(2, M=16).replace(min_rate=[[0.1, 0.1, 0.1, 0.1], [0, 0.1, 40, 0]])
    solution = unfold.solver(method)(problem)
    assert_honest(problem, solution)
    assert solution.feasible.tolist() == [True, False]
    assert "min_rate not met for users 2 " in solution.status[1]


def test_a_floor_that_cannot_be_met_names_its_target_or_user():
    problem = drawn(1, M=8, K=2, Nr=6, **SCENE)
    status = unfold.solver()(problem.replace(scatter_Gamma_dB=[0, 90])).status[0]
    assert status.startswith("target 2 (scatter column 1): radar floor provably unreachable")
    assert "target 1" not in status
    status = unfold.solver()(problem.replace(min_rate=[0, 40])).status[0]
    assert "min_rate not met for users 1 " in status


def test_a_floor_that_only_the_si_blocks_is_not_called_proved():
    problem = drawn(1, M=8, Nt=1, Nr=1, si_dB=-60.0)
    assert "not proved unreachable" in unfold.solver()(problem).status[0]
