import shlex
import signal
import sys
from pathlib import Path

import pytest
from filelock import FileLock

from unfold.training.checkpoints import saved_step
from unfold.training.data import TrainingData

from helpers import FOUR_STEPS, ROOT, TINY_RUN, assert_same_run, posix

RECIPES = [f"experiment={x.stem}" for x in sorted((ROOT / "conf/experiment").glob("*.yaml"))]
RECIPES += ["teacher=search teacher.options.starts=1", "teacher.options={iterations:2,seed:3}"]
pytestmark = [posix, pytest.mark.usefixtures("default_handlers")]


@pytest.mark.parametrize(("number", "status"), [(signal.SIGTERM, 143), (signal.SIGINT, 130)])
def test_a_signal_saves_the_step_and_says_how_to_resume(cli, in_second_step, whole, number, status):
    in_second_step(number)
    text = cli(*FOUR_STEPS, "output=my run", status=status)
    assert saved_step(Path("my run")) == 2 and "with step 2 saved" in text
    cli(*shlex.split(text.partition("go on with: unfold ")[2]))
    assert_same_run("my run", whole)


@pytest.mark.parametrize("recipe", RECIPES)
def test_every_recipe_resumes_by_the_printed_command(cli, in_second_step, recipe):
    in_second_step(signal.SIGINT)
    sizes = [x for x in TINY_RUN if not x.startswith("model.") or "finetune" not in recipe]
    words = (*recipe.split(), *sizes, "loss.teacher_instances=4", "trainer.steps=3")
    if recipe in ("experiment=unfolded", "experiment=unfolded_fast"):
        words += ("loss.judged_batches=2",)
    text = cli("train", *words, "output=run", status=130)
    settings = Path("run/config.yaml").read_text()
    cli(*shlex.split(text.partition("go on with: unfold ")[2]))
    assert saved_step(Path("run")) == 3
    assert Path("run/config.yaml").read_text() == settings.replace(
        "output: run\nresume: null", "output: run\nresume: run"
    )


def test_a_second_ctrl_c_stops_at_once(cli, in_second_step):
    in_second_step(signal.SIGINT, signal.SIGINT)
    assert "with step 0 saved" in cli(*FOUR_STEPS, "output=run", status=130)


def test_a_signal_during_the_teacher_stops_at_once(cli, monkeypatch):
    monkeypatch.setattr(TrainingData, "ask_teacher", lambda *_: signal.raise_signal(signal.SIGTERM))
    text = cli(*FOUR_STEPS, "output=run", status=143)
    assert "before the first step; go on with: unfold train resume=run" in text


def test_a_job_that_submitit_requeues_goes_on(cli, refused, in_second_step, whole):
    """Its handlers pass over SIGTERM and exit on SIGUSR2. The same command then runs again."""
    passed_over = []
    handlers = {
        signal.SIGTERM: lambda *x: passed_over.append(x),
        signal.SIGUSR2: lambda *_: sys.exit(9),
    }
    before = {number: signal.signal(number, handler) for number, handler in handlers.items()}
    in_second_step(signal.SIGTERM, signal.SIGUSR2)
    with pytest.raises(SystemExit, match="9"):
        cli(*FOUR_STEPS, "output=run")
    for number, handler in before.items():
        signal.signal(number, handler)
    assert len(passed_over) == 1
    assert "already holds a run" in refused(*FOUR_STEPS, "output=run", "seed=1")
    with FileLock("run/.lock"):
        assert "another process is training" in refused(*FOUR_STEPS, "output=run")
    cli(*FOUR_STEPS, "output=run")
    assert_same_run("run", whole)
