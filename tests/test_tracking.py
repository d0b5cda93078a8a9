"""Moving channels: trajectories, and designs that start from the last slot's."""

import numpy as np
import pytest
from helpers import SCENE, assert_same_problem, drawn
from plain import assert_feasible, assert_honest

import unfold
from unfold.methods import tracked
from unfold.studies.mobility import delivered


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
    slots = list(unfold.named_scenario(name, M=64).trajectory(6, 8, correlation))
    for slot, warm in zip(slots, tracked(unfold.solver(), slots), strict=True):
        assert_honest(slot, warm)
        assert (warm.feasible >= unfold.solver()(slot).feasible).all()


@pytest.mark.parametrize(
    "scene", [{"name": "users_behind_target"}, {"name": "paper", "phase_bits": 1}]
)
def test_tracking_keeps_the_rate_where_a_start_soon_loses_its_optimum(scene):
    slots = list(unfold.named_scenario(**scene).trajectory(8, 10, 0.99))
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


def test_a_file_is_solved_as_a_sequence(cli, refused):
    cli("generate", "output=slots.npz", "draws=9", "correlation=0.995", "chunk=4")
    problem = unfold.load_problem("slots.npz")
    assert (problem.G_t == problem.G_t[0]).all()
    cli("solve", "input=slots.npz", "output=design.npz", "sequence=true", "chunk=4")
    stored, last = unfold.load_solution("design.npz"), None
    for index in range(9):
        last = unfold.solver()(problem[index], start=last)
        np.testing.assert_array_equal(stored.phi[index], last.phi[0])
    assert "slot_seconds" in refused("generate", "output=a.npz", "doppler_hz=10")


def test_a_late_design_loses_rate_and_stays_feasible():
    scenario, rates = unfold.Scenario(M=32), []
    design = unfold.solver()(scenario.draw(32))
    for correlation in (1.0, 0.9, 0.0):
        _, later = scenario.trajectory(32, 2, correlation)
        assert_feasible(later, late := delivered(later, design))
        rates.append(late.sum_rate.mean())
    assert rates[0] == pytest.approx(design.sum_rate.mean(), rel=1e-4)
    assert rates[2] < 0.9 * rates[1] < 0.9 * rates[0]
