"""The shipped formulations against known optima and plain arithmetic."""

import itertools
from types import SimpleNamespace

import cvxpy as cp
import numpy as np
import pytest
import torch
from helpers import drawn

import unfold
from unfold import formulations as shipped
from unfold.studies.formulation_speed import _by_autograd, _by_hand, conjugate_gradients

SEARCH = unfold.solver("search", starts=4, iterations=100, rounds=0)


def gaussian(*shape, seed=0):
    return np.random.default_rng(seed).normal(size=(*shape, 2)) @ [1, 1j]


def downlink(formulation, H_d, **data):
    """Return instances whose surface reflects nothing, so that the phases cannot matter."""
    H_r, G = np.zeros((*H_d.shape[:-1], 1), complex), np.zeros((1, H_d.shape[-1]), complex)
    return formulation.problem(**{"H_d": H_d, "H_r": H_r, "G": G} | data)


def water_filled(gains, budget):
    powers = cp.Variable(len(gains), nonneg=True)
    rate = cp.sum(cp.log(1 + cp.multiply(gains, powers))) / np.log(2)
    return cp.Problem(cp.Maximize(rate), [cp.sum(powers) <= budget]).solve()


def covariances(H, gamma, budget):
    """Return the relaxation's covariance and constraints for SINR floors in unit noise."""
    each = [cp.Variable((H.shape[1],) * 2, hermitian=True) for _ in H]
    R = sum(each)
    floors = [
        cp.real(h @ ((1 + 1 / gamma) * Q - R) @ h.conj()) >= 1 for h, Q in zip(H, each, strict=True)
    ]
    return R, [*floors, *(Q >> 0 for Q in each), cp.real(cp.trace(R)) <= budget]


@pytest.mark.parametrize("name", shipped.SHIPPED)
def test_each_draws_from_a_scenario_and_improves_on_its_start(name):
    formulation = shipped.named(name)
    problem = formulation.source(unfold.Scenario(M=6, K=2, P_BS_dBm=40)).draw(2)
    solve = unfold.nn.Network(20, formulation=formulation, branches=2)
    start, end = unfold.solver("unfolded", solve).by_layer(problem, [0, 20])
    assert end.feasible.all()
    assert ((end.objective > start.objective) == end.maximizes).all()


def test_the_least_power_is_that_of_the_semidefinite_program():
    H = gaussian(3, 4)
    R, constraints = covariances(H, 5.0, 1e3)
    least = cp.Problem(cp.Minimize(cp.real(cp.trace(R))), constraints).solve()
    problem = downlink(shipped.DownlinkLeastPower(), 1e-3 * H, P=1.0, noise_power=1e-18, gamma=5.0)
    assert SEARCH(problem).objective[0] == pytest.approx(1e-12 * least, rel=1e-3)


def test_the_crb_is_that_of_the_semidefinite_program():
    H, places = gaussian(2, 4, seed=1), np.pi * (np.arange(4) - 1.5)

    def echo(angle):
        a = np.exp(1j * places * np.sin(angle))
        return np.outer(a, a.conj())

    A, slope = echo(0.5), (echo(0.5 + 1e-6) - echo(0.5 - 1e-6)) / 2e-6
    R, constraints = covariances(H, 4.0, 12.0)
    lit, moved, cross = (
        cp.trace(x.conj().T @ y @ R) for x, y in ((A, A), (slope, slope), (slope, A))
    )
    lost = cp.quad_over_lin(cp.hstack([cp.real(cross), cp.imag(cross)]), cp.real(lit))
    information = cp.Problem(cp.Maximize(cp.real(moved) - lost), constraints).solve()
    problem = downlink(shipped.AngleCrb(), H, P=12.0, noise_power=1.0, gamma=4.0, echo_snr=50.0)
    assert SEARCH(problem).objective[0] == pytest.approx(1 / (100 * information), rel=2e-3)


def test_subcarriers_and_eigenmodes_are_water_filled():
    H, limits = gaussian(4, 1, 2) * [[[1]], [[0.6]], [[0.4]], [[0.05]]], {"noise_power": 1.0}
    problem = downlink(shipped.Subcarriers(), H, G=np.zeros((4, 1, 2), complex), P=2.0, **limits)
    rate = water_filled((abs(H) ** 2).sum((1, 2)), 2.0) / 4
    assert SEARCH(problem).objective[0] == pytest.approx(rate, rel=1e-3)
    H = gaussian(1, 3, 3)
    problem = downlink(shipped.MultiAntennaUsers(), H, P=2.0, **limits)
    rate = water_filled(np.linalg.svdvals(H[0]) ** 2, 2.0)
    assert SEARCH(problem).objective[0] == pytest.approx(rate, rel=1e-3)


def test_one_user_gets_all_paths_in_phase():
    d, r, g = gaussian(1, 1), gaussian(1, 5, seed=1), gaussian(5, 1, seed=2)
    diagonal, connected = abs(r[0] * g[:, 0]).sum(), np.linalg.norm(r) * np.linalg.norm(g)
    for formulation, reflected in (
        (shipped.DownlinkSumRate(), diagonal),
        (shipped.StarSurface(), diagonal),
        (shipped.BeyondDiagonal(), connected),
    ):
        problem = formulation.problem(H_d=d, H_r=r, G=g, P=2.0, noise_power=3.0)
        rate = np.log2(1 + (abs(d[0, 0]) + reflected) ** 2 * 2 / 3)
        assert SEARCH(problem).objective[0] == pytest.approx(rate, rel=1e-3), formulation


