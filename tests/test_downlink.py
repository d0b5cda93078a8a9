"""Downlinks, against closed forms, a cone program, simulated symbols and plain NumPy."""

import itertools
import pickle
import subprocess
import sys

import numpy as np
import pytest
from scipy.optimize import minimize

import unfold
from unfold.formulations import DownlinkSumRate
from unfold.methods import ALL_METHODS

SOLVE = unfold.solver(threads=1)


def drawn(n=3, **settings):
    return unfold.Scenario(**{"link": "downlink", "M": 8, "K": 3} | settings).draw(n)


def channel(problem, phi):
    return problem.H_d + (problem.H_r * phi[:, None]) @ problem.G


def plain_rates(problem, phi, W):
    heard = np.abs(channel(problem, phi) @ W) ** 2
    others = (heard * (1 - np.eye(heard.shape[1]))).sum(2)
    return np.log2(1 + np.einsum("nkk->nk", heard) / (others + problem.noise_power))


def assert_right(problem, solution):
    rates = plain_rates(problem, solution.phi, solution.W)
    np.testing.assert_allclose(solution.rates, rates, rtol=1e-7, atol=1e-12)
    np.testing.assert_allclose(solution.sum_rate, (problem.weights * rates).sum(1), rtol=1e-7)
    assert solution.feasible.all() and (rates >= problem.min_rate * (1 - 1e-6)).all()
    assert ((np.abs(solution.W) ** 2).sum((1, 2)) <= problem.P_BS * (1 + 1e-6)).all()
    np.testing.assert_allclose(np.abs(solution.phi), 1)


@pytest.mark.parametrize("method", [x for x in ALL_METHODS if x not in ("no_ris", "exact_cvxpy")])
def test_every_method_gives_precoders_with_the_rates_of_its_dual(method):
    limits = {"noise_power_dBm": [-90, -80, -95], "weights": [1, 2, 0.5], "P_BS": [1, 0.1]}
    problem = drawn(2).replace(**limits)
    solution = unfold.solver(method)(problem)
    assert_right(problem, solution)
    assert solution.W.shape == (2, 4, 3) and (solution.sum_rate > 1).all()
    if method not in ("wmmse", "zero_forcing"):
        dual = unfold.solver(method)(problem.uplink)
        np.testing.assert_allclose(solution.rates, dual.rates, rtol=1e-8, atol=1e-12)


@pytest.mark.parametrize("method", ["unfolded", "search", "wmmse", "zero_forcing"])
def test_one_user_reaches_the_closed_form(method):
    # With one antenna all paths can add in phase, and without a surface the beam is matched.
    single, bare = drawn(K=1, Nt=1), drawn(K=1, M=0)
    aligned = np.abs(single.H_d[:, 0, 0]) + np.abs(single.cascade).sum((1, 2, 3))
    for problem, gain in ((single, aligned), (bare, np.linalg.norm(bare.H_d, axis=(1, 2)))):
        best = np.log2(1 + problem.P_BS * gain**2 / problem.noise_power[:, 0])
        np.testing.assert_allclose(unfold.solver(method)(problem).sum_rate, best, rtol=1e-3)


def test_no_precoders_reach_our_sinrs_with_less_power():
    import cvxpy as cp

    problem = drawn(2, min_rate=1.0).replace(noise_power_dBm=[-90, -85, -93])
    solution = SOLVE(problem)
    assert_right(problem, solution)
    channels = channel(problem, solution.phi) / np.sqrt(problem.noise_power)[..., None]
    for H, ours, sinrs in zip(channels, solution.W, 2**solution.rates - 1, strict=True):
        W = cp.Variable((4, 3), complex=True)
        cones = [
            cp.norm(cp.hstack([H[k] @ W[:, [j for j in range(3) if j != k]], np.ones(1)]))
            <= cp.real(H[k] @ W[:, k]) / np.sqrt(sinrs[k])
            for k in range(3)
        ]
        least = cp.Problem(cp.Minimize(cp.norm(W, "fro")), cones).solve(cp.CLARABEL)
        assert least == pytest.approx(np.linalg.norm(ours), rel=1e-5)
        np.testing.assert_allclose(np.abs(W.value), np.abs(ours), atol=1e-3)


