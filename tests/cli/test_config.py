import logging
from pathlib import Path

import pytest
import yaml

import unfold
from unfold.cli import generate

from helpers import NO_TEACHER, TINY_RUN, assert_same_run


def test_cfg_prints_the_settings_and_runs_nothing(cli):
    settings = yaml.safe_load(cli("train", "--cfg", "job", "scenario=huge_si", "seed=3"))
    assert (settings["seed"], settings["scenario"]["si_dB"]) == (3, -70) and not Path(
        "runs"
    ).exists()
    assert yaml.safe_load(cli("train", "-c=job", "--resolve", "-p", "trainer"))["steps"] == 300
    assert list(yaml.safe_load(cli("solve", "--cfg", "hydra"))) == ["hydra"]


@pytest.mark.parametrize("head", ["", "defaults: [generate, _self_]\n"])
def test_a_user_keeps_their_own_yaml(cli, refused, head):
    Path("my conf/scenario").mkdir(parents=True)
    Path("my conf/scenario/lab.yaml").write_text("defaults: [paper, _self_]\nM: 3\n")
    Path("my conf/mine.yaml").write_text(f"{head}draws: 2\nscenario: {{K: 2}}\n")
    own = ("generate", "--config-dir", "my conf", "scenario=lab")
    cli(*own, "--config-name=mine", "output=a.npz")
    cli(*own, "-cn", "mine.yaml", "-m", "output=b.npz", "draws=5")
    assert [unfold.load_problem(x).sizes[:3] for x in ("a.npz", "b.npz")] == [(2, 3, 2), (5, 3, 2)]
    Path("typo.yaml").write_text("drawz: 2\n")
    assert "drawz" in refused("generate", "--config-name", "typo", "output=a.npz")
    assert "no file" in refused(*own, "--config-name", "other")
    assert "--config-dir/-cd/--config-path/-cp: expected one" in refused("generate", "--config-dir")


def test_a_sweep_prints_no_notes_of_libraries_and_restores_the_logging(cli, monkeypatch):
    def noisy(*_):
        logging.getLogger("library").info("a note")
        logging.getLogger("library").warning("a warning")
        return 0

    monkeypatch.setattr(generate, "run", noisy)
    before = list(logging.root.handlers), logging.root.level
    text = cli("generate", "-m", "output=a.npz", "draws=1,2")
    assert text.count("a warning") == 2 and "a note" not in text
    assert (logging.root.handlers, logging.root.level) == before


def test_a_sweeps_second_run_equals_one_that_submitit_starts_alone(cli):
    pytest.importorskip("hydra_plugins.hydra_submitit_launcher")
    job = ("train", *TINY_RUN, *NO_TEACHER)
    cli(*job, "-m", "optimizer.lr=0.01,0.03")
    cli(*job, "-m", "optimizer.lr=0.03", "hydra/launcher=submitit_local", "output=single")
    assert_same_run(next(Path("runs").glob("train-sweep-*/1")), "single")
