"""Models, settings and subclasses of `PddLayer` keep their meaning and their rates."""

import shutil

import numpy as np
import pytest
import torch
import yaml
from helpers import NO_TEACHER, ROOT, TINY_RUN, drawn
from plain import assert_feasible, assert_honest

import unfold
from unfold.evaluation.named_methods import untrained
from unfold.nn.architecture import FIRST_ORDER_LAYER, Architecture
from unfold.nn.eager import to_network
from unfold.nn.first_order import retries
from unfold.nn.first_order.state import make_batch

V1 = ROOT / "tests/samples/v1"


def test_a_released_model_keeps_its_rates():
    """The stored designs are those of the release that shipped the model."""
    problem, before = unfold.load_problem(V1 / "mixed.npz"), unfold.load_solution(V1 / "mixed.npz")
    solution = unfold.solver(model=V1 / "unfolded_fast.npz")(problem)
    assert_feasible(problem, solution)
    np.testing.assert_allclose(solution.sum_rate, before.sum_rate, rtol=1e-3)


def test_its_gradients_pass_gradcheck():
    """Its controllers see detached features, so they are off here."""
    architecture = Architecture(layers=3, branches=1, layer=FIRST_ORDER_LAYER)
    network = to_network(untrained(architecture)).double()
    batch = make_batch(drawn(2, M=4, K=3, si_dB=-100.0, Gamma_r_dB=15.0), 1, double=True)
    weights = {k: w for k, w in network.named_parameters() if "plain" in k and "table" in k}

    def merit(*values):
        replaced = dict(zip(weights, values, strict=True))
        return torch.func.functional_call(network, replaced, (batch,))[1].merit

    assert torch.autograd.gradcheck(merit, tuple(weights.values()), atol=1e-6, rtol=1e-3)


def test_it_meets_high_floors_by_aiming_above_them(monkeypatch):
    problem, solve = drawn(24, min_rate=2.0), unfold.solver(model=V1 / "unfolded_fast.npz")
    retried = solve(problem)
    monkeypatch.setattr(retries, "OVERSHOOTS", ())
    assert_honest(problem, retried)
    assert retried.feasible.sum() > solve(problem).feasible.sum() + 4


def test_the_mixture_trains_both_stacks(cli):
    words = [word for word in TINY_RUN if not word.startswith("scenario")]
    words += ["model=first_order", "model.constrained_layers=5", "mixture=all"]
    cli("train", *words, *NO_TEACHER, "output=run")
    weights = torch.load("run/last.ckpt", weights_only=True)["state_dict"]
    for stack in ("plain", "constrained"):
        assert weights[f"network.{stack}.shared.w_out"].any()


def test_its_keys_are_named_where_they_do_nothing(cli):
    words = (*TINY_RUN, *NO_TEACHER, "trainer.steps=1", "model.constrained_layers=5")
    assert "needs model=first_order" in cli("train", *words, "output=run")


def test_a_run_that_fine_tuned_an_earlier_shipped_model_resumes(cli):
    shutil.copytree(V1 / "run", "run")
    with open("run/config.yaml", "r+") as file:
        settings = yaml.safe_load(file) | {"init": "unfolded"}
        file.seek(0), file.truncate(), yaml.safe_dump(settings, file)
    cli("train", "resume=run", "trainer.steps=3")
    assert torch.load("run/last.ckpt", weights_only=True)["global_step"] == 3


def test_it_is_solved_and_evaluated_from_the_command_line(cli):
    model = f"model={V1 / 'unfolded_fast.npz'}"
    text = cli("solve", f"input={V1 / 'mixed.npz'}", "output=a.npz", model)
    assert "8 of 8 feasible" in text and "converge" not in text  # its depth is fixed
    quick = ("draws=2", "scenario.M=4", "baselines=[]", "timed_draws=1", "style.dpi=30")
    assert "did not converge" not in cli("evaluate", model, *quick)


@pytest.mark.parametrize(("K", "widths"), [(4, [4, 4, 4, 2, 2, 1]), (5, [8, 8, 8, 4, 4, 1])])
def test_it_keeps_its_own_default_branches(K, widths):
    network = to_network(untrained(Architecture(layers=6, layer=FIRST_ORDER_LAYER)))
    assert network.widths(K, 4, False) == widths
