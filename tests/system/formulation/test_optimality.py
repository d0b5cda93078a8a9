import numpy as np
import pytest
import torch

import unfold
from unfold import Ball, Interval, Phases, at_least, at_most, maximize, minimize
from unfold.nn import bits, downlink_sinrs

from formulation_helpers import distance, stated

ONE = (1.0, 2.0)


def converged(statement, sets=None, **design):
    return bool(unfold.score(stated(statement, sets, ONE), **design).converged[0])


@pytest.mark.parametrize(
    ("statement", "optimum", "other"),
    [
        (lambda a, x: minimize(1e-9 * (1 + distance(a, x))), [1, 2], [1, 2.05]),
        (lambda a, x: minimize(distance(a, x)), [1, 2 + 1e-9], [1, 2.05]),
        (lambda a, x: minimize(distance(a, x), t=at_most(x.sum(), 1)), [0, 1], [0.1, 0.9]),
        (lambda a, x: minimize(distance(a, x), t=at_most(x.sum(), 1)), [0, 1], [-0.1, 0.9]),
        (lambda a, x: maximize((a * x).min(), t=at_most(x.sum(), 3)), [2, 1], [2.2, 0.8]),
        (lambda a, x: minimize(1 + (x - a).abs().sum()), [1 + 1e-6, 2 - 1e-6], [1.5, 2]),
        (lambda a, x: maximize(9 + x[0] - x[1]), [3, -3], [-3, -3]),
        (lambda a, x: maximize((1 - distance(a, x)).clamp_min(0)), [1, 2], [-2, -2]),
    ],
    ids=["free", "zero", "along a bound", "off a bound", "minimum", "kink", "wrong end", "flat"],
)
def test_an_optimum_passes_and_another_design_fails(statement, optimum, other):
    assert converged(statement, x=np.array(optimum, float))
    assert not converged(statement, x=np.array(other, float))


@pytest.mark.parametrize(("noise", "passes"), [(0.1, False), (10.0, True)])
def test_a_beam_that_is_off_fails_only_if_it_would_gain_by_coming_back(noise, passes):
    H = torch.tensor([[1, 0], [0, 0.5j]], dtype=torch.complex128)

    def rate(a, W):
        return maximize(bits(downlink_sinrs(H, W, torch.tensor(noise))).sum())

    # Water-filling serves the second user once the budget is above three times the noise.
    assert converged(rate, {"W": Ball((2, 2), 1.0)}, W=[[1, 0], [0, 0j]]) == passes


@pytest.mark.parametrize(("overlap", "passes"), [(0.5, False), (0.0, True)])
def test_least_power_at_the_budget_passes_only_if_the_floors_need_it(overlap, passes):
    """Matched beams just meet these floors. Where the users overlap, nulls would need far less."""
    H, noise = torch.eye(3, dtype=torch.complex128) + overlap, torch.tensor(1e-3)
    W = H.mH / H.norm()
    floors = downlink_sinrs(H, W, noise) * torch.tensor([1, 1, 1 - 1e-7], dtype=torch.float64)

    def least(a, W):
        sinrs = downlink_sinrs(H, W, noise)
        return minimize(W.abs().square().sum(), sinr=at_least(sinrs, floors))

    assert converged(least, {"W": Ball((3, 3), 1.0)}, W=W) == passes


def test_water_filling_that_serves_one_user_passes_only_with_the_stronger():
    def rate(a, x):
        return maximize(bits(0.1 * a * x).sum(), total=at_most(x.sum(), 1))

    assert converged(rate, {"x": Interval(2, 0, 1)}, x=[0.0, 1.0])
    assert not converged(rate, {"x": Interval(2, 0, 1)}, x=[1.0, 0.0])


def test_full_powers_pass_under_a_total_that_they_just_meet():
    def rate(a, x):
        return maximize(bits(0.1 * a * x).sum(), total=at_most(x.sum(), 2))

    assert converged(rate, {"x": Interval(2, 0, 1)}, x=[1.0, 1.0])


def test_a_few_bit_phase_that_would_gain_fails():
    def gain(a, x):
        return maximize((5 + a @ x).abs())

    assert converged(gain, {"x": Phases(2, 1)}, x=[1, 1 + 0j])
    assert not converged(gain, {"x": Phases(2, 1)}, x=[-1, 1 + 0j])


def test_a_bound_of_zero_is_exact_unless_it_is_half_of_an_equality():
    def statement(a, x, both):
        other = {"high": at_most(x.sum(), 0)} if both else {}
        return minimize(distance(a, x), low=at_least(x.sum(), 0), **other)

    def feasible(miss, both):
        problem = stated(lambda a, x: statement(a, x, both), {"x": Interval(2, -3, 3)}, ONE)
        return unfold.score(problem, x=[-0.5, 0.5 - miss]).feasible[0]

    assert feasible(1e-9, True) and not feasible(1e-4, True) and not feasible(1e-9, False)


def test_the_printed_solution_and_the_report_count_the_designs_that_fail():
    problem = stated(lambda a, x: minimize(1 + distance(a, x)))
    assert "feasible=2, converged=1" in repr(unfold.score(problem, x=[2.0, 2.0]))
    report = unfold.evaluate({"mine": lambda x: unfold.score(x, x=[2.0, 2.0])}, problem)
    assert report.table["mine"]["converged"] == 0.5
    report.save("report")
    with open("report/report.html", encoding="utf-8") as page:
        assert "mine: 1 of 2 are feasible, but fail the test" in page.read()