def test_the_rates_are_those_of_simulated_symbols():
    problem, random = drawn(1, min_rate=1.0), np.random.default_rng(0)
    problem = problem.replace(noise_power_dBm=[-90, -85, -93])
    solution = SOLVE(problem)
    symbols = np.exp(0.5j * np.pi * random.integers(4, size=(3, 100_000)))
    noise = random.normal(size=(*symbols.shape, 2)) @ [1, 1j] * np.sqrt(problem.noise_power.T / 2)
    sent = solution.W[0] @ symbols
    reflected = solution.phi[0, :, None] * (problem.G[0] @ sent)
    heard = problem.H_d[0] @ sent + problem.H_r[0] @ reflected + noise
    gains = (heard * symbols.conj()).mean(1, keepdims=True)
    sinrs = np.abs(gains[:, 0]) ** 2 / (np.abs(heard - gains * symbols) ** 2).mean(1)
    np.testing.assert_allclose(np.log2(1 + sinrs), solution.rates[0], atol=0.03)


@pytest.mark.parametrize("noise_dBm", [-220, -150, 0, 60])
def test_extreme_snrs_and_silent_users_keep_the_duals_rates(noise_dBm):
    problem = drawn(K=6, noise_power_dBm=noise_dBm, weights=[1, 1, 1, 1, 1, 0])
    problem = problem.replace(H_d=problem.H_d * [[0], [1e-6], [1], [1], [1], [1]])
    solution, dual = SOLVE(problem), SOLVE(problem.uplink)
    assert solution.feasible.all()
    np.testing.assert_allclose(solution.rates, dual.rates, rtol=1e-6, atol=1e-18)
    np.testing.assert_allclose((np.abs(solution.W) ** 2).sum((1, 2)), dual.q.sum(1), rtol=1e-12)
    assert not np.abs(solution.W).sum(1)[dual.q == 0].any()


@pytest.mark.parametrize("method", ["unfolded", "search", "wmmse", "zero_forcing"])
def test_few_bits_and_absent_links(method):
    solve, problem = unfold.solver(method), drawn(2)
    solution = solve(few := problem.replace(phase_bits=[1, 2]))
    assert_right(few, solution)
    np.testing.assert_allclose(solution.phi ** [[2], [4]], 1, atol=1e-9)
    for change in ({"H_d": None}, {"H_r": None, "G": None}, {"P_BS": 0}, {"weights": 0}):
        assert_right(other := problem.replace(**change), solve(other))
    assert not solve(problem.replace(H_d=0 * problem.H_d, G=0 * problem.G)).sum_rate.any()
    assert len(solve(problem[:0])) == 0


def test_no_ris_solves_the_direct_links():
    problem = drawn()
    solution = unfold.solver("no_ris")(problem)
    assert_right(problem.replace(G=0 * problem.G), solution)


def test_an_unreachable_min_rate_flags_that_instance_alone():
    solution = SOLVE(drawn(2).replace(min_rate=[[1], [40]]))
    assert solution.feasible.tolist() == [True, False] and solution.sum_rate[1] == 0
    assert "min_rate not met" in solution.status[1]


