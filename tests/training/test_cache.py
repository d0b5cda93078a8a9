import errno
import json
import os
import shutil
from pathlib import Path

import numpy as np
import pytest
from filelock import FileLock

import unfold
from unfold.nn.model import model_path
from unfold.runtime import hashes
from unfold.training import cache
from unfold.training.cache import Cache, Teacher

from helpers import NO_TEACHER, ROOT, TINY_RUN, drawn, kill_when, start, write_file

TEACHER = Teacher("exact", {"iterations": 1})
TEACH = ("generate", "scenario.M=8", "teacher=exact", "teacher.options.iterations=10")


def test_shards_follow_the_methods_and_libraries_but_not_the_network(as_new_process, monkeypatch):
    shutil.copytree(ROOT / "unfold", "copy", ignore=shutil.ignore_patterns("__pycache__"))
    monkeypatch.setattr(unfold.__spec__, "submodule_search_locations", [os.path.abspath("copy")])

    def shards_after_editing(*names):
        for name in names:
            with open(f"copy/{name}.py", "a") as file:
                file.write("x = 1\n")
        as_new_process()
        Cache().solve([drawn(1, M=2)], TEACHER)
        return len(list(Path("data").rglob("*.npz")))

    assert shards_after_editing() == shards_after_editing("nn/model") == 1
    names = ("methods/table", "solvers/exact/cones", "solvers/exact/pdd", "solvers/repair")
    assert [shards_after_editing(name) for name in names] == [2, 3, 4, 5]
    monkeypatch.setitem(hashes.library_versions(), "scipy", "0.1")
    assert shards_after_editing() == 6


def test_shards_from_the_networks_start_follow_its_weights(monkeypatch):
    teacher = Teacher("exact", {"iterations": 1, "start": "network"})
    for name in ("unfolded", "unfolded", "unfolded_fast"):
        monkeypatch.setattr(cache, "model_path", lambda _, name=name: model_path(name))
        Cache().solve([drawn(1, M=2)], teacher)
    assert len(list(Path("data").rglob("*.npz"))) == 2


@pytest.mark.parametrize("code", [errno.ENOSYS, errno.ENOLCK])
def test_a_file_system_without_locks_holds_nobody_up(cli, monkeypatch, code):
    fcntl = pytest.importorskip("fcntl")
    problem = drawn(1, M=2)
    Cache().solve([problem], TEACHER)
    (shard,) = Path("data").rglob("*.npz")
    shard.unlink()
    for left_behind in (shard.with_suffix(".lock"), "run/.lock"):
        write_file(left_behind, "1\nanother-node\n")

    def flock(*_):
        raise OSError(code, os.strerror(code))

    monkeypatch.setattr(fcntl, "flock", flock)
    assert Cache().solve([problem], TEACHER)[0].feasible.all() and shard.exists()
    if code == errno.ENOSYS:
        job = ("train", *TINY_RUN, *NO_TEACHER, "trainer.steps=1", "output=run")
        assert "run has no file locks" in cli(*job)


def test_a_shard_is_solved_when_its_lock_stays_taken(monkeypatch):
    problem = drawn(1, M=2)
    Cache().solve([problem], TEACHER)
    (shard,) = Path("data").rglob("*.npz")
    shard.unlink()
    monkeypatch.setattr(cache, "_LONGEST_WAIT", 0.05)
    with FileLock(shard.with_suffix(".lock")):
        assert Cache().solve([problem], TEACHER)[0].feasible.all() and shard.exists()


def test_a_teacher_shows_progress_within_a_shard(updates):
    problem = drawn(3, M=4, K=64, Nr=64, Gamma_r_dB=None)
    teacher = cache.Teacher("search", {"starts": 1, "iterations": 1})
    solved, stored = (cache.Cache(threads=1).solve([problem], teacher)[0] for _ in range(2))
    assert updates == [1, 1, 1, 3]
    np.testing.assert_array_equal(solved.phi, stored.phi)


def shards():
    return {path: path.stat().st_mtime_ns for path in Path("data/teacher").rglob("*.npz")}


def assert_teacher_file(path):
    expected = unfold.solver("exact", iterations=10)(unfold.load_problem(path))
    np.testing.assert_array_equal(unfold.load_solution(path).phi, expected.phi)


def test_the_teacher_resumes_from_its_shards(cli):
    kill_when(start(*TEACH, "draws=80", "output=a.npz"), shards)
    finished = shards()
    assert 0 < len(finished) < 5 and not Path("a.npz").exists()
    cli(*TEACH, "draws=80", "output=a.npz")
    assert finished.items() < shards().items()
    assert_teacher_file("a.npz")


def test_the_cache_follows_all_that_a_solution_depends_on():
    problem, teacher = drawn(2, M=4), Teacher("exact", {"iterations": 2})
    first = Cache().solve([problem, problem], teacher)[0]
    (shard,) = shards()
    shard.write_bytes(shard.read_bytes()[:300])
    np.testing.assert_array_equal(Cache().solve([problem], teacher)[0].phi, first.phi)
    Cache().solve([problem.replace(rcs=2), drawn(2, 1, M=4)], teacher)
    Cache().solve([problem], Teacher("exact", {"iterations": 3}))
    assert len(shards()) == 4


def test_a_launchers_jobs_split_the_shards_or_share_them(cli):
    pytest.importorskip("hydra_plugins.hydra_joblib_launcher")
    sweep = (*TEACH, "draws=40", "-m", "hydra/launcher=joblib", "hydra.launcher.n_jobs=2")
    cli(*sweep, "cache.shards=2", "cache.shard=0,1")
    filled = shards()
    cli(*TEACH, "draws=40", "output=merged.npz")
    assert len(filled) == 3 and shards() == filled
    assert_teacher_file("merged.npz")
    shutil.rmtree("data")
    cli(*sweep, "output=a.npz,b.npz")  # at the same time, with the same shards
    assert len(shards()) == 3
    assert len({Path(f"{name}.npz").read_bytes() for name in ("a", "b", "merged")}) == 1


def test_an_evaluation_sweep_in_shards_equals_one_process(cli):
    job = ("evaluate", "model=unfolded_fast", "draws=17", "scenario.K=2", "scenario.M=4")
    job += ("sweep.K=[1]", "baselines=[no_ris]", "budgets=false", "timed_draws=1", "style.dpi=30")
    cli(*job, "-m", "cache.shards=2", "cache.shard=0,1")
    filled = shards()
    cli(*job, "output=merged")
    cli(*job, "output=single", "cache.folder=other")
    merged, single = (json.loads(Path(x, "results.json").read_text()) for x in ("merged", "single"))
    assert shards() == filled and merged["sweeps"] == single["sweeps"]
