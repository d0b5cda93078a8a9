"""Minimum rates and few-bit phases, alone and with estimated channels."""

import itertools

import numpy as np
import pytest
from helpers import drawn
from plain import assert_feasible, assert_honest

import unfold
from unfold.studies.tradeoffs import rounded_and_refitted

SOLVERS = [("unfolded", {}), ("unfolded_fast", {}), ("search", {"starts": 4})]
EXTRAS = {"min_rate": 0.5, "phase_bits": 2, "csi_nmse": 1e-3}
COMBINATIONS = [names for size in (1, 2, 3) for names in itertools.combinations(EXTRAS, size)]


@pytest.mark.parametrize("names", COMBINATIONS, ids="+".join)
@pytest.mark.parametrize(("method", "options"), SOLVERS, ids=str)
def test_the_variables_work_alone_and_together(method, options, names):
    problem = drawn(3, M=32, K=3, **{name: EXTRAS[name] for name in names})
    assert_feasible(problem, unfold.solver(method, **options)(problem))


@pytest.mark.parametrize("method", ["unfolded", "unfolded_fast"])
def test_the_variables_work_alone_and_together_in_pytorch(method):
    """All combinations share one batch, since a layer takes as long for 3 instances as for 21."""
    limits = {
        name: value * np.repeat([name in names for names in COMBINATIONS], 3)
        for name, value in EXTRAS.items()
    }
    limits["min_rate"] = np.outer(limits["min_rate"], np.ones(3))
    problem = drawn(3, M=32, K=3)[np.tile(range(3), len(COMBINATIONS))].replace(**limits)
    assert_feasible(problem, unfold.solver(method, device="cpu")(problem))


@pytest.mark.parametrize("method", ["exact", "exact_cvxpy"])
@pytest.mark.parametrize("name", ["min_rate", "csi_nmse"])
def test_the_exact_optimizer_refuses_what_it_cannot_honour(method, name):
    with pytest.raises(unfold.InputError, match=f"does not support {name}"):
        unfold.solver(method)(drawn(1, M=4, **{name: EXTRAS[name]}))


@pytest.mark.parametrize("method", ["unfolded", "search"])
def test_floors_out_of_reach_name_their_users(method):
    problem = drawn(2, M=16).replace(min_rate=[[0.1, 0.1, 0.1, 0.1], [0, 0.1, 40, 0]])
    solution = unfold.solver(method)(problem)
    assert_honest(problem, solution)
    assert solution.feasible.tolist() == [True, False]
    assert "min_rate not met for users 2 " in solution.status[1]


def test_minimum_rates_cost_about_what_they_cost_search():
    problem = drawn(24, min_rate=1.0)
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
    problem, solve = drawn(48, phase_bits=bits), unfold.solver()
    ours, continuous = solve(problem), solve(problem.replace(phase_bits=0))
    assert_feasible(problem, ours)
    assert ours.sum_rate.mean() > rounded_and_refitted(problem, continuous, None).sum_rate.mean()
