"""Every method says how long it ran and whether it settled, and the commands pass that on."""

import json
from dataclasses import replace
from pathlib import Path

import numpy as np
import pytest
from helpers import drawn
from plain import assert_feasible

import unfold
from unfold.nn.model import load_model
from unfold.studies.references import scipy_lbfgs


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


@pytest.mark.parametrize("device", [None, "cpu"])
@pytest.mark.parametrize(
    ("changes", "layers"),
    [
        ({"h_BU": np.zeros((4, 4)), "h_RU": np.zeros((8, 4))}, 1),
        ({"weights": [0, 0, 0, 0]}, 1),
        ({"weights": [1, 0, 0, 0], "P_U": [0, 1e-3, 1e-3, 1e-3], "Gamma_r": 0}, 1),
        ({"P_U": 1e-20}, 1),
        ({"P_U": 0, "phase_bits": 2}, 2),
        ({"weights": [0, 0, 0, 0], "min_rate": 0.5}, 15),
    ],
)
def test_a_draw_with_no_rate_to_gain_stops_once_it_is_feasible(changes, layers, device):
    problem = drawn(3, M=8).replace(**changes)
    solution = unfold.solver(device=device, most_layers=30)(problem)
    assert_feasible(problem, solution)
    assert solution.converged.all() and solution.iterations.max() <= layers


def test_exact_counts_its_history_and_scipy_its_steps():
    solution, theirs = unfold.solver("exact", iterations=4)(drawn(2, M=8)), scipy_lbfgs(drawn(1))
    assert solution.iterations.tolist() == [len(h.sum_rates) - 1 for h in solution.history]
    assert theirs.converged[0] and theirs.iterations[0] > 5


def test_designs_from_estimated_channels_keep_their_statistics():
    solution = unfold.solver()(drawn(3, M=16, csi_nmse=1e-3))
    assert solution.converged.all() and (solution.iterations > 3).all()


@pytest.mark.parametrize("name", ["b.npz", "b.mat"])
def test_solve_stores_them_and_says_what_to_do(cli, name):
    drawn(3, M=16).save("a.npz")
    job = ("solve", "input=a.npz", f"output={name}")
    assert "converge" not in cli(*job) and unfold.load_solution(name).converged.all()
    text = cli(*job, "options.most_layers=2")
    assert "3 of 3 did not converge" in text and "raise options.most_layers" in text
    np.testing.assert_array_equal(unfold.load_solution(name).iterations, 2)
    assert "raise options.iterations" in cli(*job, "method=exact", "options.iterations=1")


def test_evaluate_counts_them(cli):
    model = load_model("unfolded")
    most = model.architecture.layers + 1  # any fewer would be a fixed depth, which is no failure
    replace(model, architecture=replace(model.architecture, most_layers=most)).save("cut.npz")
    quick = ("draws=3", "scenario=iid_rayleigh", "baselines=[]", "budgets=false", "style.dpi=30")
    text = cli("evaluate", "model=[cut.npz,unfolded]", *quick, "output=out")
    assert "cut.npz: 3 of 3 did not converge" in text and text.count("did not converge") == 1
    row = json.loads(Path("out/results.json").read_text())["table"][0]
    assert (row["iterations"], row["converged"]) == (most, 0)
