import os
import shutil
import signal
import subprocess
import time
from pathlib import Path

import lightning
import pytest
import torch

from unfold.training.checkpoints import saved_step
from unfold.training.ranks import placement
from unfold.training.settings import TrainerSettings

from helpers import FOUR_STEPS, TINY_RUN, assert_same_run, finish, last_weights, posix, start

TWO_NODES = {"SLURM_NTASKS": 2, "SLURM_NNODES": 2, "SLURM_PROCID": 0, "SLURM_LOCALID": 0}
TWO_NODES |= {"SLURM_NODEID": 0, "SLURM_JOB_NAME": "job"}


def set_environment(monkeypatch, variables):
    for name, value in variables.items():
        monkeypatch.setenv(name, str(value))


@posix
@pytest.mark.usefixtures("default_handlers")
def test_a_slurm_checkpoint_in_the_working_folder_is_ignored(cli, monkeypatch, whole):
    checkpoint = torch.load(whole / "last.ckpt", weights_only=True)
    for weight in checkpoint["state_dict"].values():
        weight.zero_()
    torch.save(checkpoint, "hpc_ckpt_1.ckpt")
    set_environment(monkeypatch, {"SLURM_NTASKS": 1, "SLURM_JOB_NAME": "job"})
    cli(*FOUR_STEPS, "output=run")
    assert_same_run("run", whole)


@pytest.mark.parametrize("rank", [0, 1])
@posix
@pytest.mark.usefixtures("default_handlers")
def test_two_nodes_leave_a_finished_run_alone(refused, monkeypatch, whole, rank):
    settings = (whole / "config.yaml").read_bytes()
    place = {"SLURM_NTASKS_PER_NODE": 1, "SLURM_PROCID": rank, "SLURM_NODEID": rank}
    set_environment(monkeypatch, TWO_NODES | place)
    monkeypatch.setattr(lightning.pytorch.utilities.rank_zero_only, "rank", 0)  # Lightning sets it
    assert "already holds a run" in refused(*FOUR_STEPS, "trainer.nodes=2", f"output={whole}")
    assert (whole / "config.yaml").read_bytes() == settings


@pytest.mark.parametrize("tasks", [{}, {"SLURM_NTASKS_PER_NODE": 1}])
@posix
@pytest.mark.usefixtures("default_handlers")
def test_a_slurm_job_of_the_wrong_shape_is_told_the_right_one(refused, monkeypatch, tasks):
    set_environment(monkeypatch, TWO_NODES | tasks)
    message = refused(*FOUR_STEPS, "trainer.nodes=2", "trainer.devices=2", "output=run")
    assert "--nodes=2 --ntasks-per-node=2" in message and not Path("run").exists()


@pytest.mark.parametrize(("first", "count", "used"), [(2, 2, [2, 3]), (1, 1, [1]), (0, 2, [0, 1])])
@posix
@pytest.mark.usefixtures("default_handlers")
def test_ranks_take_the_gpus_from_the_named_one_on(monkeypatch, first, count, used):
    """Lightning is told of four GPUs, and none is touched."""
    for package in (lightning.fabric, lightning.pytorch):
        monkeypatch.setattr(package.accelerators.cuda, "num_cuda_devices", lambda: 4)
    options = TrainerSettings(*[1] * 7, devices=count, nodes=1)
    trainer = lightning.Trainer(**placement(torch.device("cuda", first), options), logger=False)
    assert trainer.device_ids == used


@posix
@pytest.mark.usefixtures("default_handlers")
def test_two_ranks_equal_one_with_twice_the_batch_and_stop_together(cli, in_step):
    """The weights agree only if the ranks see different draws and average their gradients.

    SIGTERM goes to joblib's worker alone, which holds the folder and spawns the ranks.
    """
    pytest.importorskip("hydra_plugins.hydra_joblib_launcher")
    job = ("train", *TINY_RUN, "loss=rate", "optimizer.lr=0.002", "optimizer.warmup_share=0")
    job += ("trainer.steps=100000", "trainer.validate_every=6")
    launcher = ("-m", "hydra/launcher=joblib", "hydra.launcher.n_jobs=2")
    process = start(*job, "trainer.devices=2", "output=run", *launcher, start_new_session=True)
    try:
        while not saved_step(Path("run")):
            assert process.poll() is None, process.communicate()[0]
            time.sleep(0.1)
        Path("two").mkdir()
        shutil.copy("run/last.ckpt", "two")
        (events,) = Path("run/tensorboard").glob("events.*")  # named after the first rank's id
        rank = events.name.split(".")[-2]
        worker = int(subprocess.check_output(["ps", "-o", "ppid=", "-p", rank]))
        assert os.getpgid(worker) == process.pid  # an orphan's parent would be the system's init
        os.kill(worker, signal.SIGTERM)
        text = finish(process, 143)
    finally:
        if process.poll() is None:
            os.killpg(process.pid, signal.SIGKILL)
    compared, last = saved_step(Path("two")), saved_step(Path("run"))
    assert last >= compared and f"with step {last} saved" in text and "Traceback" not in text
    assert len(list(Path("data/teacher/exact").glob("*.npz"))) == 1
    for run, size in (("one", 8), ("half", 4)):
        in_step(compared, lambda: signal.raise_signal(signal.SIGINT))
        cli(*job, f"trainer.batch_size={size}", f"output={run}", status=130)
    one, two, half = (
        torch.cat([w.ravel() for w in last_weights(run).values()]) for run in ("one", "two", "half")
    )
    assert (two - one).norm() < 0.05 * (half - one).norm()
