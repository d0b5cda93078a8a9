import numpy as np
import pytest

import unfold
from unfold.data.drawing import complex_normal

from helpers import SCENE, drawn, simulate, variables
from plain import assert_feasible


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
