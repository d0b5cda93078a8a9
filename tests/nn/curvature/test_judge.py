import numpy as np
import pytest
import torch

import unfold
from unfold.nn.curvature.judge import Judge, Trials
from unfold.nn.curvature.steps import HARD_WORK, JUDGED
from unfold.nn.model import load_model
from unfold.nn.variants import untrained
from unfold.system.check import REFINING, ROUNDINGS, ROUNDS

from helpers import drawn
from network_helpers import mixed_problem, shipped


def test_the_judge_learns_the_ratio_of_gain_to_charge():
    random = np.random.default_rng(0)
    inputs, (gains, charges) = random.standard_normal((60_000, JUDGED)), np.zeros((2, 60_000, 3))
    # The rounds seldom gain, but then much: on average e^(input 3) times their charge.
    gains[:, ROUNDS] = 1e-5 * np.exp(inputs[:, 3]) * 4 * (random.random(60_000) < 0.25)
    charges[:, [ROUNDS, REFINING]] = 1e-5
    (judge := Judge()).fit([Trials(inputs, gains, charges)], seed=0)
    fresh = random.standard_normal((200, JUDGED))
    outlook = judge(torch.tensor(fresh)).numpy()
    assert np.abs(outlook[:, ROUNDS] - fresh[:, 3]).mean() < 0.3
    assert (outlook[:, REFINING] < 0).all() and (outlook[:, ROUNDINGS] >= 0).all()


def test_untrained_it_asks_for_rounds_after_hard_work_and_always_for_refining():
    model = untrained(shipped("unfolded", rounds=0, branches=2))
    out = unfold.solver(model=model, refine_phases=False)(mixed_problem(40)).designs
    hard = (out.work > HARD_WORK) | (out.faults != 0)
    np.testing.assert_array_equal(out.outlook[:, ROUNDS] >= 0, hard)
    assert 0 < hard.mean() < 1 and (out.outlook[:, REFINING:] >= 0).all()


@pytest.mark.parametrize(("cost", "pays"), [(1e-9, True), (10.0, False)])
def test_training_weighs_the_gain_against_the_cost_of_work(cli, cost, pays):
    words = ["scenario.M=8", "scenario.phase_bits=1", "model.rounds=1", "model.most_layers=20"]
    words += ["loss=rate", "teacher=none", f"loss.work_cost={cost}", "loss.judged_batches=2"]
    words += ["trainer.steps=1", "trainer.batch_size=8", "trainer.validation_instances=1"]
    cli("train", *words, "output=run")
    weights, model = torch.load("run/last.ckpt", weights_only=True)["state_dict"], load_model("run")
    model.weights = {name: weights[f"network.{name}"].numpy() for name in model.weights}
    outlook = unfold.solver(model=model)(drawn(16, M=8, phase_bits=1)).designs.outlook
    assert model.weights["judge.w_in"].any() and (np.median(outlook) > 0) == pays


@pytest.mark.parametrize(
    ("scene", "most_work"),
    [({"si_dB": -90.0}, 90), ({"Gamma_r_dB": 17.0}, 90), ({"min_rate": 0.7}, 220)],
    ids=str,
)
def test_the_shipped_model_saves_work_that_would_not_pay(scene, most_work):
    problem, keen = drawn(48, seed=7, **scene), load_model("unfolded")
    keen.weights["judge.out"][:] = 0  # which asks for all further work
    ours, thorough = (unfold.solver(model=model)(problem) for model in ("unfolded", keen))
    assert ours.designs.work.mean() < min(most_work, thorough.designs.work.mean() / 2)
    assert ours.sum_rate.mean() > 0.993 * thorough.sum_rate.mean()