def test_score_repairs_nothing():
    problem = drawn(5).replace(phase_bits=[0, 0, 1, 0, 0], min_rate=[[0], [0], [0], [0], [0.5]])
    found = SOLVE(problem)
    assert_right(problem, unfold.score(problem, phi=found.phi, W=found.W))
    phi, W = found.phi.copy(), found.W.copy()
    W[0], phi[1, 0], phi[2, 0], W[3, 0, 0], W[4, :, 1] = 1.00001 * W[0], 0.999, 1j, np.nan, 0
    scored = unfold.score(problem, phi=phi, W=W)
    causes = ("budget", "phases", "phases", "not finite", "min_rate not met for users 1")
    assert all(cause in status for cause, status in zip(causes, scored.status, strict=True))
    assert not scored.sum_rate.any() and np.isfinite(scored.rates).all()
    for design, cause in (({"W": W.swapaxes(1, 2)}, "a column per user"), ({"q": 1}, "phi and W")):
        with pytest.raises(unfold.InputError, match=cause):
            unfold.score(problem, **{"phi": phi, "W": W} | design)


@pytest.mark.parametrize("suffix", ["npz", "mat"])
def test_a_start_may_come_from_a_method_a_file_or_score(suffix):
    problem = drawn(4, M=16, K=6, direct_blockage_dB=30)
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


def best_by_scipy(rate, starts):
    return max(-minimize(lambda x: -rate(x), start, method="BFGS").fun for start in starts)


def test_zero_forcing_is_the_best_over_users_phases_and_powers():
    problem = drawn(1, M=2, Nt=2, weights=[1, 2, 1.5], direct_blockage_dB=25, P_BS_dBm=50)
    solution = unfold.solver("zero_forcing")(problem)
    heard = np.abs(channel(problem, solution.phi) @ solution.W)[0] ** 2 / problem.noise_power.T
    served = heard.diagonal() > 0
    assert np.abs(heard - np.diag(heard.diagonal()))[np.ix_(served, served)].max() < 1e-12

    def rate(x, users):
        H = channel(problem, np.exp(1j * x[None, :2]))[0, users]
        gains = 1 / (np.abs(np.linalg.pinv(H)) ** 2).sum(0) / problem.noise_power[0, users]
        powers = problem.P_BS * np.array([np.cos(x[2]), np.sin(x[2])])[: len(users)] ** 2
        return problem.weights[0, users] @ np.log2(1 + powers * gains)

    starts = [[a, b, 0.7] for a in (0, 3) for b in (0, 3)]
    sets = [list(x) for size in (1, 2) for x in itertools.combinations(range(3), size)]
    best = max(best_by_scipy(lambda x, users=users: rate(x, users), starts) for users in sets)
    assert solution.sum_rate[0] == pytest.approx(best, rel=1e-4)


def test_wmmse_ends_where_scipy_gains_nothing():
    problem = drawn(1, M=4, Nt=2, weights=[1, 2, 1.5], direct_blockage_dB=20, P_BS_dBm=40)
    solution = unfold.solver("wmmse")(problem)

    def rate(x):
        W = x[4:].copy().view(complex).reshape(1, 2, 3)
        W *= np.sqrt(problem.P_BS) / np.linalg.norm(W)
        return (problem.weights * plain_rates(problem, np.exp(1j * x[None, :4]), W)).sum()

    ours = np.concatenate([np.angle(solution.phi[0]), solution.W.ravel().view(float)])
    best = best_by_scipy(rate, [ours, *np.random.default_rng(0).normal(size=(3, 16))])
    assert solution.converged[0] and solution.sum_rate[0] == pytest.approx(best, rel=1e-4)
    assert solution.sum_rate[0] > 1.001 * unfold.solver("zero_forcing")(problem).sum_rate[0]


@pytest.mark.parametrize("method", ["wmmse", "zero_forcing"])
def test_the_baselines_refuse_what_they_do_not_model(method):
    for problem, cause in ((drawn(min_rate=1), "min_rate"), (drawn().uplink, "for a Downlink")):
        with pytest.raises(unfold.InputError, match=cause):
            unfold.solver(method)(problem)


def test_a_downlink_is_a_list_of_instances():
    problem = drawn(4).replace(noise_power=[[1e-12], [2e-12], [3e-12], [4e-12]])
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
        ({"csi_nmse": 0.01}, "takes its channels as exact"),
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
        drawn().replace(**change)


