"""Training runs: losses, logs, fine-tuning, custom layers and DDP."""

import itertools
import shutil
import sys
from pathlib import Path

import numpy as np
import pytest
import torch
from helpers import NO_TEACHER, ROOT, TINY_RUN, assert_same_weights, drawn
from numpy.linalg import norm
from plain import assert_feasible
from tensorboard.backend.event_processing.event_accumulator import EventAccumulator

import unfold
from unfold.data.sources import batches
from unfold.evaluation.named_methods import untrained
from unfold.io.settings import checked, compose
from unfold.nn.eager import build_network, to_model, to_network
from unfold.nn.model import load_model
from unfold.training import module
from unfold.training.data import Minibatch, TrainingData
from unfold.training.settings import TrainSettings

QUICK = ("train", *TINY_RUN, *NO_TEACHER)


def events(run):
    return EventAccumulator(f"{run}/tensorboard").Reload()


def series(run, tag):
    return [event.value for event in events(run).Scalars(tag)]


def last_weights(run):
    return torch.load(f"{run}/last.ckpt", weights_only=True)["state_dict"]


@pytest.mark.rendered
def test_the_smoke_run_learns_and_logs(cli):
    cli("train", "experiment=smoke", "output=run")
    shares = series("run", "val/share_of_teacher")
    assert len(shares) == 3 and shares[-1] > shares[0]
    assert len(series("run", "loss/imitation")) == 4 and len(series("run", "loss/rate")) == 16
    tags = events("run").Tags()
    assert {"val/feasible", "val/radar_margin_dB", "rate_by_layer/04"} <= set(tags["scalars"])
    assert {"figures/penalty_schedule", "figures/rate_by_layer"} <= set(tags["images"])
    assert events("run").PluginTagToContent("hparams")
    assert Path("run/best.ckpt").exists()
    problem = drawn(4, M=50, K=6, Nt=2, Nr=5)
    assert_feasible(problem, unfold.solver(model="run")(problem))


@pytest.mark.parametrize(("teacher", "gradient"), [("exact", "autograd"), ("search", "evolution")])
def test_imitation_alone_moves_toward_the_teacher(cli, teacher, gradient):
    options = ["loss=teacher", "loss.teacher_instances=16", "trainer.batch_size=16"]
    options += ["scenario.M=32", "scenario.K=2", "model.most_layers=3", "optimizer.lr=0.1"]
    options += ["trainer.steps=25", "trainer.validate_every=25", f"optimizer.gradient={gradient}"]
    options += ["model.break_symmetry=false"]
    cli("train", *TINY_RUN, *options, f"teacher={teacher}", "loss.work_cost=0", "output=run")
    losses = series("run", "loss/imitation")
    assert len(losses) == 25 and losses[-1] < 0.8 * losses[0]


def test_only_the_chosen_weights_learn(cli):
    cli(*QUICK, "optimizer.learn=[*.rho]", "optimizer.freeze=[*.table.*]", "output=run")
    before = to_network(load_model("run")).state_dict()
    first = untrained(load_model("run").architecture).weights
    last = last_weights("run")
    moved = {
        name
        for name in before
        if name != "adapter.w_in" and (last[f"network.{name}"].numpy() != first[name]).any()
    }
    assert {"layer.controller.constant.rho_radar", "adapter.out.rho_radar"} < moved
    assert all(".rho_" in name and ".table." not in name for name in moved)


def test_evolution_estimates_the_gradient_that_finite_differences_give():
    """Three layers of one branch without a radar are smooth enough for differences."""
    words = ["model.branches=1", "model.most_layers=3", "optimizer.noise=0.01"]
    settings = checked(TrainSettings, compose("train", [*words, "optimizer.learn=[*.step]"]))
    problem, network = drawn(2, M=64, K=2, Gamma_r_dB=None), build_network(settings.model)
    with torch.no_grad():
        network.layer.controller.constant["step"].fill_(-3)
        network.layer.controller.constant["extrapolation"].fill_(9)  # or it stops early
    module.Unfolding(network, TrainingData(settings))
    minibatch = Minibatch(0, problem[np.arange(4000) % 2], None, 0.0)
    module.network_loss(network, minibatch, settings).backward()
    for name in ("layer.controller.constant.step", "adapter.out.step"):
        gradient, losses = network.get_parameter(name).grad.numpy(), []
        for sign in (1, -1):
            model = to_model(network)
            model.weights[name] = model.weights[name] + sign * 0.01 * gradient / norm(gradient)
            losses.append(-np.log(unfold.solver(model=model)(problem).sum_rate).mean())
        assert norm(gradient) == pytest.approx((losses[0] - losses[1]) / 0.02, rel=0.2), name


@pytest.mark.parametrize("gradient", ["evolution", "autograd"])
def test_training_lifts_the_rate_of_a_few_layers(cli, gradient):
    words = ["scenario.M=32", "model.most_layers=4", "model.branches=1", "optimizer.lr=0.05"]
    words += ["trainer.steps=25", "trainer.validate_every=25", "trainer.batch_size=16"]
    cli(*QUICK, *words, f"optimizer.gradient={gradient}", "output=run")
    trained, problem = load_model("run"), drawn(100, M=32)
    after, before = (
        unfold.solver(model=x)(problem) for x in (trained, untrained(trained.architecture))
    )
    assert after.sum_rate.mean() > 1.003 * before.sum_rate.mean()


