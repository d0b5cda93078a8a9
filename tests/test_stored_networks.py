"""Stored files of the paper's network and of formulations keep their meaning."""

import numpy as np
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
