import unfold
from unfold.nn.first_order import retries

from helpers import V1, drawn
from plain import assert_honest


def test_it_meets_high_floors_by_aiming_above_them(monkeypatch):
    problem, solve = drawn(24, min_rate=2.0), unfold.solver(model=V1 / "unfolded_fast.npz")
    retried = solve(problem)
    monkeypatch.setattr(retries, "OVERSHOOTS", ())
    assert_honest(problem, retried)
    assert retried.feasible.sum() > solve(problem).feasible.sum() + 4
