import json
from pathlib import Path

import pytest
import torch

import unfold
from unfold.cli.main import VERBS

from helpers import NO_TEACHER, drawn
from plain import assert_right_precoders

TINY = ("scenario.M=6", "scenario.K=2")
SHORT = ("depth=3", "trainer.batch_size=4", "trainer.validation_instances=4", "teacher=none")
SHORT += ("loss=rate", "trainer.validate_every=2")


@pytest.mark.parametrize(
    ("line", "words"),
    [
        ("sovle", "unknown verb sovle"),
        ("solve a.npz", "expected key=value"),
        ("solve --input=a.npz", "unknown flag"),
        ("solve output=out.npz", "input=FILE is missing"),
        ("solve input=a.npz", "output=FILE is missing"),
        ("solve input=b.npz output=out.npz", "b.npz: no such file"),
        ("solve input=a.npz output=out.txt", "ends in .npz or .mat"),
        ("solve input=a.npz output=a.npz/out.npz", "cannot write"),
        ("solve input=a.npz output=out.npz method=best", "expected one of unfolded"),
        ("solve input=a.npz output=out.npz options.starts=3", "no option starts"),
        ("solve input=a.npz output=out.npz method=search options.starts=many", "starts"),
        ("solve input=a.npz output=out.npz method=exact options.iterations=2.5", "iterations"),
        ("solve input=a.npz output=out.npz method=exact min_rate=1", "not support min_rate"),
        ("solve input=a.npz output=out.npz device=abacus", "device abacus"),
        ("solve input=a.npz output=out.npz threads=0", "threads is 0"),
        ("solve input=a.npz output=out.npz P_BS=1 P_BS_dBm=30", "both P_BS and P_BS_dBm"),
        ("solve input=a.npz output=out.npz P_U=[1,2", "P_U=[1,2"),
        ("generate output=out.npz draws=0", "draws is 0"),
        ("generate output=out.npz scenario.K=0", "scenario.K is 0"),
        ("generate output=out.npz scenario.weights=[1,2]", "weights"),
        ("generate output=out.npz scenario.M=many", "scenario.M"),
        ("generate output=out.npz M=8", "did you mean scenario.M?"),
        ("train trainer.stpes=5", "did you mean trainer.steps?"),
        ("train +trainer.stpes=5", "trainer.stpes"),
        ("train experiment=smok", "expected one of finetune, smoke"),
        ("train optimizer.lr=-1", "optimizer.lr is -1"),
        ("train optimizer.learn=[rho]", "matches no weight"),
        ("train model.layers=0", "model.layers is 0"),
        ("train model.layer=no.Such", "cannot be imported"),
        ("train model.layer=pathlib.Path", "torch.nn.Module"),
        ("train teacher=none", "add loss=rate"),
        ("train teacher.options.starts=3", "no option starts"),
        ("train min_rate=1", "add teacher=search"),
        ("train input=a.npz scenario.M=8", "do not apply to input"),
        ("train input=a.npz " + " ".join(NO_TEACHER), "needs 10 or more"),
        ("train init=unfolded model.layers=3", "fixes the architecture"),
        ("train resume=nowhere", "expected a run's folder"),
        ("train -m trainer.stpes=5,6", "did you mean trainer.steps?"),
        ("evaluate model=nothing", "model nothing"),
        ("evaluate sweep.M=8", "expected a list"),
        ("evaluate sweep.M=[8,-1]", "scenario.M is -1"),
        ("evaluate sweep.colour=[1]", "sweep.colour"),
        ("evaluate baselines=[best]", "baselines has best"),
        ("figures only=[pie]", "only has pie"),
        ("figures style.sheet=none-such", "not a Matplotlib style"),
        ("trace output=out.npz ris_shape=[4]", "ris_shape"),
    ],
)
@pytest.mark.usefixtures("nothing_written")
def test_bad_command_lines(refused, line, words):
    drawn(1, M=4).save("a.npz")
    assert words in refused(*line.split())


@pytest.mark.parametrize("verb", VERBS)
def test_help(cli, verb):
    assert VERBS[verb] in cli("--help")
    text = cli(verb, "--help")
    assert text.startswith(f"usage: unfold {verb}") and "output:" in text
    assert "_self_" not in text and "model_file" not in text


def test_the_commands(cli, refused):
    small = ("scenario=downlink", "scenario.M=8", "scenario.K=3")
    cli("generate", *small, "output=slots.mat", "draws=10", "correlation=0.99", "teacher=search")
    problem, taught = unfold.load_problem("slots.mat"), unfold.load_solution("slots.mat")
    assert_right_precoders(problem, taught)
    for words in (["sequence=true"], ["chunk=3"], ["method=zero_forcing"]):
        assert "Downlink(n=10" in cli("solve", "input=slots.mat", "output=w.npz", *words)
        assert_right_precoders(problem, solution := unfold.load_solution("w.npz"))
        assert solution.sum_rate.mean() > 0.9 * taught.sum_rate.mean()
    cli("solve", "input=slots.mat", "output=w.npz", "min_rate=50", status=3)
    assert "formulation" in refused("solve", "input=slots.mat", "output=w.npz", "Gamma_r=2")
    assert "scenario=downlink" in refused("evaluate", "link=downlink")

    sizes = ("trainer.steps=5", "trainer.batch_size=2", "trainer.validation_instances=2")
    cli("train", *small, *sizes, "depth=2", "loss.teacher_instances=2", "output=runs/a")
    text = cli(
        "evaluate", *small, "draws=2", "budgets=false", "output=report", "sweep.min_rate=[1]"
    )
    assert all(f"\n{name} " in text for name in ("wmmse", "zero_forcing", "random_ris", "no_ris"))
    assert "wmmse does not support min_rate" in text and "detection" not in text


def test_the_commands_take_a_formulation_of_the_users(cli, refused, monkeypatch):
    Path("mine.py").write_text(
        "from unfold.formulations import DownlinkLeastPower\nclass Mine(DownlinkLeastPower): ..."
    )
    monkeypatch.syspath_prepend(".")
    mine = ("formulation=mine.Mine", "data.gamma=2")
    cli("generate", *mine, *TINY, "draws=3", "output=in.mat")
    cli("train", *mine, *TINY, *SHORT, "trainer.steps=4", "output=whole")
    assert "name it again" in refused("train", "resume=whole")
    cli("train", "resume=whole", mine[0], "trainer.steps=6")
    assert torch.load("whole/last.ckpt", weights_only=True)["global_step"] == 6
    cli("solve", *mine, "input=in.mat", "output=out.npz", "model_file=whole")
    assert (unfold.load_solution("out.npz").constraints["sinr"] >= 2 * (1 - 1e-6)).all()
    sweep = ("baselines=[]", "sweep.data.gamma=[1,4]", "draws=3", "output=report")
    cli("evaluate", *mine, *TINY, "model=whole", *sweep)
    results = json.loads(Path("report/results.json").read_text())
    assert results["table"][0]["feasible"] == 1
    assert Path("report/figures/share_against_layers.csv").exists()
    assert "one of sum_rate" in refused(
        "solve", "formulation=sumrate", "input=in.mat", "output=o.npz"
    )
    assert "did you mean gamma" in refused("generate", mine[0], "data.gama=1", "output=o.npz")
