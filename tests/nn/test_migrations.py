import shutil
from pathlib import Path

import numpy as np
import pytest
import scipy.io
import torch
import yaml

import unfold
from unfold.formulations import DownlinkLeastPower, MaxMinRate
from unfold.io.formats.containers import FORMAT_VERSION
from unfold.nn.model import load_model

from helpers import ROOT, V1, assert_same_problem
from plain import assert_feasible

FOLDERS = [ROOT / f"tests/samples/v{version}" for version in range(1, FORMAT_VERSION + 1)]
each_version = pytest.mark.parametrize("folder", FOLDERS, ids=lambda folder: folder.name)
V3 = ROOT / "tests/samples/v3"


def test_a_models_weights_can_be_written_for_matlab():
    model = load_model("unfolded_fast")
    model.save("weights.mat")
    assert set(model.weights) <= set(scipy.io.loadmat("weights.mat"))


@pytest.mark.parametrize(
    ("model", "design"),
    [
        (V1 / "unfolded_fast.npz", V1 / "mixed.npz"),
        (V3 / "unfolded.npz", V3 / "unfolded_design.npz"),
    ],
    ids=["v1", "v3"],
)
def test_a_shipped_model_keeps_the_rates_of_its_release(model, design):
    problem, before = unfold.load_problem(V1 / "mixed.npz"), unfold.load_solution(design)
    solution = unfold.solver(model=model)(problem)
    assert_feasible(problem, solution)
    np.testing.assert_allclose(solution.sum_rate, before.sum_rate, rtol=1e-3)


def test_a_run_that_fine_tuned_an_earlier_shipped_model_resumes(cli):
    shutil.copytree(V1 / "run", "run")
    with open("run/config.yaml", "r+") as file:
        settings = yaml.safe_load(file) | {"init": "unfolded"}
        file.seek(0), file.truncate(), yaml.safe_dump(settings, file)
    cli("train", "resume=run", "trainer.steps=3")
    assert torch.load("run/last.ckpt", weights_only=True)["global_step"] == 3


@pytest.mark.parametrize("name", ["taught.npz", "taught_v7.mat", "taught_v73.mat"])
@each_version
def test_channels_and_solutions(folder, name):
    problem = unfold.load_problem(folder / name)
    assert problem.sizes == (2, 5, 3, 2, 4)
    assert_same_problem(problem, unfold.load_problem(folder / "taught.npz"))
    assert_feasible(problem, unfold.load_solution(folder / name))
    assert problem.scatter_RIS.size == (0 if folder.name in ("v1", "v2") else 2 * 5 * 2)


@each_version
def test_a_model_gives_the_designs_that_it_gave(folder):
    """Releases 3 and 4 improved the layers, and design_vN holds what those made of the model."""
    now = unfold.solver(model=folder / "run")(unfold.load_problem(folder / "taught.npz"))
    designs = [unfold.load_solution(path) for path in sorted(folder.glob("design*.npz"))]
    assert all(now.sum_rate.mean() > 0.99 * before.sum_rate.mean() for before in designs)
    np.testing.assert_allclose(now.rates, designs[-1].rates, atol=1e-3)


@each_version
def test_a_checkpoint_resumes(folder, cli):
    shutil.copytree(folder / "run", "run")
    cli("train", "resume=run", "trainer.steps=3")
    checkpoint = torch.load("run/last.ckpt", weights_only=True)
    assert checkpoint["global_step"] == 3
    assert {
        int(state["step"]) for state in checkpoint["optimizer_states"][0]["state"].values()
    } == {3}


def test_the_papers_network_gives_the_designs_that_it_gave():
    solve = unfold.solver(model=V3 / "wmmse_pdd.npz")
    before = unfold.load_solution(V3 / "wmmse_pdd_design.npz")
    now = solve(unfold.load_problem(V3 / "taught.npz"))
    np.testing.assert_allclose(now.rates, before.rates, atol=1e-3)


