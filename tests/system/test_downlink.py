import pickle

import numpy as np
import pytest

import unfold

from helpers import SOLVE, drawn_downlink
from plain import assert_right_precoders


@pytest.mark.parametrize("method", ["unfolded", "search", "wmmse", "zero_forcing"])
def test_one_user_reaches_the_closed_form(method):
    # With one antenna all paths can add in phase, and without a surface the beam is matched.
    single, bare = drawn_downlink(K=1, Nt=1), drawn_downlink(K=1, M=0)
    aligned = np.abs(single.H_d[:, 0, 0]) + np.abs(single.cascade).sum((1, 2, 3))
    for problem, gain in ((single, aligned), (bare, np.linalg.norm(bare.H_d, axis=(1, 2)))):
        best = np.log2(1 + problem.P_BS * gain**2 / problem.noise_power[:, 0])
        np.testing.assert_allclose(unfold.solver(method)(problem).sum_rate, best, rtol=1e-3)


@pytest.mark.parametrize("method", ["unfolded", "search", "wmmse", "zero_forcing"])
def test_few_bits_and_absent_links(method):
    solve, problem = unfold.solver(method), drawn_downlink(2)
    solution = solve(few := problem.replace(phase_bits=[1, 2]))
    assert_right_precoders(few, solution)
    np.testing.assert_allclose(solution.phi ** [[2], [4]], 1, atol=1e-9)
    for change in ({"H_d": None}, {"H_r": None, "G": None}, {"P_BS": 0}, {"weights": 0}):
        assert_right_precoders(other := problem.replace(**change), solve(other))
    assert not solve(problem.replace(H_d=0 * problem.H_d, G=0 * problem.G)).sum_rate.any()
    assert len(solve(problem[:0])) == 0


def test_no_ris_solves_the_direct_links():
    problem = drawn_downlink()
    solution = unfold.solver("no_ris")(problem)
    assert_right_precoders(problem.replace(G=0 * problem.G), solution)


def test_an_unreachable_min_rate_flags_that_instance_alone():
    solution = SOLVE(drawn_downlink(2).replace(min_rate=[[1], [40]]))
    assert solution.feasible.tolist() == [True, False] and solution.sum_rate[1] == 0
    assert "min_rate not met" in solution.status[1]


@pytest.mark.parametrize("suffix", ["npz", "mat"])
def test_a_start_may_come_from_a_method_a_file_or_score(suffix):
    problem = drawn_downlink(4, M=16, K=6, direct_blockage_dB=30)
    best = unfold.solver("search")(problem)
    best.save(f"design.{suffix}")
    loaded = unfold.load_solution(f"design.{suffix}")
    for name in best.fields:
        np.testing.assert_array_equal(getattr(loaded, name), getattr(best, name))
    brief = unfold.solver("search", starts=1, iterations=5)
    assert brief(problem).sum_rate.mean() < 0.97 * best.sum_rate.mean()
    for start in (best, loaded, unfold.score(problem, phi=best.phi, W=best.W)):
        for solve in (brief, SOLVE, unfold.solver("wmmse", starts=1)):
            assert (solve(problem, start=start).sum_rate > 0.99 * best.sum_rate).all()
    for start, cause in ((best[:2], "does not fit"), (SOLVE(problem.uplink), "a Downlink's")):
        with pytest.raises(unfold.InputError, match=cause):
            SOLVE(problem, start=start)


def test_tracking_takes_less_work_than_cold_starts():
    slots = unfold.Scenario(link="downlink", M=32).trajectory(16, 2, 0.999)
    first, second = slots
    cold, warm = SOLVE(second), SOLVE(second, start=SOLVE(first))
    assert warm.designs.work.sum() < cold.designs.work.sum()
    assert warm.sum_rate.mean() > 0.99 * cold.sum_rate.mean()


def test_a_downlink_is_a_list_of_instances():
    problem = drawn_downlink(4).replace(noise_power=[[1e-12], [2e-12], [3e-12], [4e-12]])
    whole = SOLVE(problem)
    for index in (2, slice(1, 3), [3, 0], np.array([True, False, False, True])):
        part = pickle.loads(pickle.dumps(problem[index]))
        for same in (part, problem[index]):
            np.testing.assert_allclose(SOLVE(same).W, whole[index].W, atol=1e-4)
    assert str(problem).startswith("Downlink(n=4, M=8, K=3, Nt=4)\nmean gain per entry [dB]: H_d -")
    assert "noise_power -90.0 to -84.0 dBm" in str(problem)


@pytest.mark.parametrize(
    ("change", "cause"),
    [
        ({"Gamma_r_dB": 5}, "with a radar is a formulation"),
        ({"h_T": np.ones(4)}, "with a radar is a formulation"),
        ({"P_U": 1}, "belongs to the uplink"),
        ({"Hd": 1}, "unknown variable Hd; the variables are H_d, G, H_r"),
        ({"P_BS": None}, "P_BS or P_BS_dBm is missing"),
        ({"G": None}, r"G \(M×Nt\) is missing"),
        ({"G": np.ones((8, 5))}, "G has shape .* Nt = 4 from H_d"),
        ({"H_r": np.full((3, 8), np.nan)}, "H_r holds nan"),
        ({"noise_power": [1, 0, 1]}, "a power above 0"),
        ({"noise_power": [1, 1]}, "noise_power has shape"),
    ],
)
def test_bad_input_is_refused_in_the_downlinks_names(change, cause):
    with pytest.raises(unfold.InputError, match=cause):
        drawn_downlink().replace(**change)
