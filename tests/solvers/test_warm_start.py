import numpy as np
import pytest

import unfold
from unfold.methods import tracked

from helpers import SCENE, drawn
from plain import assert_feasible, assert_honest


@pytest.mark.parametrize(
    ("method", "options"),
    [
        ("unfolded", {"most_layers": 1}),
        ("unfolded", {"most_layers": 1, "device": "cpu"}),
        ("search", {"starts": 1, "iterations": 4}),
        ("exact", {"iterations": 1}),
    ],
)
def test_a_warm_start_saves_the_work_of_reaching_it(method, options):
    problem, solve = drawn(4, M=100), unfold.solver(method, **options)
    best = unfold.solver()(problem)
    warm, cold = solve(problem, start=best), solve(problem)
    assert_feasible(problem, warm)
    assert cold.sum_rate.mean() < 0.98 * best.sum_rate.mean() < 0.99 * warm.sum_rate.mean()


@pytest.mark.parametrize("method", ["unfolded", "unfolded_fast", "search", "random_ris", "no_ris"])
@pytest.mark.parametrize("scene", [{"min_rate": 0.3, "phase_bits": 2}, {"csi_nmse": 1e-3}], ids=str)
def test_a_stale_start_never_costs_feasibility(method, scene):
    problem = drawn(3, M=8, **scene)
    stale = unfold.solver()(drawn(3, 1, M=8, Gamma_r_dB=None, P_U_dBm=40.0))
    solution = unfold.solver(method)(problem, start=stale)
    assert solution.feasible.all()
    for start, cause in ((stale[:2], "start does not fit"), (stale.phi, "expected a Solution")):
        with pytest.raises(unfold.InputError, match=cause):
            unfold.solver(method)(problem, start=start)


@pytest.mark.parametrize("name", ["unfolded", "unfolded_fast"])
def test_tracking_keeps_the_rate_with_less_work(name):
    slots, solve = list(unfold.Scenario().trajectory(32, 40, 0.99, seed=3)), unfold.solver(name)
    warm, cold = list(tracked(solve, slots)), [solve(slot) for slot in slots]
    assert_feasible(slots[-1], warm[-1])
    assert sum(x.sum_rate.sum() for x in warm[20:]) > 0.99 * sum(
        x.sum_rate.sum() for x in cold[20:]
    )
    assert sum(x.designs.work.sum() for x in warm) < 0.6 * sum(x.designs.work.sum() for x in cold)


@pytest.mark.parametrize("name", ["fair_at_limit", "radar_at_limit", "hidden_target", "crowded"])
@pytest.mark.parametrize("correlation", [0.99, 0.9])
def test_tracking_loses_no_design_where_floors_bind(name, correlation):
    slots = list(unfold.named_scenario(name, M=64).trajectory(4, 5, correlation))
    for slot, warm in zip(slots, tracked(unfold.solver(), slots), strict=True):
        assert_honest(slot, warm)
        assert (warm.feasible >= unfold.solver()(slot).feasible).all()


@pytest.mark.parametrize(
    "scene", [{"name": "users_behind_target"}, {"name": "paper", "phase_bits": 1}]
)
def test_tracking_keeps_the_rate_where_a_start_soon_loses_its_optimum(scene):
    slots = list(unfold.named_scenario(**scene).trajectory(5, 10, 0.99))
    warm, cold = (
        sum(x.sum_rate.sum() for x in way(unfold.solver(), slots)) for way in (tracked, map)
    )
    assert warm > 0.95 * cold


@pytest.mark.parametrize("device", [None, "cpu"])
def test_a_start_that_falls_short_of_its_own_rate_gives_way_to_the_cold_design(device):
    problem, solve = drawn(3, M=16), unfold.solver("unfolded_fast", device=device)
    cold = solve(problem)
    spoilt = cold[:]
    spoilt.q[:] = 0
    assert (solve(problem, spoilt).sum_rate > 0.97 * cold.sum_rate).all()
    spoilt.sum_rate[:] *= 1.1
    assert (solve(problem, spoilt).sum_rate >= cold.sum_rate).all()


def test_a_start_from_other_channels_costs_no_rate():
    problem, solve = drawn(32, M=32), unfold.solver()
    warm = solve(problem, start=solve(drawn(32, 1, M=32)))
    assert warm.sum_rate.mean() > 0.999 * solve(problem).sum_rate.mean()


@pytest.mark.parametrize(
    "change",
    [
        {"weights": [3, 1, 1, 1]},
        {"weights": [1.2, 1, 1, 1]},
        {"P_U_dBm": [23, 20, 20, 17]},
        {"P_total_dBm": 20},
        {"Gamma_r_dB": 0},
        {"min_rate": 0.3},
    ],
    ids=str,
)
def test_a_start_from_other_limits_costs_no_rate(change):
    before, solve = drawn(48, M=32), unfold.solver()
    after = before.replace(**change)
    assert (solve(after, solve(before)).sum_rate >= solve(after).sum_rate).all()


def test_a_start_follows_a_user_who_is_blocked_and_comes_back():
    clear, solve = drawn(48, M=32), unfold.solver()
    loss = np.array([1e-3, 1, 1, 1])
    for blocked in ({"h_BU": clear.h_BU * loss}, {"h_RU": clear.h_RU * loss}):
        slots = [clear, clear.replace(**blocked), clear]
        for slot, warm in zip(slots, tracked(solve, slots), strict=True):
            cold = solve(slot).sum_rate
            assert warm.sum_rate.mean() > 0.99 * cold.mean() and (warm.sum_rate > 0.9 * cold).all()


def test_a_start_with_other_reflectors_is_refused():
    with pytest.raises(unfold.InputError, match="0 scatterers"):
        unfold.solver()(drawn(1, M=4, **SCENE), start=unfold.solver()(drawn(1, M=4)))
