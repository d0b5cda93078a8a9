import numpy as np
import pytest

import unfold
from unfold.data.drawing import complex_normal
from unfold.data.observations import estimated
from unfold.evaluation.sensing import in_outage
from unfold.evaluation.statistics import mean, proportion
from unfold.solvers.robust import Robust
from unfold.studies.tradeoffs import best_fixed_margin, uplink_rate
from unfold.system.scoring import rescore
from unfold.system.solution import Solution

from helpers import SCENE, drawn
from plain import assert_feasible, assert_honest, simulated_sinrs, sinrs


def test_designs_from_estimated_channels_keep_their_statistics():
    solution = unfold.solver()(drawn(3, M=16, csi_nmse=1e-3))
    assert solution.converged.all() and (solution.iterations > 3).all()


@pytest.mark.parametrize(("nmse", "outage"), [(1e-3, 0.05), (1e-2, 0.2)])
def test_the_outage_is_on_its_target(nmse, outage):
    truth = drawn(round(100 / outage), M=16, csi_nmse=nmse)  # a hundred misses are due
    design = unfold.solver(outage=outage)(estimated(truth, 0))
    missed = sinrs(truth, design)[1][:, 0] < truth.Gamma_r * (1 - 5e-7)
    np.testing.assert_array_equal(in_outage(truth, truth.rescored(design)), missed)
    assert outage / 2 < missed.mean() and proportion(missed).low <= outage


def test_an_estimated_cascade_keeps_only_the_error_that_its_fit_leaves():
    truth = drawn(200, M=16, K=3, direct_blockage_dB=60.0, P_U_dBm=45)
    random, seen = np.random.default_rng(0), {}
    for name, axes in {
        "cascade": (1, 2),
        "cascade_SI": (1, 2, 3),
        "h_BU": 1,
        "H_s": (1, 2),
    }.items():
        power = (abs(link := getattr(truth, name)) ** 2).mean(axes, keepdims=True)
        seen[name] = link + np.sqrt(0.01 * power) * complex_normal(random, link.shape)
    design = unfold.solver(outage=0.2)(truth.replace(**seen, csi_nmse=0.01))
    users, radar = sinrs(truth, design)
    assert design.sum_rate.mean() == pytest.approx(np.log2(1 + users).sum(1).mean(), rel=0.02)
    assert 0.1 < (radar[:, 0] < truth.Gamma_r).mean() < 0.28


def test_the_robust_design_beats_the_best_fixed_margin_for_strong_users():
    truth, solve = drawn(32, M=16, csi_nmse=0.01, P_U_dBm=35, Gamma_r_dB=15), unfold.solver()
    seen = estimated(truth, 0)
    ours = truth.rescored(solve(seen))
    fixed = best_fixed_margin(solve, truth, seen, in_outage(truth, ours).mean())
    assert in_outage(truth, ours).sum() == in_outage(truth, fixed).sum()
    assert mean(uplink_rate(truth, ours) - uplink_rate(truth, fixed)).low > 0


@pytest.mark.parametrize(
    ("method", "nmse", "floor", "low", "high"),
    [("unfolded", 0.01, 15, 25, 40), ("unfolded", 0.1, 20, 10, 20), ("search", 0.01, 15, 25, 40)],
)
def test_a_budget_whose_errors_would_drown_the_echo_is_not_spent(method, nmse, floor, low, high):
    solve = unfold.solver(method, **{"starts": 4} if method == "search" else {})
    seen = drawn(4, csi_nmse=nmse, Gamma_r_dB=floor)
    less, more = (solve(seen.replace(P_U_dBm=x)) for x in (low, high))
    assert_feasible(seen.replace(P_U_dBm=high), more)
    assert more.sum_rate.mean() >= less.sum_rate.mean() > 5


def simulated_misses(seen, design, index, trials=4000):
    """Return how often each user, then each target, misses its floor around one estimate."""
    floors = np.r_[2 ** seen.min_rate[index] - 1, seen.Gamma_r[index], seen.scatter_Gamma[index]]
    return (simulated_sinrs(seen, design, index, trials) < floors).mean(0)


@pytest.mark.parametrize(
    ("name", "nmse"), [("paper", 0.1), ("strong_si", 0.01), ("crowded", 0.01)], ids=str
)
def test_the_rates_and_echoes_are_the_means_on_the_true_channels(name, nmse):
    seen = unfold.named_scenario(name, M=16, csi_nmse=nmse, P_U_dBm=40).draw(2)
    design, K = unfold.solver()(seen), seen.sizes.K
    assert_feasible(seen, design)
    for index in range(2):
        true = simulated_sinrs(seen, design, index, 4000)
        rates = np.log2(1 + true[:, :K]).mean(0)
        np.testing.assert_allclose(design.rates[index], rates, rtol=0.015, atol=0.01)
        echoes = np.r_[design.radar_sinr[index], design.scatter_sinr[index]]
        np.testing.assert_allclose(echoes, true[:, K:].mean(0), rtol=0.06)


