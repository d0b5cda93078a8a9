import pytest

import unfold
from unfold.studies.tradeoffs import rounded_and_refitted

from helpers import drawn
from plain import assert_feasible, assert_honest


def test_minimum_rates_cost_about_what_they_cost_search():
    problem = drawn(12, min_rate=1.0)
    ours, best = unfold.solver()(problem), unfold.solver("search")(problem)
    assert ours.feasible[best.feasible].all()
    assert ours.sum_rate.mean() > 0.99 * best.sum_rate.mean()


def test_floors_near_the_limit_are_met_beside_a_hopeless_one():
    problem = drawn(24, min_rate=2.0).replace(min_rate=[[2.0] * 4] * 23 + [[2, 2, 40, 2]])
    solution = unfold.solver()(problem)
    assert_honest(problem, solution)
    assert solution.feasible.tolist() == [True] * 23 + [False]


def test_a_radar_below_its_floor_is_not_mended_at_the_cost_of_users_on_theirs():
    """Near the limit, about one draw in a hundred passes through such a point."""
    problem = unfold.Scenario(min_rate=2.0).draw(320, 77, "validation")[
        [6, 165, 180, 275, 284, 317]
    ]
    assert_feasible(problem, unfold.solver()(problem))


@pytest.mark.parametrize("bits", [1, 2, 3])
def test_quantising_in_the_layers_beats_rounding_after_them(bits):
    problem, solve = drawn(16 * bits, phase_bits=bits), unfold.solver()
    ours, continuous = solve(problem), solve(problem.replace(phase_bits=0))
    assert_feasible(problem, ours)
    assert ours.sum_rate.mean() > rounded_and_refitted(problem, continuous, None).sum_rate.mean()
