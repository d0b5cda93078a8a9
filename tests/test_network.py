"""The layer in PyTorch and in the kernel, and the shipped models."""

from dataclasses import replace

import numpy as np
import pytest
import torch
from helpers import CLUTTER, SCENE, drawn
from hypothesis import given
from hypothesis import strategies as st
from plain import assert_feasible, assert_honest
from stress import extreme_problem, stress

import unfold
from unfold.data.drawing import draw
from unfold.data.named_scenarios import named_scenarios
from unfold.evaluation.named_methods import untrained
from unfold.io.settings import compose
from unfold.nn.architecture import Architecture
from unfold.nn.curvature.state import first_branches
from unfold.nn.curvature.steps import STEPS
from unfold.nn.eager import eager_solver, to_network
from unfold.nn.kernel.solver import KernelSolver
from unfold.nn.model import COMPILED, load_model, model_path
from unfold.nn.stack import to_links
from unfold.nn.starts import start_point
from unfold.solvers.user_sets import ECHO_LOUDNESS

SMALL = Architecture(layers=4, branches=5, prune=[[3, 3]], most_layers=9, memory=4)
HARD = named_scenarios(list(compose("benchmark", []).scenarios))
SCENES = [
    {},
    {"si_dB": -90.0},
    {"Gamma_r_dB": 24.0},
    {"Gamma_r_dB": None},
    {"M": 37, "K": 2, "Nt": 6, "Nr": 3, "weights": [2.0, 1.0]},
    {"M": 20, "K": 7, "Nt": 1, "Nr": 5},
    {"M": 0},
    {"min_rate": 0.5},
    {"min_rate": 2.0},
    {"phase_bits": 2},
    {"P_total_dBm": 23.0, "P_U_dBm": [14.0, 20.0, 20.0, 25.0], "min_rate": 0.3},
    {"P_total_dBm": 20.0, "P_U_dBm": None, "Gamma_r_dB": None},
    CLUTTER,
    SCENE | {"M": 21, "K": 2},
]


def shaken(size, architecture=SMALL, seed=0):
    """Return a model with random weights."""
    torch.manual_seed(seed)
    model, random = untrained(architecture), np.random.default_rng(seed)
    for weight in model.weights.values():
        weight += size * random.standard_normal(weight.shape)
    return model


@pytest.mark.parametrize("changes", [{}, {"dual": False, "memory": 0}], ids=str)
@pytest.mark.parametrize("scene", SCENES, ids=str)
def test_kernel_and_pytorch_agree(scene, changes):
    problem, model = drawn(11, **scene), shaken(0.1, replace(SMALL, **changes))
    solvers = KernelSolver(model), eager_solver(to_network(model))
    kernel, eager = (solver(problem) for solver in solvers)
    np.testing.assert_allclose(kernel.rates, eager.rates, atol=2e-3)
    # A rare instance amplifies float32 rounding, in PyTorch as much as in the kernel.
    gaps = np.abs(kernel.phi - eager.phi).max(1, initial=0)
    assert np.median(gaps) < 1e-4 and gaps.max() < 0.05
    np.testing.assert_array_equal(kernel.designs.work, eager.designs.work)
    for name in ("feasible", "iterations", "converged"):
        np.testing.assert_array_equal(getattr(kernel, name), getattr(eager, name), name)


@pytest.mark.parametrize("name", COMPILED)
def test_kernel_and_pytorch_agree_on_the_shipped_models(name):
    problem = drawn(16)
    kernel, eager = (unfold.solver(name, device=device)(problem) for device in (None, "cpu"))
    np.testing.assert_allclose(kernel.sum_rate, eager.sum_rate, rtol=1e-3)
    assert model_path(name).stat().st_size < 200_000


