from dataclasses import replace
from pathlib import Path

import numpy as np
import pytest

import unfold
from unfold.data.drawing import draw
from unfold.nn.kernel.solver import KernelSolver
from unfold.nn.model import COMPILED, load_model, model_path
from unfold.nn.variants import initial_model

from helpers import SOLVE_FILE, drawn
from network_helpers import HARD, shipped
from plain import assert_feasible, assert_honest


@pytest.mark.usefixtures("nothing_written")
def test_a_model_cannot_import_code_by_itself(refused):
    model = load_model("unfolded_fast")
    model.architecture.layer = "somewhere.Layer"
    model.save("model.npz")
    assert "pass layer=somewhere.Layer" in refused(*SOLVE_FILE, "model=model.npz")


@pytest.mark.usefixtures("nothing_written")
def test_damaged_models(refused):
    drawn(1, M=4).save("a.npz")
    assert "not a model" in refused(*SOLVE_FILE, "model=a.npz")
    Path("cut.npz").write_bytes(model_path("unfolded").read_bytes()[:5000])
    assert "truncated" in refused(*SOLVE_FILE, "model=cut.npz")
    model = load_model("unfolded")
    model.weights["adapter.bias"][0] = np.nan
    model.save("nan.npz")
    assert "adapter.bias is not finite" in refused(*SOLVE_FILE, "model=nan.npz")


@pytest.mark.parametrize(
    ("scene", "least"),
    [({}, 0.997), ({"si_dB": -90.0}, 0.99), ({"Gamma_r_dB": 24.0}, 0.99), ({"K": 16}, 0.98)],
    ids=str,
)
def test_the_shipped_model_matches_search(scene, least):
    problem = drawn(6 if "K" in scene else 16, seed=7, **scene)
    ours, best = unfold.solver()(problem), unfold.solver("search")(problem)
    assert_feasible(problem, ours)
    assert ours.sum_rate.mean() > least * best.sum_rate.mean()


@pytest.mark.parametrize("name", HARD)
def test_the_shipped_model_and_search_agree_in_the_hard_scenarios(name):
    problem = draw(HARD[name], range(2 if name == "huge_ris" else 5), seed=7)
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


@pytest.mark.parametrize("si_dB", [-110.0, -90.0])
@pytest.mark.parametrize("name", COMPILED)
def test_the_shipped_models_beat_their_untrained_layers_at_equal_work(name, si_dB):
    # Restart rounds have no weights, and would take the untrained layers past the limit on work.
    problem, model = drawn(200, si_dB=si_dB), shipped(name, rounds=0)
    trained = KernelSolver(model)(problem)
    for branches in (1, 2, 4):
        layers = int(np.ceil(trained.designs.work.mean() / branches))
        plain = initial_model(replace(model.architecture, branches=branches, most_layers=layers))
        assert trained.sum_rate.mean() > unfold.solver(model=plain)(problem).sum_rate.mean()


def test_the_shipped_models_reach_their_share():
    problem = drawn(32)
    best = unfold.solver("search")(problem).sum_rate.mean()
    for name, share in (("wmmse_pdd", 0.99), ("gnn", 0.8)):
        assert_feasible(problem, solution := unfold.solver(name)(problem))
        assert solution.sum_rate.mean() > share * best, name