@pytest.mark.parametrize("P_U_dBm", [20, 40])
def test_outage_applies_to_every_floor_and_is_used_up(P_U_dBm):
    seen = unfold.named_scenario("fair", csi_nmse=0.01, P_U_dBm=P_U_dBm).draw(2)
    design = unfold.solver(outage=0.1)(seen)
    assert_feasible(seen, design)
    misses = np.array([simulated_misses(seen, design, index, 2000) for index in range(2)])
    assert misses.max() < 0.125
    # The sum rate is highest with one strong user, and all else on its floor.
    assert np.sort(misses)[:, 1:].mean() > 0.08


def test_weak_users_give_up_power_whose_errors_would_cost_the_strong_one():
    """Gradient ascent on the mean rate under the same outages reaches 18.4 and 17.5."""
    seen = unfold.named_scenario("fair", csi_nmse=0.01, P_U_dBm=40).draw(2)
    design = unfold.solver()(seen)
    true = [np.log2(1 + simulated_sinrs(seen, design, i, 500)[:, :4]).sum(1) for i in range(2)]
    assert np.mean(true) > 0.96 * np.mean([18.4, 17.5])


@pytest.mark.parametrize("si_dB", [-110, -95])
def test_each_design_meets_both_outages_on_its_own(si_dB):
    seen = drawn(3, M=16, csi_nmse=0.003, min_rate=0.7, si_dB=si_dB)
    design = unfold.solver(outage=0.1, min_rate_outage=0.2)(seen)
    assert_feasible(seen, design)
    misses = np.array([simulated_misses(seen, design, index) for index in range(3)])
    np.testing.assert_allclose(misses[:, -1], 0.1, atol=0.02)
    assert 0.1 < misses[:, :-1].max() < 0.22


def test_each_target_seen_through_the_surface_meets_its_outage():
    seen = drawn(4, M=16, K=2, Nr=6, csi_nmse=0.003, **SCENE)
    design = unfold.solver(outage=0.1)(seen)
    assert_feasible(seen, design)
    misses = np.array([simulated_misses(seen, design, index) for index in range(4)])
    np.testing.assert_allclose(misses.max(1), 0.1, atol=0.025)


def test_several_beams_meet_both_outages():
    """The first column is empty, and the others are neither orthogonal nor parallel."""

    def three_beams(problem, start=None):
        design = unfold.solver()(problem.replace(csi_nmse=0)).designs
        w = design.W[..., :1]
        W = np.concatenate([0 * w, 0.6 * w, 0.8j * w + 0.2 * w[:, ::-1], 0.3 * w.conj()], -1)
        return Solution(rescore(problem, design._replace(W=W))._replace(faults=design.faults))

    seen = drawn(3, M=16, csi_nmse=0.003, min_rate=0.7, si_dB=-105)
    design = Robust(three_beams, 0.1, 0.2)(seen)
    assert_feasible(seen, design)
    assert (np.linalg.matrix_rank(design.W) == 3).all()
    misses = np.array([simulated_misses(seen, design, index) for index in range(3)])
    np.testing.assert_allclose(misses[:, -1], 0.1, atol=0.02)
    assert misses[:, :-1].max() < 0.22


def test_a_minimum_rate_that_the_error_puts_out_of_reach_names_its_user():
    problem = drawn(1, M=16, K=1)
    best = unfold.solver()(problem).rates[0, 0]
    problem = problem.replace(min_rate=best - 0.05, csi_nmse=0.05)
    design = unfold.solver(min_rate_outage=0.01)(problem)
    assert_honest(problem, design)
    assert "min_rate not met for users 0 " in design.status[0] and "outage" in design.status[0]


def test_an_instance_does_not_depend_on_its_batch():
    seen = drawn(3, M=16).replace(csi_nmse=[0.01, 0, 0.001], min_rate=np.eye(3, 4) * 0.5)
    solve = unfold.solver(min_rate_outage=0.1)
    for index, together in enumerate(solve(seen).sum_rate):
        assert solve(seen[index]).sum_rate[0] == pytest.approx(together, rel=1e-9)


@pytest.mark.parametrize(
    "settings", [{"Gamma_r_dB": None}, {"K": 1, "Nr": 1}, {"weights": [1, 0, 1, 0]}]
)
@pytest.mark.parametrize("outage", [1e-6, 0.9])
def test_corner_cases_stay_feasible(settings, outage):
    seen = drawn(3, M=16, csi_nmse=0.001, **settings)
    assert_feasible(seen, unfold.solver(outage=outage, min_rate_outage=outage)(seen))


def test_the_commands_pass_the_users_outage_on(cli, refused):
    drawn(2, M=16, csi_nmse=0.01, min_rate=0.5).save("in.npz")
    cli("solve", "input=in.npz", "output=out.npz", "min_rate_outage=0.01")
    seen, design = unfold.load_problem("in.npz"), unfold.load_solution("out.npz")
    assert max(simulated_misses(seen, design, index)[:-1].max() for index in range(2)) < 0.02
    words = ("input=in.npz", "output=out.npz", "min_rate_outage=5")
    assert "min_rate_outage is 5" in refused("solve", *words)
    assert "min_rate_outage is 5" in refused("evaluate", words[0], words[2], "baselines=[]")