def test_focus_steps_take_the_scenario_at_their_own_cost():
    words = ["mixture=all", "scenario.M=3", "loss.focus_share=0.25", "loss.focus_work_cost=0.5"]
    settings = checked(TrainSettings, compose("train", [*TINY_RUN, *NO_TEACHER, *words]))
    data = list(itertools.islice(TrainingData(settings).stream(0, 0, 1), 8))
    assert [(x.problem.sizes.M == 3, x.work_cost == 0.5) for x in data] == (
        [(False, False)] * 3 + [(True, True)]
    ) * 2


def test_some_focus_steps_take_the_dual_of_the_scenarios_downlink():
    words = ["experiment=unfolded", "loss.focus_share=0.5", "loss.downlink_share=0.5"]
    settings = checked(TrainSettings, compose("train", [*words, *TINY_RUN]))
    uplink, dual = list(itertools.islice(TrainingData(settings).stream(0, 0, 1), 4))[1::2]
    assert uplink.problem.Gamma_r.all() and uplink.work_cost == settings.loss.focus_work_cost
    assert dual.work_cost == settings.loss.downlink_work_cost
    expected = unfold.Scenario(M=8, link="downlink").draw(4, 0, "train", 3).uplink
    np.testing.assert_array_equal(dual.problem.h_RU, expected.h_RU)
    assert (dual.problem.P_total == 1).all() and not dual.problem.Gamma_r.any()


def test_a_file_is_split_without_overlap():
    source = unfold.Dataset(drawn(40, M=2))

    def marks(problems):
        return {value for problem in problems for value in problem.h_BU[:, 0, 0]}

    train = marks(source.draw(8, 3, "train", step) for step in range(60))
    test, validation, taught = (
        marks(batches(source, 99, 8, 3, split)) for split in ("test", "validation", "teacher")
    )
    assert (len(train), len(validation), len(test)) == (32, 4, 4)
    assert taught == train and len(train | validation | test) == 40


def test_fine_tuning_on_a_file_keeps_its_test_rows_apart(cli):
    drawn(30, M=8).save("a.mat")
    short = [word for word in TINY_RUN if word.startswith("trainer")]
    tune = ("train", "experiment=finetune", "teacher=none", *short)
    cli(*tune, "init=unfolded_fast", "input=a.mat", "output=run")
    before = load_model("unfolded_fast").weights["adapter.w_in"]
    change = np.abs(last_weights("run")["network.adapter.w_in"].numpy() - before).max()
    assert 0 < change < 0.05
    cli(*tune, "init=run", "output=again")
    quick = ("input=a.mat", "Gamma_r_dB=3", "baselines=[]", "budgets=false", "style.dpi=30")
    assert "3 of the 3 held-out instances" in cli("evaluate", "model=again", *quick)


def test_a_run_is_not_overwritten(cli, refused):
    cli(*QUICK, "output=run")
    model = load_model("run")
    assert "resume=run" in refused(*QUICK, "output=run")
    assert "seed cannot change" in refused("train", "resume=run", "seed=1")
    cli("train", "resume=run")
    assert_same_weights(load_model("run"), model)
    cli("train", "resume=run", "trainer.steps=8")
    assert len(series("run", "loss/rate")) == 8


@pytest.mark.parametrize(
    "spoil", [lambda x: x * np.nan, lambda x: x + np.inf, lambda x: (x - x).sqrt()]
)
def test_steps_that_are_not_finite_are_skipped(cli, refused, monkeypatch, spoil):
    real, bad = module.network_loss, [False, True, False, True, True, False] + [True] * 9

    def loss(*arguments):
        return spoil(real(*arguments)) if bad.pop(0) else real(*arguments)

    monkeypatch.setattr(module, "network_loss", loss)
    cli(*QUICK, "trainer.most_skipped=3", "output=run")
    assert series("run", "train/skipped_steps") == [0, 1, 1, 2, 3, 3]
    assert all(weight.isfinite().all() for weight in last_weights("run").values())
    assert "3 steps in a row" in refused(*QUICK, "trainer.most_skipped=3", "output=stopped")
    assert load_model("stopped").trained_with["step"] == 0


@pytest.mark.parametrize(
    ("file", "name", "weight"),
    [("examples/own_layer", "Tilted", "layer.tilt"), ("example_layer", "Pulled", "plain.pull")],
)
def test_a_custom_layer_trains_and_evaluates(cli, refused, monkeypatch, file, name, weight):
    monkeypatch.setattr(sys, "path", list(sys.path))
    shutil.copy(ROOT / f"docs/{file}.py", ".")
    layer = f"layer={Path(file).name}.{name}Layer"
    cli(*QUICK, f"model.{layer}", "output=run")
    assert last_weights("run")[f"network.{weight}"].any()
    assert f"add model.{layer}" in refused("train", "resume=run")
    quick = ("draws=4", "scenario.M=8", "baselines=[]", "budgets=false", "style.dpi=30")
    assert "run, untrained" in cli("evaluate", "model=run", layer, *quick)
    drawn(2, M=8).save("a.npz")
    assert "2 of 2 feasible" in cli("solve", "input=a.npz", "output=b.npz", "model=run", layer)


def test_two_ranks_equal_one_with_twice_the_batch(cli):
    """That holds only if the ranks see different draws and average their gradients."""
    common = ("train", *TINY_RUN, "loss=rate", "optimizer.lr=0.002")
    cli(*common, "trainer.devices=2", "output=two")
    assert len(list(Path("data/teacher/exact").glob("*.npz"))) == 1
    cli(*common, "trainer.batch_size=8", "output=one")
    cli(*common, "output=half")
    one, two, half = (
        torch.cat([w.ravel() for w in last_weights(run).values()]) for run in ("one", "two", "half")
    )
    assert (two - one).norm() < 0.05 * (half - one).norm()
