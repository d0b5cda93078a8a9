"""Clutter, several targets, and echoes through the surface."""

import json
import re
from pathlib import Path

import numpy as np
import pytest
import torch
from helpers import CLUTTER, ROOT, SCENE, assert_same_problem, drawn, variables
from plain import assert_feasible, assert_honest, reflectors, sinrs
from stress import extreme_problem

import unfold
from unfold.data.drawing import complex_normal
from unfold.evaluation.named_methods import classical
from unfold.evaluation.sensing import beampatterns, detection
from unfold.solvers.finish import workspace_with
from unfold.studies.beams import with_any_beams

METHODS = ["unfolded", "unfolded_fast", "search", "random_ris"]


def simulate(problem, solution, count=300_000):
    """Return the users' symbols, each reflector's echo and all that arrives, path by path."""
    p, random = {k: v[0] for k, v in variables(problem).items()}, np.random.default_rng(0)
    (_, _, K, Nt, Nr), phi = problem.sizes, solution.phi[0][:, None]
    symbols = np.exp(0.5j * np.pi * random.integers(4, size=(K, count)))
    sent, probe = (
        np.sqrt(solution.q[0])[:, None] * symbols,
        solution.W[0] @ np.exp(0.5j * np.pi * random.integers(4, size=(Nt, count))),
    )
    echoes, lighting = [], phi * (p["G_t"] @ probe)
    for h_T, h_R, h_RT, rcs in zip(*(x[0].T for x in reflectors(problem)), strict=True):
        back = (
            np.sqrt(rcs) * complex_normal(random, (count,)) * (h_T.conj() @ probe + h_RT @ lighting)
        )
        echoes.append(np.outer(h_R, back) + p["G_r"].conj().T @ (phi * np.outer(h_RT, back)))
    direct = p["h_BU"] @ sent + p["H_s"].conj().T @ probe
    reflected = p["G_r"].conj().T @ (phi * (p["h_RU"] @ sent) + lighting)
    noise = np.sqrt(p["noise_power"]) * complex_normal(random, (Nr, count))
    return symbols, echoes, direct + reflected + sum(echoes) + noise


def test_the_sinrs_agree_with_simulated_symbols_and_echoes():
    problem = drawn(1, M=8, K=2, Nr=6, **SCENE)
    solution = unfold.solver()(problem)
    assert_feasible(problem, solution)
    symbols, echoes, received = simulate(problem, solution)
    outputs = solution.U[0].conj().T @ received
    gains = (outputs * symbols.conj()).mean(1, keepdims=True)
    measured = np.abs(gains[:, 0]) ** 2 / (outputs - gains * symbols).var(1)
    np.testing.assert_allclose(measured, 2 ** solution.rates[0] - 1, rtol=0.02, atol=1e-3)
    filters = np.vstack([solution.u_0, solution.scatter_u[0].T]).conj()
    measured = [
        (u @ x).var() / (u @ (received - x)).var() for u, x in zip(filters, echoes, strict=True)
    ]
    np.testing.assert_allclose(measured, [*solution.radar_sinr, *solution.scatter_sinr[0]], 0.02)


@pytest.mark.parametrize("false_alarm", [0.1, 0.001])
def test_the_detection_probability_agrees_with_trials(false_alarm):
    problem = drawn(1, M=8, K=2, Nr=6, **SCENE)
    solution = unfold.solver()(problem)
    _, echoes, received = simulate(problem, solution)
    found = []
    for u, echo in zip((solution.u_0[0], solution.scatter_u[0, :, 0]), echoes, strict=False):
        threshold = np.quantile(np.abs(u.conj() @ (received - echo)), 1 - false_alarm)
        found.append(np.mean(np.abs(u.conj() @ received) > threshold))
    assert detection(problem, solution, false_alarm)[0] == pytest.approx(min(found), rel=0.06)


@pytest.mark.parametrize("method", METHODS)
@pytest.mark.parametrize(
    "limits",
    [{}, {"weights": [2, 1], "min_rate": 0.3, "phase_bits": 2, "csi_nmse": 1e-4}],
    ids=["alone", "together"],
)
def test_every_method_meets_every_floor(method, limits):
    problem = drawn(3, M=8, K=2, Nr=6, **SCENE).replace(**limits)
    assert_feasible(problem, unfold.solver(method)(problem))


