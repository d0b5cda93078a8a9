"""Signals, requeued jobs, Slurm and the placing of ranks."""

import os
import shlex
import signal
import subprocess
import sys
import time
from pathlib import Path

import lightning
import pytest
import torch
from filelock import FileLock
from helpers import NO_TEACHER, ROOT, TINY_RUN, assert_same_run, finish, start

from unfold.cli import train
from unfold.cli.main import main
from unfold.training import module
from unfold.training.checkpoints import saved_step
from unfold.training.data import TrainingData
from unfold.training.ranks import placement
from unfold.training.settings import TrainerSettings

TRAIN = ("train", *TINY_RUN, *NO_TEACHER, "trainer.steps=4", "trainer.validate_every=4")
TWO_NODES = {"SLURM_NTASKS": 2, "SLURM_NNODES": 2, "SLURM_PROCID": 0, "SLURM_LOCALID": 0}
TWO_NODES |= {"SLURM_NODEID": 0, "SLURM_JOB_NAME": "job"}
pytestmark = pytest.mark.skipif(sys.platform == "win32", reason="needs POSIX signals")


@pytest.fixture(autouse=True)
def _default_handlers():
    """A test runner that was started in the background ignores SIGINT."""
    usual = {signal.SIGINT: signal.default_int_handler, signal.SIGTERM: signal.SIG_DFL}
    before = {number: signal.signal(number, handler) for number, handler in usual.items()}
    yield
    for number, handler in before.items():
        assert signal.signal(number, handler) == usual[number]


@pytest.fixture(scope="module")
def whole(tmp_path_factory):
    folder = tmp_path_factory.mktemp("whole")
    assert main([*TRAIN, f"output={folder}"]) == 0
    return folder


@pytest.fixture
def in_second_step(monkeypatch):
    """Return a function that has signals arrive in the middle of the second step."""

    def arrange(*numbers):
        real, due = module.network_loss, [(), numbers]

        def loss(*arguments):
            for number in due.pop(0) if due else ():
                signal.raise_signal(number)
            return real(*arguments)

        monkeypatch.setattr(module, "network_loss", loss)

    return arrange


def set_environment(monkeypatch, variables):
    for name, value in variables.items():
        monkeypatch.setenv(name, str(value))


@pytest.mark.parametrize(("number", "status"), [(signal.SIGTERM, 143), (signal.SIGINT, 130)])
def test_a_signal_saves_the_step_and_says_how_to_resume(cli, in_second_step, whole, number, status):
    in_second_step(number)
    text = cli(*TRAIN, "output=my run", status=status)
    assert saved_step(Path("my run")) == 2 and "with step 2 saved" in text
    cli(*shlex.split(text.partition("go on with: unfold ")[2]))
    assert_same_run("my run", whole)


RECIPES = [f"experiment={x.stem}" for x in sorted((ROOT / "conf/experiment").glob("*.yaml"))]
RECIPES += ["teacher=search teacher.options.starts=1", "teacher.options={iterations:2,seed:3}"]


@pytest.mark.parametrize("recipe", RECIPES)
def test_every_recipe_resumes_by_the_printed_command(cli, in_second_step, recipe):
    in_second_step(signal.SIGINT)
    sizes = [x for x in TINY_RUN if not x.startswith("model.") or "finetune" not in recipe]
    words = (*recipe.split(), *sizes, "loss.teacher_instances=4", "trainer.steps=3")
    text = cli("train", *words, "output=run", status=130)
    settings = Path("run/config.yaml").read_text()
    cli(*shlex.split(text.partition("go on with: unfold ")[2]))
    assert saved_step(Path("run")) == 3
    assert Path("run/config.yaml").read_text() == settings.replace(
        "output: run\nresume: null", "output: run\nresume: run"
    )


def test_the_hint_on_windows_has_double_quotes(monkeypatch):
    with monkeypatch.context() as patch:
        patch.setattr(sys, "platform", "win32")
        hint = train._how_to_resume(Path("my run"), 2, "mine.Layer")
    assert hint.endswith('unfold train "resume=my run" "model.layer=mine.Layer"')


def test_a_second_ctrl_c_stops_at_once(cli, in_second_step):
    in_second_step(signal.SIGINT, signal.SIGINT)
    assert "with step 0 saved" in cli(*TRAIN, "output=run", status=130)