@pytest.mark.parametrize("setting", [{"Gamma_r_dB": 3}, {"csi_nmse": 0.1}, {"Nr": 8}, {"si_dB": 0}])
def test_a_downlink_scenario_refuses_what_it_would_ignore(setting):
    with pytest.raises(unfold.InputError, match=f"scenario.{next(iter(setting))} is"):
        drawn(**setting)


def test_a_formulation_gets_the_same_downlink_from_either_link():
    problem = drawn()
    stated, reciprocal = (DownlinkSumRate().problem(x) for x in (problem, drawn(link="uplink")))
    for name in stated.tensors:
        np.testing.assert_array_equal(getattr(stated, name), getattr(reciprocal, name))
    with pytest.raises(unfold.InputError, match="one noise_power"):
        DownlinkSumRate().problem(problem.replace(noise_power=[1, 2, 3]))


def test_training_and_evaluating_from_python():
    problem, net = drawn(20), unfold.nn.Network(layers=2, branches=1)
    before = [weight.clone() for weight in net.parameters()]
    unfold.train(net, problem, steps=2, trainer={"batch_size": 4})
    assert any((a != b).any() for a, b in zip(before, net.parameters(), strict=True))

    def matched(part):
        W = channel(part, np.ones((len(part), 8))).conj().swapaxes(1, 2)
        return unfold.score(part, phi=1, W=W / np.linalg.norm(W, axis=(1, 2), keepdims=True))

    report = unfold.evaluate({"net": net, "wmmse": "wmmse", "matched": matched}, problem)
    assert report.notes[0].startswith("2 held-out instances")
    assert report.table["wmmse"]["sum_rate"] > report.table["matched"]["sum_rate"] > 0
    assert report.solutions["net"].W.shape == (2, 4, 3)


def test_the_commands(cli, refused):
    small = ("scenario=downlink", "scenario.M=8", "scenario.K=3")
    cli("generate", *small, "output=slots.mat", "draws=10", "correlation=0.99", "teacher=search")
    problem, taught = unfold.load_problem("slots.mat"), unfold.load_solution("slots.mat")
    assert_right(problem, taught)
    for words in (["sequence=true"], ["chunk=3"], ["method=zero_forcing"]):
        assert "Downlink(n=10" in cli("solve", "input=slots.mat", "output=w.npz", *words)
        assert_right(problem, solution := unfold.load_solution("w.npz"))
        assert solution.sum_rate.mean() > 0.9 * taught.sum_rate.mean()
    cli("solve", "input=slots.mat", "output=w.npz", "min_rate=50", status=3)
    assert "formulation" in refused("solve", "input=slots.mat", "output=w.npz", "Gamma_r=2")
    assert "scenario=downlink" in refused("evaluate", "link=downlink")

    sizes = ("trainer.steps=5", "trainer.batch_size=2", "trainer.validation_instances=2")
    cli("train", *small, *sizes, "depth=2", "loss.teacher_instances=2", "output=runs/a")
    text = cli(
        "evaluate", *small, "draws=2", "budgets=false", "output=report", "sweep.min_rate=[1]"
    )
    assert all(f"\n{name} " in text for name in ("wmmse", "zero_forcing", "random_ris", "no_ris"))
    assert "wmmse does not support min_rate" in text and "detection" not in text


def test_solving_a_downlink_does_not_load_pytorch():
    drawn().save("downlink.npz")
    code = (
        "import sys; from unfold.cli.main import main; "
        "sys.exit(main(['solve', 'input=downlink.npz', 'output=w.npz']) or 'torch' in sys.modules)"
    )
    assert subprocess.run([sys.executable, "-c", code], capture_output=True).returncode == 0


def test_the_benchmark_has_the_uplink_wmmse_and_the_growth(cli):
    text = cli("benchmark", "only=[downlink]", "draws=1", "seconds=1e-6")
    for words in ("the paper's uplink", "`wmmse`, 10 dBm", "M = 1000", "K = 40", "Nt = 40"):
        assert words in text
