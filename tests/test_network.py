"""The layer in PyTorch and in the kernel, and the shipped models."""

from dataclasses import replace

import numpy as np
import pytest
import torch
from helpers import drawn
from hypothesis import given
from hypothesis import strategies as st
from plain import assert_feasible, assert_honest
from stress import extreme_problem, stress

import unfold
from unfold.evaluation.contenders import untrained
from unfold.network.architecture import Architecture
from unfold.network.eager import to_network
from unfold.network.state import make_batch
from unfold.network.weights import SHIPPED, load_model, model_path

SMALL = Architecture(layers=4, prune=[[2, 2]], constrained_layers=6, constrained_prune=[[3, 2]])
SCENES = [
    {},
    {"si_dB": -90.0},
    {"Gamma_r_dB": 24.0},
    {"Gamma_r_dB": None},
    {"M": 37, "K": 2, "Nt": 6, "Nr": 3, "weights": [2.0, 1.0]},
    {"M": 20, "K": 7, "Nt": 1, "Nr": 5},
    {"M": 0},
    {"min_rate": 0.5},
    {"phase_bits": 2},
]


def shaken(size, architecture=SMALL, seed=0):
    """Return a model with random weights."""
    torch.manual_seed(seed)
    model, random = untrained(architecture), np.random.default_rng(seed)
    for weight in model.weights.values():
        weight += size * random.standard_normal(weight.shape)
    return model


@pytest.mark.parametrize("dual", [True, False])
@pytest.mark.parametrize("scene", SCENES, ids=str)
def test_kernel_and_pytorch_agree(scene, dual):
    problem, model = drawn(11, **scene), shaken(0.03, replace(SMALL, dual=dual))
    kernel, eager = (unfold.solver(model=model, device=device)(problem) for device in (None, "cpu"))
    np.testing.assert_allclose(kernel.rates, eager.rates, atol=2e-3)
    # A rare instance amplifies float32 rounding, in PyTorch as much as in the kernel.
    gaps = np.abs(kernel.phi - eager.phi).max(1, initial=0)
    assert np.median(gaps) < 1e-4 and gaps.max() < 0.05
    np.testing.assert_array_equal(kernel.feasible, eager.feasible)


@pytest.mark.parametrize("name", SHIPPED)
def test_kernel_and_pytorch_agree_on_the_shipped_models(name):
    problem = drawn(16)
    kernel, eager = (unfold.solver(name, device=device)(problem) for device in (None, "cpu"))
    np.testing.assert_allclose(kernel.sum_rate, eager.sum_rate, rtol=1e-3)
    assert model_path(name).stat().st_size < 200_000


def test_gradients_pass_gradcheck():
    """Controllers see detached features by design, so they are off here."""
    network = to_network(untrained(Architecture(layers=3, branches=1))).double()
    batch = make_batch(drawn(2, M=4, K=3, si_dB=-100.0, Gamma_r_dB=22.0), 1, double=True)
    weights = {k: w for k, w in network.named_parameters() if "plain" in k and "table" in k}

    def merit(*values):
        replaced = dict(zip(weights, values, strict=True))
        return torch.func.functional_call(network, replaced, (batch,))[1].merit

    assert torch.autograd.gradcheck(merit, tuple(weights.values()), atol=1e-6, rtol=1e-3)


@pytest.mark.parametrize("scene", [{}, {"min_rate": 0.5, "phase_bits": 2}], ids=str)
def test_layers_never_read_a_value_on_the_host(scene):
    """Tensors on the meta device have no data, so a host round trip or a CPU tensor raises."""
    network = to_network(untrained(SMALL))
    batch = network.prepare(drawn(2, M=4, **scene)).to("meta")
    state, view = network.to("meta")(batch)
    assert state.psi.is_meta and view.merit.shape == (2, 1)


@pytest.mark.parametrize("device", [None, "cpu"])
@pytest.mark.parametrize("size", [1.0, 1e3, 1e30])
def test_any_weights_give_a_feasible_design_or_a_reason(size, device):
    for problem in (drawn(8, M=16), drawn(8, M=16, Gamma_r_dB=24.0, phase_bits=1)):
        solution = unfold.solver(model=shaken(size), device=device)(problem)
        (assert_feasible if size == 1 else assert_honest)(problem, solution)


@pytest.mark.parametrize("name", SHIPPED)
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


def test_threads_do_not_change_a_design():
    problem = drawn(150, M=9).replace(phase_bits=np.arange(150) % 3)
    one, three = (unfold.solver(threads=threads)(problem) for threads in (1, 3))
    np.testing.assert_array_equal(one.phi, three.phi)


@pytest.mark.parametrize(
    ("scene", "least"),
    [({}, 0.996), ({"si_dB": -90.0}, 0.98), ({"Gamma_r_dB": 24.0}, 0.97), ({"K": 16}, 0.98)],
    ids=str,
)
def test_the_shipped_model_matches_search(scene, least):
    problem = drawn(24, seed=7, **scene)
    ours, best = unfold.solver()(problem), unfold.solver("search")(problem)
    assert_feasible(problem, ours)
    assert ours.sum_rate.mean() > least * best.sum_rate.mean()


@pytest.mark.parametrize("name", SHIPPED)
def test_the_shipped_models_beat_their_untrained_layers(name):
    problem, plain = drawn(200, si_dB=-90.0), untrained(load_model(name).architecture)
    trained, before = (unfold.solver(model=model)(problem).sum_rate for model in (name, plain))
    assert trained.mean() > before.mean()


@pytest.mark.parametrize("name", SHIPPED)
def test_extreme_instances_give_honest_designs(name):
    assert stress(name, 3000) > 0.6


@pytest.mark.parametrize(
    ("method", "options"),
    [("search", {"starts": 2}), ("exact", {"iterations": 3}), ("unfolded_fast", {"device": "cpu"})],
)
def test_the_other_methods_stay_honest_on_extreme_instances(method, options):
    for seed in range(12):
        problem = extreme_problem(seed, 8, extras=method != "exact")
        assert_honest(problem, unfold.solver(method, **options)(problem))
