import itertools
import pickle

import numpy as np
import pytest
from hypothesis import Phase, given, settings
from hypothesis import strategies as st

import unfold
from unfold.data.drawing import complex_normal
from unfold.data.observations import estimated
from unfold.formulations import MaxMinRate
from unfold.methods import table
from unfold.methods.method import Budget, Method

from formulation_helpers import SMALL_SCENARIO
from helpers import CLUTTER, ROOT, SCENE, SOLVE_FILE, drawn, variables
from network_helpers import shipped
from plain import assert_feasible, assert_honest, reflectors, sinrs
from stress import extreme_problem

METHODS = list(table.methods_for("uplink"))
SOLVERS = [("unfolded", {}), ("unfolded_fast", {}), ("search", {"starts": 4})]
EXTRAS = {"min_rate": 0.5, "phase_bits": 2, "csi_nmse": 1e-3}
COMBINATIONS = [names for size in (1, 2, 3) for names in itertools.combinations(EXTRAS, size)]
QUICK_OPTIONS = {
    "unfolded": {},
    "unfolded_fast": {},
    "search": {"starts": 3, "iterations": 60},
    "random_ris": {"starts": 3},
    "no_ris": {"starts": 3},
    "exact": {"start": "network", "iterations": 3},
}
FOR_ALL = [{}, {"phase_bits": 2}, {"weights": [2, 1, 1]}, CLUTTER]
FURTHER = [{"min_rate": 0.5}, SCENE]
CASES = [(method, x) for method in QUICK_OPTIONS for x in FOR_ALL + FURTHER * (method != "exact")]
# One wrapper serves every method on estimated channels, and it solves each instance many times.
CASES += [("unfolded", {"csi_nmse": 0.1}), ("unfolded_fast", {"csi_nmse": 0.01, "min_rate": 0.5})]
CASES += [("search", {"csi_nmse": 0.01})]
SCENE_METHODS = ["unfolded", "unfolded_fast", "search", "random_ris"]
WITHOUT_ROUNDS = shipped("unfolded_fast", most_layers=25, rounds=0)
FAST_METHODS = [method for method in METHODS if method != "exact_cvxpy"]


@pytest.mark.parametrize("method", METHODS)
def test_a_solver_says_that_it_takes_a_problem(method):
    with pytest.raises(unfold.InputError, match=r"Scenario; expected a Problem, such as a scen"):
        unfold.solver(method)(unfold.Scenario())


@pytest.mark.parametrize(
    ("method", "options", "limit"),
    [
        ("unfolded", {}, "most_layers"),
        ("unfolded_fast", {"device": "cpu"}, "most_layers"),
        ("exact", {"tolerance": 1e-3}, "iterations"),
        ("search", {"starts": 2}, "iterations"),
        ("random_ris", {"starts": 2}, "iterations"),
        ("no_ris", {"starts": 2}, "iterations"),
    ],
)
def test_a_method_converges_unless_it_is_cut_short(method, options, limit):
    problem = drawn(3, M=16, si_dB=-90.0)
    whole = unfold.solver(method, **options)(problem)
    cut = unfold.solver(method, **options, **{limit: 1})(problem)
    assert whole.converged.all() and not cut.converged.any()
    assert (whole.iterations > cut.iterations).all() and (cut.iterations > 0).all()


@pytest.mark.parametrize("names", COMBINATIONS, ids="+".join)
@pytest.mark.parametrize(("method", "options"), SOLVERS, ids=str)
def test_the_variables_work_alone_and_together(method, options, names):
    problem = drawn(3, M=32, K=3, **{name: EXTRAS[name] for name in names})
    assert_feasible(problem, unfold.solver(method, **options)(problem))


@pytest.mark.parametrize("method", ["unfolded", "unfolded_fast"])
def test_the_variables_work_alone_and_together_in_pytorch(method):
    """The combinations share one batch, since a layer takes as long for 3 instances as for 9."""
    floors, bits = np.repeat([[0.5, 0, 0.5], [0, 2, 2]], 3, 1)
    problem = drawn(3, M=32, K=3)[np.tile(range(3), 3)]
    problem = problem.replace(min_rate=np.outer(floors, np.ones(3)), phase_bits=bits)
    assert_feasible(problem, unfold.solver(method, device="cpu", most_layers=40)(problem))


def test_pytorch_designs_for_estimated_channels():
    problem = drawn(2, M=8, K=2, csi_nmse=1e-3)
    assert_feasible(problem, unfold.solver(device="cpu", most_layers=3)(problem))


