"""What an earlier release stored still opens whole. tests/samples has a folder per version."""

import shutil

import numpy as np
import pytest
import torch
from helpers import ROOT, assert_same_problem
from plain import assert_feasible

import unfold
from unfold.io.formats.containers import FORMAT_VERSION
from unfold.nn.model import load_model

SAMPLES = [ROOT / f"tests/samples/v{version}" for version in range(1, FORMAT_VERSION + 1)]
pytestmark = pytest.mark.parametrize("folder", SAMPLES, ids=lambda folder: folder.name)


@pytest.mark.parametrize("name", ["taught.npz", "taught_v7.mat", "taught_v73.mat"])
def test_channels_and_solutions(folder, name):
    problem = unfold.load_problem(folder / name)
    assert problem.sizes == (2, 5, 3, 2, 4)
    assert_same_problem(problem, unfold.load_problem(folder / "taught.npz"))
    assert_feasible(problem, unfold.load_solution(folder / name))
    assert problem.scatter_RIS.size == (0 if folder.name in ("v1", "v2") else 2 * 5 * 2)


def test_a_model_gives_the_designs_that_it_gave(folder):
    model, problem = load_model(folder / "run"), unfold.load_problem(folder / "taught.npz")
    # No release wrote version 2, and its own design.npz came from other starts.
    name = "design_v3.npz" if folder.name == "v2" else "design.npz"
    before = unfold.load_solution(folder / name)
    if folder.name in ("v2", "v3"):  # these designs were stored without the last layer's step
        assert (unfold.solver(model=model)(problem).sum_rate > before.sum_rate - 1e-6).all()
        model.architecture.most_layers -= 1
    np.testing.assert_allclose(unfold.solver(model=model)(problem).rates, before.rates, atol=1e-3)


def test_a_checkpoint_resumes(folder, cli):
    shutil.copytree(folder / "run", "run")
    cli("train", "resume=run", "trainer.steps=3")
    checkpoint = torch.load("run/last.ckpt", weights_only=True)
    assert checkpoint["global_step"] == 3
    assert {
        int(state["step"]) for state in checkpoint["optimizer_states"][0]["state"].values()
    } == {3}