@pytest.mark.parametrize("name", ["fair_at_limit", "radar_at_limit"])
def test_kernel_and_pytorch_agree_in_rate_on_binding_floors(name):
    problem = draw(HARD[name], range(8))
    kernel, eager = (unfold.solver(device=device)(problem) for device in (None, "cpu"))
    np.testing.assert_allclose(kernel.sum_rate, eager.sum_rate, rtol=0.01)


@pytest.mark.parametrize("scene", SCENES, ids=str)
def test_gradients_are_finite_in_single_precision(scene):
    network = to_network(load_model("unfolded"))
    network.architecture.most_layers = 14
    links = to_links(drawn(3, **scene))
    inputs = [*network.layer.parameters(), *(field.requires_grad_() for field in links[:5])]
    network.settle(links).merit.sum().backward()
    assert links.direct.grad.any()
    assert all(x.grad.isfinite().all() for x in inputs if x.grad is not None)


@pytest.mark.parametrize("scene", [SCENE, {"min_rate": 0.5, "phase_bits": 2}], ids=str)
def test_layers_never_read_a_value_on_the_host(scene):
    """Tensors on the meta device have no data, so a host round trip or a CPU tensor raises."""
    layer = to_network(untrained(SMALL)).layer.to("meta")
    links = to_links(drawn(2, M=4, **scene)).to("meta")
    zeros = torch.zeros_like(links.floors[:, 0])
    start = start_point(links, links.weights > 0, zeros.long())
    offsets = zeros[:, None].expand(-1, STEPS)
    state = first_branches(links, start, 0 * links.floors, zeros, offsets, SMALL.memory)
    for index in range(3):
        state, _, predicted_rate = layer(index, links, state)
    assert state.base.point.phi.is_meta and predicted_rate.shape == (2,)


@pytest.mark.parametrize("device", [None, "cpu"])
@pytest.mark.parametrize("size", [1.0, 1e3, 1e30])
def test_any_weights_give_a_feasible_design_or_a_reason(size, device):
    for problem in (drawn(8, M=16), drawn(8, M=16, Gamma_r_dB=24.0, phase_bits=1)):
        solution = unfold.solver(model=shaken(size), device=device)(problem)
        (assert_feasible if size == 1 else assert_honest)(problem, solution)


@pytest.mark.parametrize("name", COMPILED)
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


def mixed_problem(n):
    """Return easy and hard instances in turns."""
    kinds = np.arange(n) % 4
    limits = {"phase_bits": 1 * (kinds == 1), "Gamma_r_dB": np.where(kinds == 2, 25, 5)}
    return drawn(n, M=9).replace(min_rate=np.outer(kinds == 3, [0.5] * 4), **limits)


def test_neither_threads_nor_neighbours_change_a_design():
    problem = mixed_problem(150)
    one, three = (unfold.solver(threads=threads)(problem) for threads in (1, 3))
    np.testing.assert_array_equal(one.phi, three.phi)
    for rows in (np.arange(150)[::-1], *np.arange(12)[:, None]):
        part = unfold.solver()(problem[rows])
        np.testing.assert_array_equal(part.phi, one.phi[rows])
        np.testing.assert_array_equal(part.iterations, one.iterations[rows])


def test_neighbours_do_not_change_a_design_in_pytorch():
    problem, solve = mixed_problem(4), unfold.solver(model=shaken(0.1), device="cpu")
    alone = [solve(problem[index]).rates[0] for index in range(4)]
    np.testing.assert_allclose(solve(problem).rates, alone, atol=1e-4)


@pytest.mark.parametrize(
    ("scene", "least"),
    [({}, 0.997), ({"si_dB": -90.0}, 0.99), ({"Gamma_r_dB": 24.0}, 0.99), ({"K": 16}, 0.98)],
    ids=str,
)
def test_the_shipped_model_matches_search(scene, least):
    problem = drawn(24, seed=7, **scene)
    ours, best = unfold.solver()(problem), unfold.solver("search")(problem)
    assert_feasible(problem, ours)
    assert ours.sum_rate.mean() > least * best.sum_rate.mean()