@pytest.mark.parametrize("method", ["exact", "exact_cvxpy"])
@pytest.mark.parametrize("name", ["min_rate", "csi_nmse"])
def test_the_exact_optimizer_refuses_what_it_cannot_honour(method, name):
    with pytest.raises(unfold.InputError, match=f"does not support {name}"):
        unfold.solver(method)(drawn(1, M=4, **{name: EXTRAS[name]}))


def mean_rate(problem, solution):
    """Return the mean rate on simulated true channels, which without csi_nmse are the given."""
    rows = np.arange(len(problem)).repeat(100)
    if not problem.csi_nmse.any():
        return solution.sum_rate.mean()
    truths = estimated(problem[rows], 0)
    return (np.log2(1 + sinrs(truths, solution[rows])[0]).sum(1) * solution.feasible[rows]).mean()


@pytest.mark.parametrize(("method", "options"), CASES, ids=lambda x: str(x)[:40])
@settings(max_examples=2, phases=[Phase.generate])
@given(
    seed=st.integers(0, 99),
    limits=st.fixed_dictionaries(
        {
            "P_U_dBm": st.sampled_from([25, 10, 35]),
            "P_BS_dBm": st.sampled_from([30, 40]),
            "Gamma_r_dB": st.sampled_from([15, 5, 20]),
        }
    ),
    step=st.sampled_from([15, 5]),
)
def test_looser_limits_never_cost_two_percent(method, options, seed, limits, step):
    solve = unfold.solver(method, threads=1, **QUICK_OPTIONS[method])
    problem = drawn(2 if method == "exact" else 6, seed, M=16, K=3, **options | limits)
    looser = {k: x + step * (-1 if k == "Gamma_r_dB" else 1) for k, x in limits.items()}
    problems, n = [problem, *(problem.replace(**{k: x}) for k, x in looser.items())], len(problem)
    parts = list(map(variables, problems))
    found = solve(unfold.Problem(**{k: np.concatenate([x[k] for x in parts]) for k in parts[0]}))
    rate, *others = (mean_rate(x, found[i * n : (i + 1) * n]) for i, x in enumerate(problems))
    for name, other in zip(looser, others, strict=True):
        assert other >= 0.98 * rate, name


@pytest.mark.parametrize(
    ("method", "options"),
    [
        ("search", {"starts": 2}),
        ("exact", {"iterations": 3}),
        ("unfolded", {"model": WITHOUT_ROUNDS, "device": "cpu", "refine_phases": False}),
    ],
)
def test_the_other_methods_stay_honest_on_extreme_instances(method, options):
    """The kernel's test has the estimates and the restart rounds, whose code is shared."""
    for seed in range(1, 10):
        problem = extreme_problem(seed, 8, method != "exact", method != "exact" and seed % 2)
        problem = problem.replace(csi_nmse=0)
        assert_honest(problem, unfold.solver(method, **options)(problem))


@pytest.mark.parametrize("method", ["exact", "search", "random_ris"])
def test_batch_and_threads_do_not_change_a_design(method):
    problem = drawn(3, M=8)
    together = unfold.solver(method, threads=2)(problem).sum_rate
    assert unfold.solver(method, threads=1)(problem[2]).sum_rate[0] == together[2]


@pytest.mark.parametrize(
    ("method", "options", "cause"),
    [
        ("exact", {"starts": 2}, "no option starts .* it has iterations, .*, start$"),
        ("exact", {"subproblems": "cvxpy"}, "no option subproblems"),
        ("search", {"starts": "many"}, "option starts is 'many'"),
        ("search", {"model": "unfolded"}, "takes no model"),
        ("search", {"rounds": 1}, "no option rounds for uplinks and downlinks"),
        ("unfolded", {"model": 3}, "model is int"),
    ],
)
def test_an_option_must_belong_to_the_row_that_runs(method, options, cause):
    with pytest.raises(unfold.InputError, match=cause):
        unfold.solver(method, **options)(drawn(1, M=4))


@pytest.mark.parametrize("method", ["unfolded", "exact", "no_ris"])
def test_a_solver_can_go_to_another_process(method):
    solve, problem = unfold.solver(method), drawn(1, M=4)
    assert pickle.loads(pickle.dumps(solve))(problem).sum_rate == solve(problem).sum_rate


