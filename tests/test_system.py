"""The signal model, the Problem class and the channel draws."""

import pickle

import numpy as np
import pytest
import torch
import yaml
from helpers import ROOT, assert_same_problem, drawn, variables
from plain import assert_feasible

import unfold
from unfold.data.drawing import SPLITS, complex_normal, draw
from unfold.data.scenario import Scenario
from unfold.methods import METHODS

FAST_METHODS = [method for method in METHODS if method != "exact_cvxpy"]


def test_sinrs_agree_with_simulated_symbols():
    problem = drawn(1, M=8, K=3, si_dB=-100.0, rcs=0.5)
    solution = unfold.solver("exact", iterations=2)(problem)
    p = {name: value[0] for name, value in variables(problem).items()}
    random, count = np.random.default_rng(0), 400_000
    symbols = np.exp(0.5j * np.pi * random.integers(4, size=(3, count)))
    probe = solution.W[0] @ complex_normal(random, (4, count))
    sent = np.sqrt(solution.q[0])[:, None] * symbols
    at_ris = p["h_RU"] @ sent + p["G_t"] @ probe
    alpha = np.sqrt(p["rcs"]) * complex_normal(random, (count,))
    echo = np.outer(p["h_R"], alpha * (p["h_T"].conj() @ probe))
    received = (
        p["h_BU"] @ sent
        + p["G_r"].conj().T @ (solution.phi[0][:, None] * at_ris)
        + p["H_s"].conj().T @ probe
        + echo
        + np.sqrt(p["noise_power"]) * complex_normal(random, (4, count))
    )
    outputs = solution.U[0].conj().T @ received
    gains = (outputs * symbols.conj()).mean(1, keepdims=True)
    measured = np.abs(gains[:, 0]) ** 2 / (outputs - gains * symbols).var(1)
    np.testing.assert_allclose(measured, 2 ** solution.rates[0] - 1, rtol=0.02, atol=1e-3)
    u = solution.u_0[0].conj()
    radar = (u @ echo).var() / (u @ (received - echo)).var()
    assert radar == pytest.approx(solution.radar_sinr[0], rel=0.02)


@pytest.mark.parametrize("method", ["unfolded", "exact", "search"])
def test_one_user_and_one_antenna_reach_the_coherent_sum(method):
    problem = drawn(6, M=16, K=1, Nr=1, Nt=1, Gamma_r_dB=None, P_U_dBm=5.0)
    options = {"tolerance": 1e-9, "iterations": 2000} if method == "exact" else {}
    solution = unfold.solver(method, **options)(problem)
    amplitude = np.abs(problem.h_BU).sum((1, 2)) + np.abs(problem.G_r * problem.h_RU).sum((1, 2))
    best = np.log2(1 + problem.P_U[:, 0] * amplitude**2 / problem.noise_power)
    np.testing.assert_allclose(solution.sum_rate, best, rtol=2e-3)
    assert (solution.sum_rate <= best * (1 + 1e-9)).all()


@pytest.mark.parametrize("method", FAST_METHODS)
def test_every_method_honours_weights_and_budgets(method):
    problem = drawn(2, M=8, K=3, weights=[2.0, 0.5, 1.0], P_U_dBm=[20.0, 10.0, 15.0])
    scored = problem.replace(G_r=0 * problem.G_r) if method == "no_ris" else problem
    assert_feasible(scored, unfold.solver(method)(problem))


@pytest.mark.parametrize("method", FAST_METHODS)
def test_an_unreachable_floor_flags_that_instance_alone(method):
    problem = drawn(3, M=8).replace(Gamma_r_dB=[5, 60, 5])
    solution = unfold.solver(method)(problem)
    assert solution.feasible.tolist() == [True, False, True]
    assert solution.sum_rate[1] == 0
    assert "provably unreachable" in solution.status[1]
    assert f"{10 * np.log10(solution.radar_sinr[1]):.2f} dB" in solution.status[1]


def test_a_floor_that_only_the_si_blocks_is_not_called_proved():
    problem = drawn(1, M=8, Nt=1, Nr=1, si_dB=-60.0)
    assert "not proved unreachable" in unfold.solver()(problem).status[0]


def test_a_draw_depends_on_its_number_alone():
    scenario = Scenario(M=5)
    assert_same_problem(draw(scenario, range(8))[[6, 2]], draw(scenario, [6, 2]), rtol=1e-14)
    firsts = {draw(scenario, [0], seed, split).h_BU.item(0) for split in SPLITS for seed in (0, 1)}
    assert len(firsts) == 2 * len(SPLITS)


def test_links_have_the_path_loss_and_rician_factor_of_the_scenario():
    problem = drawn(2000, M=4, user_radius=0.0)
    for name, distance, exponent in (
        ("G_t", np.hypot(100, 2), 2.7),
        ("G_r", np.hypot(100, 2), 2.7),
        ("h_BU", np.hypot(100, 3), 3.6),
        ("h_RU", 1, 2.4),
        ("h_T", 10, 2.2),
    ):
        gain = np.mean(np.abs(getattr(problem, name)) ** 2)
        assert gain == pytest.approx(1e-3 * distance**-exponent, rel=0.03)
    assert np.mean(np.abs(problem.H_s) ** 2) == pytest.approx(1e-11, rel=0.03)
    for link, factor_dB in ((problem.G_t, 4), (problem.H_s, 5)):
        factor = np.mean(np.abs(link.mean(0)) ** 2) / link.var(0).mean()
        assert 10 * np.log10(factor) == pytest.approx(factor_dB, abs=0.15)


def test_the_paper_config_is_the_default_scenario():
    assert yaml.safe_load((ROOT / "conf/scenario/paper.yaml").read_text()) == vars(Scenario())


def test_a_problem_takes_tensors_and_keeps_its_own_copy():
    problem = drawn(3, M=5)
    given = {name: torch.tensor(value) for name, value in variables(problem).items()}
    given["G_t"] = given["G_t"].conj().resolve_conj().conj().requires_grad_()
    copy = unfold.Problem(**given)
    given["h_BU"].zero_()
    assert_same_problem(copy, problem)
    assert_same_problem(pickle.loads(pickle.dumps(problem))[-1], problem[2:])


@pytest.mark.parametrize("method", FAST_METHODS)
def test_an_empty_slice_gives_an_empty_solution(method):
    assert len(unfold.solver(method)(drawn(2, M=4)[:0])) == 0