def test_a_formulations_network_gives_the_designs_that_it_gave():
    problem = unfold.load_problem(V3 / "formulation.mat", formulation=DownlinkLeastPower())
    before = unfold.load_solution(V3 / "formulation_design.mat")
    assert before.feasible.all()
    np.testing.assert_allclose(
        unfold.score(problem, **before.variables).objective, before.objective
    )
    now = unfold.solver(model=V3 / "formulation_model.npz")(problem)
    np.testing.assert_allclose(now.objective, before.objective, rtol=1e-3)


def test_the_last_shipped_network_for_formulations_reaches_what_it_gave():
    folder = ROOT / "tests/samples/v4"
    problem = unfold.load_problem(folder / "max_min.npz", formulation=MaxMinRate())
    before = unfold.load_solution(folder / "max_min_design.npz")
    now = unfold.solver(model=folder / "unfolded_general.npz")(problem)
    assert (now.objective >= 0.999 * before.objective).all() and before.feasible.all()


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


@pytest.mark.parametrize("name", ["received.npz", "received.mat"])
def test_a_model_for_pilots_estimates_and_designs_as_it_did(name):
    folder = ROOT / "tests/samples/v5/pilots"
    net, received = unfold.nn.Network.load(folder), unfold.load_problem(folder / name)
    estimate, before = net.eval()(torch.tensor(received.Y))[0], np.load(folder / "cascades.npy")
    np.testing.assert_allclose(estimate.detach(), before, atol=1e-3 * abs(before).max())
    now, stored = unfold.solver(model=folder)(received), unfold.load_solution(folder / "design.npz")
    assert now.sum_rate.mean() == pytest.approx(stored.sum_rate.mean(), rel=0.03)


def test_the_papers_network_of_an_earlier_release_trains_and_is_saved_in_its_form():
    net = unfold.nn.Network.load(V3 / "wmmse_pdd.npz")
    unfold.train(net, unfold.Scenario(M=4), 1, trainer={"batch_size": 2, "validation_instances": 2})
    net.save("net.npz")
    assert set(load_model("net.npz").weights) == set(load_model(V3 / "wmmse_pdd.npz").weights)


@pytest.mark.parametrize(
    ("name", "kind"),
    [
        ("v1/run", "first_order"),
        ("v2/run", "curvature"),
        ("v3/wmmse_pdd.npz", "pdd"),
        ("v3/formulation_model.npz", "formulation"),
    ],
)
def test_an_earlier_model_gets_its_kind_and_keeps_it(name, kind):
    model = load_model(ROOT / "tests/samples" / name)
    model.save("again.npz")
    assert model.kind == load_model("again.npz").kind == kind
    assert model.architecture == load_model("again.npz").architecture


def test_a_run_that_chose_weights_by_their_earlier_names_resumes(cli):
    shutil.copytree(V3 / "run", "run")
    for name in ("last.ckpt", "model.npz"):
        Path("run", name).unlink()
    settings = yaml.safe_load(Path("run/config.yaml").read_text())
    settings["optimizer"]["learn"] = ["*.constant.hope", "opener.*"]
    Path("run/config.yaml").write_text(yaml.safe_dump(settings))
    cli("train", "resume=run")
    groups = torch.load("run/last.ckpt", weights_only=True)["optimizer_states"][0]["param_groups"]
    assert len(groups) == 1 + 4


def test_a_model_that_read_its_distance_from_the_papers_setting_still_does():
    """Its release gave these figures in the paper's setting, and was cautious away from it."""
    solve = unfold.solver(model=ROOT / "tests/samples/v4/unfolded.npz")
    solution = solve(unfold.Scenario().draw(128))
    assert round(solution.sum_rate.mean(), 2) == 17.66 and round(solution.iterations.mean()) == 10
    assert solve(unfold.Scenario(si_dB=-90).draw(16)).designs.work.mean() > 300