def test_one_row_makes_a_baseline(cli, monkeypatch):
    def matched_filter(share: float = 1.0):
        def solve(problem, start=None):
            H = problem.H_d
            W = H.conj().mT * np.sqrt(share / (np.abs(H) ** 2).sum((1, 2), keepdims=True))
            return unfold.score(problem, phi=1, W=W)

        return solve

    half = Budget("half", {"share": 0.5}, in_table=True)
    row = Method("matched", table.DOWNLINK, matched_filter, budgets=(half,))
    monkeypatch.setattr(table, "METHODS", (*table.METHODS, row))
    text = cli("evaluate", "scenario=downlink", "scenario.M=4", "draws=2", "baselines=[matched]")
    assert "\nmatched  " in text and "\nmatched, half " in text


def test_each_kind_of_model_refuses_the_other_kind_of_problem():
    net = unfold.nn.Network(1, formulation=MaxMinRate())
    with pytest.raises(unfold.InputError, match="solves formulations"):
        unfold.solver("unfolded", net)(SMALL_SCENARIO.draw(1))
    for method in ("unfolded_fast", "exact", "wmmse_pdd"):
        with pytest.raises(unfold.InputError, match="use one of unfolded, search"):
            unfold.solver(method)(MaxMinRate().problem(SMALL_SCENARIO.draw(1)))


@pytest.mark.parametrize("method", SCENE_METHODS)
@pytest.mark.parametrize(
    "limits",
    [{}, {"weights": [2, 1], "min_rate": 0.3, "phase_bits": 2, "csi_nmse": 1e-4}],
    ids=["alone", "together"],
)
def test_every_method_meets_every_floor(method, limits):
    problem = drawn(3, M=8, K=2, Nr=6, **SCENE).replace(**limits)
    assert_feasible(problem, unfold.solver(method, **QUICK_OPTIONS[method])(problem))


def test_no_ris_and_pytorch_meet_every_floor():
    problem = drawn(2, M=8, K=2, Nr=6, min_rate=0.3, phase_bits=2, csi_nmse=1e-4, **SCENE)
    bare = problem.replace(G_r=0 * problem.G_r, G_t=0 * problem.G_t)
    assert_feasible(bare, unfold.solver("no_ris", starts=3)(problem))
    known = problem.replace(csi_nmse=0)
    assert_feasible(known, unfold.solver(model=WITHOUT_ROUNDS, device="cpu")(known))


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


@pytest.mark.parametrize("method", FAST_METHODS)
def test_an_empty_slice_gives_an_empty_solution(method):
    assert len(unfold.solver(method)(drawn(2, M=4)[:0])) == 0


def test_a_method_in_any_case(cli, saved_problem):
    cli(*SOLVE_FILE, "method=Unfolded-Fast")
    expected = unfold.solver("unfolded_fast")(saved_problem).sum_rate
    np.testing.assert_array_equal(unfold.load_solution("out.npz").sum_rate, expected)
    assert type(unfold.solver("Exact")) is type(unfold.solver("exact"))


@pytest.mark.parametrize("name", ["wmmse_pdd", "gnn"])
def test_designs_follow_the_order_of_users_and_elements(name):
    problem, users = drawn(6, M=20, K=5), [3, 0, 4, 1, 2]
    elements = np.random.default_rng(0).permutation(20)
    shuffled = problem.replace(
        h_BU=problem.h_BU[:, :, users],
        h_RU=problem.h_RU[:, elements][:, :, users],
        G_t=problem.G_t[:, elements],
        G_r=problem.G_r[:, elements],
    )
    plain, other = map(unfold.solver(name), (problem, shuffled))
    np.testing.assert_allclose(other.rates, plain.rates[:, users], atol=2e-3)
    np.testing.assert_allclose(other.phi, plain.phi[:, elements], atol=2e-3)


@pytest.mark.parametrize("name", ["wmmse_pdd", "gnn"])
@pytest.mark.parametrize(
    "scene",
    [{"min_rate": 0.3, "K": 3}, {"phase_bits": 1}, SCENE, {"Gamma_r_dB": 60}, {"K": 1, "Nt": 1}],
    ids=["min_rate", "one bit", "scene", "hopeless", "single"],
)
def test_any_problem_gets_an_honest_answer(name, scene):
    problem = drawn(4, M=12, **scene)
    solution = unfold.solver(name)(problem)
    assert_honest(problem, solution)
    assert solution.feasible.any() == ("Gamma_r_dB" not in scene)