def test_one_active_element_spends_its_budget():
    links = {"H_d": [[0j]], "H_r": [[0.5j]], "G": [[2 + 0j]], "noise_power": 0.1}
    solution = SEARCH(shipped.ActiveSurface().problem(**links, P=1.0, P_RIS=8.2))
    squared_gain = 8.2 / (4 + 0.1)
    snr = squared_gain / (0.1 * (1 + 0.25 * squared_gain))
    assert solution.objective[0] == pytest.approx(np.log2(1 + snr), rel=1e-3)


def test_two_pairs_are_best_with_each_on_or_off():
    gains = np.random.default_rng(0).exponential(size=(12, 2, 2))
    problem = shipped.PowerControl().problem(gains=gains, P_U=1.0, noise_power=0.1)
    corners = [unfold.score(problem, q=q).objective for q in ([1.0, 0], [0, 1.0], [1.0, 1.0])]
    np.testing.assert_allclose(corners[0], np.log2(1 + 10 * gains[:, 0, 0]))
    np.testing.assert_allclose(unfold.solver()(problem).objective, np.max(corners, 0), rtol=5e-3)


def test_few_bit_phases_come_near_the_best_of_all_choices():
    d, r, g = gaussian(6, 1, 1), gaussian(6, 1, 5, seed=1), gaussian(6, 5, 1, seed=2)
    data = {"H_d": d, "H_r": r, "G": g, "P": 1.0, "noise_power": 1.0, "phase_bits": 2}
    solution = SEARCH(shipped.DownlinkSumRate().problem(**data))
    choices = np.array(list(itertools.product([1, 1j, -1, -1j], repeat=5)))
    best = np.log2(1 + abs(d[:, 0] + (r[:, 0] * g[..., 0]) @ choices.T).max(1) ** 2)
    np.testing.assert_allclose(solution.variables["phi"] ** 4, 1, atol=1e-9)
    assert (solution.objective <= best + 1e-9).all()
    assert solution.objective.mean() > 0.99 * best.mean()


def test_the_papers_problem_as_a_formulation_agrees_with_its_own_solver():
    channels = drawn(4, M=12, K=3)
    theirs, problem = unfold.solver("search")(channels), shipped.SumRate().problem(channels)
    assert unfold.solver()(problem).objective.mean() > 0.99 * theirs.sum_rate.mean()


@pytest.mark.parametrize("name", ["paper", "clutter", "hidden_target"])
def test_each_objective_on_the_papers_system_is_what_the_check_gives(name):
    channels = unfold.named_scenario(name, M=8, K=2).draw(2)
    s = unfold.solver()(channels)
    design, sent = {"phi": s.phi, "W": s.W[..., :1], "q": s.q}, s.q.sum(1)
    sent = sent + (abs(s.W) ** 2).sum((1, 2))
    for formulation, expected in (
        (shipped.SumRate(), s.rates.sum(1)),
        (shipped.MaxMinRate(), s.rates.min(1)),
        (shipped.ProportionalFairness(), s.rates.prod(1) ** 0.5),
        (shipped.EnergyEfficiency(), s.rates.sum(1) / (sent / 0.35 + 0.5)),
        (shipped.LeastPower(), sent),
        (shipped.MostRadar(), s.radar_sinr),
    ):
        attained = unfold.score(formulation.problem(channels), **design).attained
        np.testing.assert_allclose(attained, expected, rtol=1e-6, atol=1e-6)


def test_the_downlinks_sinrs_are_those_of_simulated_symbols():
    H, W, symbols = gaussian(2, 3), gaussian(3, 3, seed=1), gaussian(3, 100_000, seed=2) / 2**0.5
    heard = H @ W @ symbols + gaussian(2, 100_000, seed=3)
    wanted = (H @ W).diagonal()[:, None] * symbols[:2]
    simulated = (abs(wanted) ** 2).mean(1) / (abs(heard - wanted) ** 2).mean(1)
    sinrs = unfold.nn.downlink_sinrs(torch.tensor(H), torch.tensor(W), torch.tensor(2.0))
    np.testing.assert_allclose(sinrs, simulated, rtol=0.02)


def test_what_a_formulation_would_ignore_is_refused():
    with pytest.raises(unfold.InputError, match="does not model csi_nmse"):
        shipped.MaxMinRate().problem(drawn(1, M=4, csi_nmse=0.01))
    with pytest.raises(unfold.InputError, match="does not model phase_bits"):
        shipped.BeyondDiagonal().problem(drawn(1, M=4, phase_bits=1))


def test_the_benchmarks_rival_has_the_gradient_of_the_formulation_and_finds_its_optimum():
    problem = shipped.DownlinkSumRate().source(unfold.Scenario(M=4, K=2, P_BS_dBm=50)).draw(1)
    data = SimpleNamespace(**{name: x[0] for name, x in problem.tensors.items()})
    point = np.exp(1j * gaussian(4).real), gaussian(4, 2)
    by_hand, by_autograd = (cost(data, *point, True) for cost in (_by_hand, _by_autograd))
    for ours, theirs in zip(by_hand, by_autograd, strict=True):
        np.testing.assert_allclose(ours, theirs, rtol=1e-8)
    found = conjugate_gradients(problem, _by_hand).objective
    np.testing.assert_allclose(found, SEARCH(problem).objective, rtol=1e-3)