def test_no_ris_and_pytorch_meet_every_floor():
    problem = drawn(2, M=8, K=2, Nr=6, min_rate=0.3, phase_bits=2, csi_nmse=1e-4, **SCENE)
    bare = problem.replace(G_r=0 * problem.G_r, G_t=0 * problem.G_t)
    assert_feasible(bare, unfold.solver("no_ris")(problem))
    assert_feasible(problem, unfold.solver("unfolded_fast", device="cpu")(problem))


def test_the_tensor_sinrs_are_those_of_the_plain_formulas():
    problem = drawn(3, M=8, **SCENE)
    random = np.random.default_rng(0)
    phi, W = np.exp(1j * random.uniform(0, 7, (3, 8))), complex_normal(random, (3, 4, 2)) / 5
    solution, channels = (
        unfold.score(problem, phi=phi, W=W, q=0.01),
        unfold.nn.Channels.from_problem(problem),
    )
    users, echoes = sinrs(problem, solution)
    np.testing.assert_allclose(unfold.nn.user_sinrs(channels, solution), users, 1e-8)
    np.testing.assert_allclose(unfold.nn.scatter_sinrs(channels, solution), echoes[:, 1:], 1e-8)
    np.testing.assert_allclose(solution.scatter_sinr, echoes[:, 1:], 1e-8)
    channels.scatter_RIS.requires_grad_()
    unfold.nn.sum_rate(channels, solution).sum().backward()
    assert torch.isfinite(channels.scatter_RIS.grad).all() and channels.scatter_RIS.grad.any()


@pytest.mark.parametrize("method", ["unfolded", "search"])
def test_a_wholly_blocked_target_is_reached_up_to_its_closed_form(method):
    """With one antenna and reciprocal hops, the best echo is P (Σ |G| |h_RT|)⁴ over the noise."""
    random = np.random.default_rng(0)
    G, h_RT, h_RU = (complex_normal(random, (12, 1)) for _ in range(3))
    best = np.abs(G * h_RT).sum() ** 4 / 1e3
    links = {"G_t": G, "G_r": G.conj(), "h_RU": h_RU, "h_RT": h_RT[:, 0], "h_T": 0, "h_R": 0}
    floors = best * np.array([0.3, 0.97, 1.01])
    problem = unfold.Problem(**links, P_BS=1, P_U=1, noise_power=1, rcs=1e-3, Gamma_r=floors)
    problem = problem.replace(H_s=0, G_t=1e-4 * G, rcs=1e5)  # the SI through the surface is faint
    solution = unfold.solver(method)(problem)
    assert_honest(problem, solution)
    assert solution.feasible.tolist() == [True, True, False] and (solution.sum_rate[:2] > 0).all()
    assert "provably unreachable" in solution.status[2]


@pytest.mark.parametrize("seed", range(8))
def test_no_design_passes_the_bound_that_proves_a_floor_unreachable(seed):
    problem = extreme_problem(seed, 6, extras=False, scene=True)
    quiet = problem.replace(P_U=0, Gamma_r=1e12, scatter_Gamma=0 * problem.scatter_Gamma)
    bounds = [workspace_with(quiet, index).instance.bounds for index in range(6)]
    reached = sinrs(quiet, unfold.solver("search", starts=2)(quiet))[1]
    assert (reached <= np.array(bounds) * (1 + 1e-6)).all()


def test_a_floor_that_cannot_be_met_names_its_target_or_user():
    problem = drawn(1, M=8, K=2, Nr=6, **SCENE)
    status = unfold.solver()(problem.replace(scatter_Gamma_dB=[0, 90])).status[0]
    assert status.startswith("target 2 (scatter column 1): radar floor provably unreachable")
    assert "target 1" not in status
    status = unfold.solver()(problem.replace(min_rate=[0, 40])).status[0]
    assert "min_rate not met for users 1 " in status


