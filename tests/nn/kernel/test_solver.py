from dataclasses import replace

import numpy as np
import pytest
import torch
from hypothesis import given, settings
from hypothesis import strategies as st

import unfold
from unfold.data.drawing import draw
from unfold.nn.kernel import solver as kernel
from unfold.nn.kernel.solver import KernelSolver
from unfold.nn.model import COMPILED, model_path
from unfold.nn.network import to_network

from helpers import drawn
from network_helpers import HARD, SCENES, SMALL_NETWORK, mixed_problem, perturbed_model, shipped
from stress import stress


def test_kernel_and_pytorch_agree_from_a_warm_start():
    problem = drawn(6, M=20).replace(Gamma_r_dB=[5, 5, 5, 20, 20, -np.inf])
    start = unfold.solver()(problem.replace(h_BU=1.2 * problem.h_BU, Gamma_r_dB=3))
    kernel, eager = (unfold.solver(device=x, most_layers=5)(problem, start) for x in (None, "cpu"))
    np.testing.assert_allclose(kernel.rates, eager.rates, atol=2e-3)


def test_the_kernel_pauses_within_a_large_instance_and_gives_the_same_design(monkeypatch):
    problem, solve = drawn(2, M=4, K=64, Nr=64), unfold.solver(threads=1, most_layers=5)
    real, pauses = kernel.run.solve.unchecked, []
    monkeypatch.setattr(
        kernel.run.solve, "unchecked", lambda *x: pauses.append(real(*x)) or pauses[-1]
    )
    monkeypatch.setattr(kernel, "_WORK_PER_CALL", kernel._WORK_PER_CALL // 8)
    paused = solve(problem)
    assert len(pauses) > 2 * len(problem) and pauses[0][1] > 0
    monkeypatch.setattr(kernel, "_WORK_PER_CALL", 2**60)
    for ours, whole in zip(paused.designs, solve(problem).designs, strict=True):
        np.testing.assert_array_equal(ours, whole)


@pytest.mark.parametrize("changes", [{}, {"dual": False, "memory": 0}], ids=str)
@pytest.mark.parametrize("scene", SCENES, ids=str)
def test_kernel_and_pytorch_agree(scene, changes):
    problem, model = drawn(11, **scene), perturbed_model(0.1, replace(SMALL_NETWORK, **changes))
    solvers = KernelSolver(model), to_network(model).solver(torch.device("cpu"))
    kernel, eager = (solver(problem) for solver in solvers)
    np.testing.assert_allclose(kernel.rates, eager.rates, atol=2e-3)
    assert np.median(np.abs(kernel.phi - eager.phi).max(1, initial=0)) < 1e-4
    np.testing.assert_array_equal(kernel.designs.work, eager.designs.work)
    np.testing.assert_allclose(kernel.designs.outlook, eager.designs.outlook, atol=0.02)
    for name in ("feasible", "iterations", "converged"):
        np.testing.assert_array_equal(getattr(kernel, name), getattr(eager, name), name)


@pytest.mark.parametrize("scene", SCENES, ids=str)
def test_every_phase_agrees_before_the_layers_have_amplified_the_rounding(scene):
    problem, model = drawn(11, **scene), perturbed_model(0.1, replace(SMALL_NETWORK, most_layers=4))
    kernel, eager = (
        KernelSolver(model)(problem),
        to_network(model).solver(torch.device("cpu"))(problem),
    )
    np.testing.assert_allclose(kernel.phi, eager.phi, rtol=0, atol=1e-3)


@pytest.mark.parametrize("name", COMPILED)
def test_kernel_and_pytorch_agree_on_the_shipped_models(name):
    problem = drawn(16)
    kernel, eager = (unfold.solver(name, device=device)(problem) for device in (None, "cpu"))
    np.testing.assert_allclose(kernel.sum_rate, eager.sum_rate, rtol=1e-3)
    assert model_path(name).stat().st_size < 200_000


@pytest.mark.parametrize("name", ["fair_at_limit", "radar_at_limit"])
def test_kernel_and_pytorch_agree_in_rate_on_binding_floors(name):
    # Restart rounds are the same code for both, and turn rounding into different random starts.
    problem, model = draw(HARD[name], range(4)), shipped("unfolded", rounds=0)
    kernel, eager = (unfold.solver(model=model, device=x)(problem) for x in (None, "cpu"))
    np.testing.assert_allclose(kernel.sum_rate, eager.sum_rate, rtol=0.01)


@pytest.mark.parametrize("name", COMPILED)
@settings(max_examples=15)
@given(seed=st.integers(0, 10**6), exponent=st.floats(-7, 9))
def test_the_rate_ignores_order_scale_and_batch(name, seed, exponent):
    p, solve = drawn(3, seed, M=24, weights=[1.0, 1.5, 0.7, 1.2]), unfold.solver(name)
    random, gain, rate = np.random.default_rng(seed), 10**exponent, solve(p).sum_rate
    k, m = random.permutation(4), random.permutation(24)
    scaled = {link: gain * getattr(p, link) for link in ("h_BU", "G_r", "h_R", "H_s")}
    for same in (
        p.replace(h_BU=p.h_BU[..., k], h_RU=p.h_RU[..., k], weights=p.weights[:, k]),
        p.replace(G_t=p.G_t[:, m], G_r=p.G_r[:, m], h_RU=p.h_RU[:, m]),
        p.replace(**scaled, noise_power=p.noise_power * gain**2),
    ):
        np.testing.assert_allclose(solve(same).sum_rate, rate, rtol=1e-3)
    assert solve(p[1]).sum_rate[0] == rate[1]


def test_neither_threads_nor_neighbours_change_a_design():
    problem = mixed_problem(150)
    one, three = (unfold.solver(threads=threads)(problem) for threads in (1, 3))
    np.testing.assert_array_equal(one.phi, three.phi)
    for rows in (np.arange(150)[::-1], *np.arange(12)[:, None]):
        part = unfold.solver()(problem[rows])
        np.testing.assert_array_equal(part.phi, one.phi[rows])
        np.testing.assert_array_equal(part.iterations, one.iterations[rows])


@pytest.mark.parametrize("name", COMPILED)
def test_extreme_instances_give_honest_designs(name):
    assert stress(name, 300, first_seed=1 + 6 * COMPILED.index(name)) > 0.6
