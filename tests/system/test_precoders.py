import numpy as np
import pytest

import unfold
from unfold.methods.table import methods_for

from helpers import SOLVE, drawn_downlink
from plain import assert_right_precoders, downlink_channel


@pytest.mark.parametrize(
    "method", [x for x in methods_for("downlink") if x not in ("no_ris", "exact_cvxpy")]
)
def test_every_method_gives_precoders_with_the_rates_of_its_dual(method):
    limits = {"noise_power_dBm": [-90, -80, -95], "weights": [1, 2, 0.5], "P_BS": [1, 0.1]}
    problem = drawn_downlink(2).replace(**limits)
    solution = unfold.solver(method)(problem)
    assert_right_precoders(problem, solution)
    assert solution.W.shape == (2, 4, 3) and (solution.sum_rate > 1).all()
    if method not in ("wmmse", "zero_forcing"):
        dual = unfold.solver(method)(problem.uplink)
        np.testing.assert_allclose(solution.rates, dual.rates, rtol=1e-8, atol=1e-12)


def test_no_precoders_reach_our_sinrs_with_less_power():
    import cvxpy as cp

    problem = drawn_downlink(2, min_rate=1.0).replace(noise_power_dBm=[-90, -85, -93])
    solution = SOLVE(problem)
    assert_right_precoders(problem, solution)
    channels = downlink_channel(problem, solution.phi) / np.sqrt(problem.noise_power)[..., None]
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
    problem, random = drawn_downlink(1, min_rate=1.0), np.random.default_rng(0)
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
    problem = drawn_downlink(K=6, noise_power_dBm=noise_dBm, weights=[1, 1, 1, 1, 1, 0])
    problem = problem.replace(H_d=problem.H_d * [[0], [1e-6], [1], [1], [1], [1]])
    solution, dual = SOLVE(problem), SOLVE(problem.uplink)
    assert solution.feasible.all()
    np.testing.assert_allclose(solution.rates, dual.rates, rtol=1e-6, atol=1e-18)
    np.testing.assert_allclose((np.abs(solution.W) ** 2).sum((1, 2)), dual.q.sum(1), rtol=1e-12)
    assert not np.abs(solution.W).sum(1)[dual.q == 0].any()


def test_score_repairs_nothing():
    problem = drawn_downlink(5).replace(
        phase_bits=[0, 0, 1, 0, 0], min_rate=[[0], [0], [0], [0], [0.5]]
    )
    found = SOLVE(problem)
    assert_right_precoders(problem, unfold.score(problem, phi=found.phi, W=found.W))
    phi, W = found.phi.copy(), found.W.copy()
    W[0], phi[1, 0], phi[2, 0], W[3, 0, 0], W[4, :, 1] = 1.00001 * W[0], 0.999, 1j, np.nan, 0
    scored = unfold.score(problem, phi=phi, W=W)
    causes = ("budget", "phases", "phases", "not finite", "min_rate not met for users 1")
    assert all(cause in status for cause, status in zip(causes, scored.status, strict=True))
    assert not scored.sum_rate.any() and np.isfinite(scored.rates).all()
    for design, cause in (({"W": W.swapaxes(1, 2)}, "a column per user"), ({"q": 1}, "phi and W")):
        with pytest.raises(unfold.InputError, match=cause):
            unfold.score(problem, **{"phi": phi, "W": W} | design)