def test_the_order_of_the_reflectors_does_not_matter():
    p = drawn(8, M=16, K=2, Nr=6, **SCENE).replace(Gamma_r=1.0)
    h_T, h_R, h_RT, rcs = (x[..., [1, 2, 0]] for x in reflectors(p))
    names = (
        ("h_T", "scatter_T"),
        ("h_R", "scatter_R"),
        ("h_RT", "scatter_RIS"),
        ("rcs", "scatter_rcs"),
    )
    moved = {"scatter_Gamma": [0, 1]}
    for (first, others), x in zip(names, (h_T, h_R, h_RT, rcs), strict=True):
        moved |= {first: x[..., 0], others: x[..., 1:]}
    solve = unfold.solver()
    np.testing.assert_allclose(solve(p.replace(**moved)).sum_rate, solve(p).sum_rate, rtol=5e-3)


@pytest.mark.parametrize(
    ("variable", "scene"),
    [("scatter_Gamma", CLUTTER | {"scatter_Gamma_dB": 0.0}), ("h_RT", {"ris_echo": True})],
)
def test_a_method_refuses_what_it_does_not_model(variable, scene):
    first_order = unfold.solver(model=ROOT / "tests/samples/v1/run")
    with pytest.raises(unfold.InputError, match=f"does not support {variable}"):
        unfold.solver("exact")(drawn(1, M=4, **scene))
    with pytest.raises(unfold.InputError, match="does not support"):
        first_order(drawn(1, M=4, **scene))


def test_a_second_beam_is_found_where_one_cannot_light_every_target():
    """Four targets at the corners of a tetrahedron on the Bloch sphere need W W^H ∝ I."""
    h_T = np.array([[3**0.5, 0], *([1, 2**0.5 * 1j ** (4 * k / 3)] for k in range(3))]).T / 3**0.5
    h_R, h_BU = np.eye(5, 4) + 0.1 * np.eye(5)[:, 4:], 10 * np.eye(5)[:, 4:]
    echoes = {"h_T": h_T[:, 0], "h_R": h_R[:, 0], "scatter_T": h_T[:, 1:], "scatter_R": h_R[:, 1:]}
    limits = {"P_BS": 100, "P_U": 1, "noise_power": 1, "Gamma_r": 3, "scatter_Gamma": 3}
    problem = unfold.Problem(h_BU=h_BU, **echoes, **limits)
    single = unfold.solver("search")(problem)
    several = with_any_beams(problem, single)
    assert_feasible(problem, several)
    assert np.linalg.matrix_rank(several.W[0], 0.1) == 2 and several.sum_rate > single.sum_rate


@pytest.mark.parametrize("name", ["scene.npz", "scene.mat"])
def test_files_keep_the_reflectors(cli, name):
    problem = drawn(3, M=5, K=2, Nr=6, **SCENE)
    problem.save(name)
    assert_same_problem(problem, unfold.load_problem(name))
    assert "scatter_Gamma" in cli("solve", f"input={name}", f"output=out_{name}")
    assert_feasible(problem, unfold.load_solution(f"out_{name}"))
    cli("solve", f"input={name}", f"output=out_{name}", "scatter_Gamma_dB=[3,-2]")
    assert (
        unfold.load_solution(f"out_{name}").scatter_sinr > 10 ** np.array([0.299, -0.201])
    ).all()


@pytest.mark.parametrize(
    ("change", "cause"),
    [
        ({"scatter_T": np.ones((4, 2))}, "scatter_R .* is missing"),
        ({"scatter_T": np.ones((4, 2)), "scatter_R": np.ones((4, 3))}, "scatter_[TR]"),
        ({"scatter_T": np.ones((4, 65)), "scatter_R": np.ones((4, 65))}, "64"),
        ({"scatter_Gamma": 2.0}, "scatter_T .* is missing"),
    ],
)
def test_reflectors_that_do_not_fit_are_refused(change, cause):
    with pytest.raises(unfold.InputError, match=cause):
        drawn(1, M=5).replace(**change)


