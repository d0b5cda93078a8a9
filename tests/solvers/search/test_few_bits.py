import itertools

import numpy as np
import pytest

import unfold
from unfold.studies.tradeoffs import rounded_and_refitted

from helpers import drawn
from plain import assert_feasible

METHODS = ["unfolded", "unfolded_fast", "wmmse_pdd", "gnn", "search", "exact"]


def rescored(problem, solution, index, phases):
    """Return the rates of one design with other phases, and with the best filters."""
    copies = problem[np.full(len(phases), index)]
    return unfold.score(copies, phi=phases, W=solution.W[index][None], q=solution.q[index]).sum_rate


@pytest.mark.parametrize(("bits", "floor"), [(1, 5.0), (3, None)])
@pytest.mark.parametrize("method", METHODS)
def test_no_gain_is_left_in_a_single_element_or_in_rounding(method, bits, floor):
    free = drawn(3, M=10, K=2, Gamma_r_dB=floor, ris_user_gain_dB=15.0)
    problem, solve = free.replace(phase_bits=bits), unfold.solver(method, refine_phases=True)
    solution = solve(problem)
    assert_feasible(problem, solution)
    turns = np.exp(2j * np.pi * np.arange(1, 2**bits) / 2**bits)
    changes = np.concatenate([np.where(np.eye(10), turn, 1) for turn in turns])
    for index, (phi, rate) in enumerate(zip(solution.phi, solution.sum_rate, strict=True)):
        assert rescored(problem, solution, index, phi * changes).max() < rate * (1 + 1e-6)
    step = 2 * np.pi / 2**bits
    continuous = solve(free)
    rounded = np.exp(1j * step * np.rint(np.angle(continuous.phi) / step))
    plain = unfold.score(problem, phi=rounded, W=continuous.W, q=continuous.q)
    assert (solution.sum_rate >= plain.sum_rate * (1 - 1e-6)).all()


@pytest.mark.parametrize("method", ["unfolded", "search"])
def test_a_small_surface_is_near_the_exhaustive_optimum(method):
    problem = unfold.named_scenario("iid_rayleigh", M=9, K=1, Gamma_r_dB=None, phase_bits=1).draw(
        24
    )
    signs = np.array(list(itertools.product([1, -1], repeat=9)))
    paths = problem.G_r.conj() * problem.h_RU
    gains = (abs(problem.h_BU.swapaxes(1, 2) + signs @ paths) ** 2).sum(2).max(1)
    best = np.log2(1 + gains * problem.P_U[:, 0] / problem.noise_power)
    assert unfold.solver(method)(problem).sum_rate.mean() > 0.997 * best.mean()


@pytest.mark.parametrize("method", ["unfolded", "search"])
def test_an_echo_through_a_two_bit_surface_meets_its_floor(method):
    free = unfold.named_scenario("hidden_target", Gamma_r_dB=0.0).draw(4, seed=7)
    problem = free.replace(phase_bits=2)
    solution = unfold.solver(method)(problem)
    assert_feasible(problem, solution)
    baseline = rounded_and_refitted(problem, unfold.solver()(free), None)
    assert solution.sum_rate.mean() > baseline.sum_rate.mean()


def test_without_refinement_the_design_is_the_methods_own():
    problem = drawn(8, M=16, phase_bits=1)
    own, refined = (unfold.solver("gnn", refine_phases=x)(problem) for x in (False, True))
    assert_feasible(problem, own)
    assert (refined.sum_rate >= own.sum_rate).all()
    assert refined.sum_rate.mean() > 1.01 * own.sum_rate.mean()
