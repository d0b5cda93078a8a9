"""Stored files of the paper's network, formulations, downlinks and cascades keep their meaning."""

import numpy as np
import pytest
from helpers import ROOT

import unfold
from unfold.formulations import DownlinkLeastPower

SAMPLES = ROOT / "tests/samples/v3"


def test_the_papers_network_gives_the_designs_that_it_gave():
    solve = unfold.solver(model=SAMPLES / "wmmse_pdd.npz")
    before = unfold.load_solution(SAMPLES / "wmmse_pdd_design.npz")
    now = solve(unfold.load_problem(SAMPLES / "taught.npz"))
    np.testing.assert_allclose(now.rates, before.rates, atol=1e-3)


def test_a_formulations_network_gives_the_designs_that_it_gave():
    problem = unfold.load_problem(SAMPLES / "formulation.mat", formulation=DownlinkLeastPower())
    before = unfold.load_solution(SAMPLES / "formulation_design.mat")
    assert before.feasible.all()
    np.testing.assert_allclose(
        unfold.score(problem, **before.variables).objective, before.objective
    )
    now = unfold.solver(model=SAMPLES / "formulation_model.npz")(problem)
    np.testing.assert_allclose(now.objective, before.objective, rtol=1e-3)


@pytest.mark.parametrize("suffix", ["npz", "mat"])
def test_a_downlink_and_its_precoders_open_whole(suffix):
    folder = ROOT / "tests/samples/v4"
    problem = unfold.load_problem(folder / f"downlink.{suffix}")
    stored = unfold.load_solution(folder / f"downlink_design.{suffix}")
    assert repr(problem) == "Downlink(n=2, M=5, K=3, Nt=4)" and stored.feasible.all()
    scored = unfold.score(problem, phi=stored.phi, W=stored.W)
    np.testing.assert_allclose(scored.sum_rate, stored.sum_rate)
    cascaded = unfold.load_problem(folder / f"cascade.{suffix}")
    np.testing.assert_allclose(
        unfold.score(cascaded, phi=stored.phi, W=stored.W).rates, stored.rates
    )