def test_a_scenario_puts_things_where_it_is_told():
    places = [[3.0, -90.0, 1.0], [9.0, -60.0, 2.0]]
    geometry = {"user_places": places, "bs_rows": 2, "ris_rows": 3, "rician_users_dB": 200.0}
    problem = drawn(1, M=6, K=2, ris_echo=True, **geometry, **CLUTTER)

    def sight(origin, rows, columns, point, exponent):
        offset = np.subtract(point, origin)
        distance = np.linalg.norm(offset)
        elements = np.array([[0, y, z] for y in range(columns) for z in range(rows)])
        return np.sqrt(1e-3 * distance**-exponent) * np.exp(
            1j * np.pi * elements @ offset / distance
        )

    bs, ris = ([0, 0, 4.5], 2, 2), ([0, -100, 2.5], 3, 2)
    for i, (user, scatterer) in enumerate(zip(places, CLUTTER["scatter_positions"], strict=True)):
        for link, expected in (
            (problem.h_BU, sight(*bs, user, 3.6)),
            (problem.h_RU, sight(*ris, user, 2.4)),
            (problem.scatter_T, sight(*bs, scatterer, 2.2)),
            (problem.scatter_RIS, sight(*ris, scatterer, 2.2)),
        ):
            np.testing.assert_allclose(link[0, :, i], expected, rtol=1e-6)
    box = unfold.Scenario(user_box=places).user_positions(np.random.default_rng(0).random((999, 3)))
    np.testing.assert_allclose([box.min(0), box.max(0)], places, atol=0.2)


@pytest.mark.parametrize("rows", [1, 2])
def test_the_beampatterns_mark_the_gain_that_a_reflector_gets(rows):
    scenario = unfold.Scenario(M=4, bs_rows=rows, **CLUTTER)
    problem = scenario.draw(1)
    solution = unfold.solver()(problem)
    transmit, _ = beampatterns([(classical("search"), solution)], problem, scenario, 0)
    pattern, target, *others = transmit.curves
    h_T = problem.h_T[0] / abs(problem.h_T[0, 0])
    gain = 30 + 20 * np.log10(np.linalg.norm(h_T.conj() @ solution.W[0]))
    assert target.y == [pytest.approx(gain)] and target.x == [
        pytest.approx(np.degrees(np.arccos(0.6)))
    ]
    assert np.interp(target.x[0], pattern.x, pattern.y) == pytest.approx(gain, abs=0.01)
    assert [(x.label, len(x.x)) for x in others] == [("clutter", 2), ("users", 4), ("RIS", 1)]


def test_the_report_shows_the_sensing_side(cli, refused):
    job = ["evaluate", "scenario=three_targets", "scenario.M=4", "draws=2", "budgets=false"]
    job += ["output=out", "baselines=[exact]", "style.dpi=20"]
    text = cli(*job, "false_alarm=0.01")
    assert re.search("exact is left out: .* scatter_Gamma", text)
    found = json.loads(Path("out/results.json").read_text())["table"][0]["detection"]
    assert found == pytest.approx(0.01 ** (1 / (1 + 10**0.5)), rel=1e-4)
    assert {"detection", "receive_beampattern"} < {x.stem for x in Path("out/figures").iterdir()}
    assert "false_alarm is 5.0" in refused(*job, "false_alarm=5")
    assert "teacher=search" in refused("train", "scenario=three_targets")


def test_users_make_way_for_a_hidden_target_near_its_limit():
    """Serving one user alone is one of the choices, and often the only one that fits."""
    problem = unfold.named_scenario("hidden_target", Gamma_r_dB=8.0, position_spread=1.0).draw(24)
    alone = problem.replace(
        h_BU=problem.h_BU[..., :1], h_RU=problem.h_RU[..., :1], P_U=0.1, weights=1.0, min_rate=0.0
    )
    one, everyone = (unfold.solver()(p).sum_rate for p in (alone, problem))
    assert np.count_nonzero(one) > 8 and np.all(everyone[one > 2] > 0.95 * one[one > 2])
    assert unfold.solver("unfolded_fast")(problem).sum_rate.sum() > 0.95 * everyone.sum()