def test_a_signal_during_the_teacher_stops_at_once(cli, monkeypatch):
    monkeypatch.setattr(TrainingData, "ask_teacher", lambda _: signal.raise_signal(signal.SIGTERM))
    text = cli(*TRAIN, "output=run", status=143)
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
        cli(*TRAIN, "output=run")
    for number, handler in before.items():
        signal.signal(number, handler)
    assert len(passed_over) == 1
    assert "already holds a run" in refused(*TRAIN, "output=run", "seed=1")
    with FileLock("run/.lock"):
        assert "another process is training" in refused(*TRAIN, "output=run")
    cli(*TRAIN, "output=run")
    assert_same_run("run", whole)


def test_a_slurm_checkpoint_in_the_working_folder_is_ignored(cli, monkeypatch, whole):
    checkpoint = torch.load(whole / "last.ckpt", weights_only=True)
    for weight in checkpoint["state_dict"].values():
        weight.zero_()
    torch.save(checkpoint, "hpc_ckpt_1.ckpt")
    set_environment(monkeypatch, {"SLURM_NTASKS": 1, "SLURM_JOB_NAME": "job"})
    cli(*TRAIN, "output=run")
    assert_same_run("run", whole)


@pytest.mark.parametrize("rank", [0, 1])
def test_two_nodes_leave_a_finished_run_alone(refused, monkeypatch, whole, rank):
    settings = (whole / "config.yaml").read_bytes()
    place = {"SLURM_NTASKS_PER_NODE": 1, "SLURM_PROCID": rank, "SLURM_NODEID": rank}
    set_environment(monkeypatch, TWO_NODES | place)
    monkeypatch.setattr(lightning.pytorch.utilities.rank_zero_only, "rank", 0)  # Lightning sets it
    assert "already holds a run" in refused(*TRAIN, "trainer.nodes=2", f"output={whole}")
    assert (whole / "config.yaml").read_bytes() == settings


@pytest.mark.parametrize("tasks", [{}, {"SLURM_NTASKS_PER_NODE": 1}])
def test_a_slurm_job_of_the_wrong_shape_is_told_the_right_one(refused, monkeypatch, tasks):
    set_environment(monkeypatch, TWO_NODES | tasks)
    message = refused(*TRAIN, "trainer.nodes=2", "trainer.devices=2", "output=run")
    assert "--nodes=2 --ntasks-per-node=2" in message and not Path("run").exists()


@pytest.mark.parametrize(("first", "count", "used"), [(2, 2, [2, 3]), (1, 1, [1]), (0, 2, [0, 1])])
def test_ranks_take_the_gpus_from_the_named_one_on(monkeypatch, first, count, used):
    """Lightning is told of four GPUs, and none is touched."""
    for package in (lightning.fabric, lightning.pytorch):
        monkeypatch.setattr(package.accelerators.cuda, "num_cuda_devices", lambda: 4)
    options = TrainerSettings(*[1] * 7, devices=count, nodes=1)
    trainer = lightning.Trainer(**placement(torch.device("cuda", first), options), logger=False)
    assert trainer.device_ids == used


def test_two_ranks_under_joblib_train_and_stop_together():
    """SIGTERM goes to the launcher's worker alone, which holds the folder and spawns the ranks."""
    pytest.importorskip("hydra_plugins.hydra_joblib_launcher")
    job = (*TRAIN, "trainer.devices=2", "trainer.steps=100000", "trainer.validate_every=100000")
    launcher = ("-m", "hydra/launcher=joblib", "hydra.launcher.n_jobs=2")
    process = start(*job, "output=run", *launcher, start_new_session=True)
    try:
        while not Path("run/last.ckpt").exists():
            assert process.poll() is None, process.communicate()[0]
            time.sleep(0.02)
        (events,) = Path("run/tensorboard").glob("events.*")  # named after the first rank's id
        rank = events.name.split(".")[-2]
        os.kill(int(subprocess.check_output(["ps", "-o", "ppid=", "-p", rank])), signal.SIGTERM)
        text = finish(process, 143)
    finally:
        if process.poll() is None:
            os.killpg(process.pid, signal.SIGKILL)
    step = saved_step(Path("run"))
    assert step > 0 and f"with step {step} saved" in text and "Traceback" not in text
