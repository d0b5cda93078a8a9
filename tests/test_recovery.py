"""Nothing is lost to a kill, a full disk or a second process; shards merge to the whole."""

import json
import shutil
import sys
import time
from pathlib import Path

import numpy as np
import pytest
import torch
from helpers import NO_TEACHER, TINY_RUN, assert_same_run, drawn, finish, start

import unfold
from unfold.training.cache import Cache, Teacher

TEACH = ("generate", "scenario.M=8", "teacher=exact", "teacher.options.iterations=10")
TRAIN = ("train", *TINY_RUN, *NO_TEACHER, "trainer.steps=40", "trainer.validate_every=10")
posix = pytest.mark.skipif(sys.platform == "win32", reason="needs POSIX limits")


def shards():
    return {path: path.stat().st_mtime_ns for path in Path("data/teacher").rglob("*.npz")}


def kill_when(process, condition):
    while not condition():
        assert process.poll() is None, process.communicate()[0]
        time.sleep(0.005)
    process.kill()
    process.communicate()


def disk_full_after(size):
    """Make every write past `size` bytes fail, as on a full disk."""
    import resource

    return {"preexec_fn": lambda: resource.setrlimit(resource.RLIMIT_FSIZE, (size, size))}


def assert_teacher_file(path):
    expected = unfold.solver("exact", iterations=10)(unfold.load_problem(path))
    np.testing.assert_array_equal(unfold.load_solution(path).phi, expected.phi)


def test_the_teacher_resumes_from_its_shards():
    kill_when(start(*TEACH, "draws=80", "output=a.npz"), shards)
    finished = shards()
    assert 0 < len(finished) < 5 and not Path("a.npz").exists()
    finish(start(*TEACH, "draws=80", "output=a.npz"))
    assert finished.items() < shards().items()
    assert_teacher_file("a.npz")


def test_two_runs_share_a_cache():
    for process in [start(*TEACH, "draws=48", f"output={name}.npz") for name in "ab"]:
        finish(process)
    assert len(shards()) == 3
    assert_teacher_file("a.npz")
    assert Path("a.npz").read_bytes() == Path("b.npz").read_bytes()


def test_the_cache_follows_all_that_a_solution_depends_on():
    problem, teacher = drawn(2, M=4), Teacher("exact", {"iterations": 2})
    first = Cache().solve([problem, problem], teacher)[0]
    (shard,) = shards()
    shard.write_bytes(shard.read_bytes()[:300])
    np.testing.assert_array_equal(Cache().solve([problem], teacher)[0].phi, first.phi)
    Cache().solve([problem.replace(rcs=2), drawn(2, 1, M=4)], teacher)
    Cache().solve([problem], Teacher("exact", {"iterations": 3}))
    assert len(shards()) == 4


def test_a_killed_run_resumes_to_the_same_weights(cli):
    def step():
        path = Path("killed/last.ckpt")
        return torch.load(path, weights_only=True)["global_step"] if path.exists() else 0

    kill_when(start(*TRAIN, "output=killed"), step)
    assert 0 < step() < 40
    shutil.copytree("killed", "early", ignore=shutil.ignore_patterns("*.ckpt", "*.npz"))
    cli(*TRAIN, "output=whole")
    for run in ("killed", "early"):
        cli("train", f"resume={run}")
        assert_same_run(run, "whole")


@posix
def test_a_full_disk_leaves_the_old_output():
    drawn(40).save("a.npz")
    for name in ("b.npz", "b.mat"):
        Path(name).write_text("old")
        text = finish(start("solve", "input=a.npz", f"output={name}", **disk_full_after(9999)), 2)
        assert f"{name}: File too large" in text and "Traceback" not in text
        assert Path(name).read_text() == "old"
    assert not list(Path().glob(".*partial"))


@posix
def test_a_run_resumes_after_a_full_disk(cli):
    text = finish(start(*TRAIN, "trainer.steps=4", "output=full", **disk_full_after(20_000)), 2)
    assert "File too large" in text and "Traceback" not in text
    cli("train", "resume=full")
    cli(*TRAIN, "trainer.steps=4", "output=whole")
    assert_same_run("full", "whole")


@pytest.mark.parametrize("launcher", ["joblib", "submitit_local"])
def test_shards_from_a_launcher_merge_to_the_whole(cli, launcher):
    pytest.importorskip(f"hydra_plugins.hydra_{launcher.split('_')[0]}_launcher")
    split = ("-m", f"hydra/launcher={launcher}", "cache.shards=2", "cache.shard=0,1")
    cli(*TEACH, "draws=40", *split)
    filled = shards()
    cli(*TEACH, "draws=40", "output=a.npz")
    assert len(filled) == 3 and shards() == filled
    assert_teacher_file("a.npz")


def test_an_evaluation_sweep_in_shards_equals_one_process(cli):
    pytest.importorskip("hydra_plugins.hydra_joblib_launcher")
    job = ("evaluate", "model=unfolded_fast", "draws=20", "scenario.M=4", "sweep.K=[1,2]")
    job += ("baselines=[no_ris]", "budgets=false", "timed_draws=1", "style.dpi=30")
    finish(start(*job, "-m", "hydra/launcher=joblib", "cache.shards=2", "cache.shard=0,1"))
    filled = shards()
    cli(*job, "output=merged")
    cli(*job, "output=single", "cache.folder=other")
    merged, single = (json.loads(Path(x, "results.json").read_text()) for x in ("merged", "single"))
    assert shards() == filled and merged["sweeps"] == single["sweeps"]


def test_a_hyperparameter_sweep_equals_single_runs(cli):
    pytest.importorskip("hydra_plugins.hydra_submitit_launcher")
    job = ("train", *TINY_RUN, *NO_TEACHER)
    cli(*job, "-m", "hydra/launcher=submitit_local", "optimizer.lr=0.01,0.03")
    cli(*job, "optimizer.lr=0.03", "output=single")
    assert_same_run(next(Path("runs").glob("train-sweep-*/1")), "single")
