import shutil
import sys
from pathlib import Path

import numpy as np
import pytest

import unfold
from unfold.cli import train
from unfold.nn.model import load_model

from helpers import (
    ROOT,
    TINY_RUN,
    TINY_TRAINING,
    assert_same_weights,
    drawn,
    last_weights,
    posix,
    series,
)


@posix
@pytest.mark.usefixtures("default_handlers")
def test_the_hint_on_windows_has_double_quotes(monkeypatch):
    with monkeypatch.context() as patch:
        patch.setattr(sys, "platform", "win32")
        hint = train._how_to_resume(Path("my run"), 2, "mine.Layer")
    assert hint.endswith('unfold train "resume=my run" "layer=mine.Layer"')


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
    n = len(unfold.Dataset(drawn(30, M=8)).draw(30))
    assert f"{n} of the {n} held-out instances" in cli("evaluate", "model=again", *quick)


def test_a_run_is_not_overwritten(cli, refused):
    cli(*TINY_TRAINING, "output=run")
    model = load_model("run")
    assert "resume=run" in refused(*TINY_TRAINING, "output=run")
    assert "seed cannot change" in refused("train", "resume=run", "seed=1")
    cli("train", "resume=run")
    assert_same_weights(load_model("run"), model)
    cli("train", "resume=run", "trainer.steps=8")
    assert len(series("run", "loss/rate")) == 8


def test_a_custom_layer_trains_and_evaluates(cli, refused):
    shutil.copy(ROOT / "docs/examples/own_layer.py", ".")
    layer = "layer=own_layer.TiltedLayer"
    cli(*TINY_TRAINING, f"model.{layer}", "output=run")
    assert last_weights("run")["network.layer.tilt"].any()
    assert f"add {layer}" in refused("train", "resume=run")
    quick = ("draws=4", "scenario.M=8", "baselines=[]", "budgets=false", "style.dpi=30")
    assert "run, untrained" in cli("evaluate", "model=run", layer, *quick)
    drawn(2, M=8).save("a.npz")
    assert "2 of 2 feasible" in cli("solve", "input=a.npz", "output=b.npz", "model=run", layer)


def test_the_command_trains_it_at_a_fixed_depth(cli, refused):
    job = ["train", "model=wmmse_pdd", "depth=2", "scenario.M=8", "teacher=search"]
    job += ["trainer.steps=5", "trainer.batch_size=4", "trainer.validation_instances=4"]
    text = cli(*job, "loss.teacher_instances=4", "output=run")
    assert "a fixed depth of 2 layers" in text and "training bought +" in text
    assert (unfold.solver(model="run")(drawn(2)).iterations == 2).all()
    assert load_model("run").architecture.layer == "unfold.nn.PddLayer"
    assert "depth sets model.layers too" in refused(*job, "model.layers=3")