@pytest.mark.parametrize("name", HARD)
def test_the_shipped_model_and_search_agree_in_the_hard_scenarios(name):
    problem = draw(HARD[name], range(3 if name == "huge_ris" else 10), seed=7)
    ours, theirs = unfold.solver()(problem), unfold.solver("search")(problem)
    assert_honest(problem, ours)
    np.testing.assert_array_equal(ours.feasible, theirs.feasible)
    best = np.maximum(ours.sum_rate, theirs.sum_rate).mean()
    assert ours.sum_rate.mean() > 0.97 * best and theirs.sum_rate.mean() > 0.99 * best


def test_changing_a_loaded_model_leaves_the_shipped_one_alone():
    before, model = unfold.solver()(drawn(2)), load_model("unfolded")
    model.architecture.most_layers = 1
    for weight in model.weights.values():
        weight *= 0
    np.testing.assert_array_equal(unfold.solver()(drawn(2)).phi, before.phi)


def test_no_design_of_the_fast_model_ends_at_its_start():
    problem = drawn(6000, seed=7)
    fast, patient = (unfold.solver(name)(problem) for name in ("unfolded_fast", "unfolded"))
    assert fast.iterations.min() > 1 and (fast.sum_rate > 0.8 * patient.sum_rate).all()


def test_a_start_steers_each_served_user_into_its_mmse_filter():
    links, served = to_links(drawn(1, M=6, weights=[1.0, 2.0, 3.0, 4.0])), [0, 2, 3]
    marks = torch.tensor([[k in served for k in range(4)]])
    phi = start_point(links, marks, torch.zeros(1, dtype=torch.long)).phi[0].numpy()
    users, h_R = links.direct[0, :, served].numpy(), links.h_R[0, 0].numpy()
    echo = ECHO_LOUDNESS * links.floors[0, 4].item() * np.outer(h_R, h_R.conj())
    filters = np.linalg.solve(np.eye(4) + echo + users @ users.conj().T, users)
    filters *= links.weights[0, served].numpy() / np.linalg.norm(filters, axis=0)
    passed = np.einsum("rk,rm,km->m", filters.conj(), links.reflect[0], links.incident[0, served])
    np.testing.assert_allclose(passed * phi, abs(passed), rtol=1e-4)


def test_hard_instances_get_more_layers_than_easy_ones():
    easy, hard = (unfold.solver()(drawn(16, min_rate=floor)) for floor in (0.0, 2.0))
    assert easy.converged.all() and hard.iterations.mean() > 3 * easy.iterations.mean()
    assert hard.iterations.max() > load_model("unfolded").architecture.layers


@pytest.mark.parametrize("name", COMPILED)
def test_the_shipped_models_beat_their_untrained_layers_at_equal_work(name):
    problem, model = drawn(200, si_dB=-90.0), load_model(name)
    trained = KernelSolver(model)(problem)
    for branches in (1, 2, 4):
        layers = int(np.ceil(trained.designs.work.mean() / branches))
        plain = untrained(replace(model.architecture, branches=branches, most_layers=layers))
        assert trained.sum_rate.mean() > unfold.solver(model=plain)(problem).sum_rate.mean()


@pytest.mark.parametrize("name", COMPILED)
def test_extreme_instances_give_honest_designs(name):
    assert stress(name, 3000) > 0.6


@pytest.mark.parametrize(
    ("method", "options"),
    [
        ("search", {"starts": 2}),
        ("exact", {"iterations": 3}),
        ("unfolded_fast", {"device": "cpu", "most_layers": 25}),
    ],
)
def test_the_other_methods_stay_honest_on_extreme_instances(method, options):
    for seed in range(12):
        problem = extreme_problem(seed, 8, method != "exact", method != "exact" and seed % 2)
        assert_honest(problem, unfold.solver(method, **options)(problem))
