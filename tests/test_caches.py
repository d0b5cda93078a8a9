"""No cache serves an entry that other code, or another CPU, has made; no lock waits for ever."""

import errno
import importlib
import json
import os
import shutil
import subprocess
import sys
from pathlib import Path

import pytest
from filelock import FileLock
from helpers import NO_TEACHER, ROOT, TINY_RUN, drawn

import unfold
from unfold.nn.architecture import BUILT_IN_LAYER
from unfold.nn.model import load_model, model_path
from unfold.runtime import hashes
from unfold.runtime.hashes import source_digest
from unfold.studies import ablation
from unfold.training import cache
from unfold.training.cache import Cache, Teacher

TEACHER = Teacher("exact", {"iterations": 1})


@pytest.fixture
def as_new_process(monkeypatch):
    """Return a function after which edits count as made before this process started."""
    monkeypatch.syspath_prepend(os.getcwd())

    def forget():
        importlib.invalidate_caches()
        monkeypatch.setattr(hashes, "_first_seen", {})

    forget()
    return forget


def write(path, text):
    Path(path).parent.mkdir(parents=True, exist_ok=True)
    Path(path).write_text(text)


def test_every_form_of_import_is_followed(as_new_process):
    write(
        "mine/top.py",
        "import numpy, loose, mine.plain as plain\n"
        "from mine import (\n    first,\n    second,\n)\n"
        "from .inner import name\n"
        "def later():\n    try:\n        pass\n    except OSError:\n        import mine.lazy\n",
    )
    write("mine/inner/__init__.py", "from ..bare import deep\n")
    used = ["mine/inner/__init__", "loose", "mine/__init__", "mine/bare/deep"]
    used += [f"mine/{name}" for name in ("plain", "first", "second", "lazy")]
    for name in used[1:]:
        write(f"{name}.py", "")
    digests = []
    for name in ("mine/unused", *used, "mine/unused"):
        with open(f"{name}.py", "a") as file:
            file.write("x = 1\n")
        as_new_process()
        digests.append(source_digest("mine.top"))
    assert len(set(digests)) == 1 + len(used) and digests[-1] == digests[-2]


@pytest.mark.parametrize("folder", ["other/site-packages", "target"])
def test_libraries_from_other_folders_are_not_followed(as_new_process, monkeypatch, folder):
    """Following them into NumPy and PyTorch would add minutes to every start."""
    name = f"library_{len(folder)}"
    write(f"target/{name}-1.0.dist-info/METADATA", "")
    write("uses_library.py", f"import {name}")
    Path(folder).mkdir(parents=True, exist_ok=True)
    monkeypatch.syspath_prepend(os.path.abspath(folder))
    digests = set()
    for text in ("x = 1", "x = 2"):
        write(f"{folder}/{name}/__init__.py", text)
        as_new_process()
        digests.add(source_digest("uses_library"))
    assert len(digests) == 1


def test_a_missing_module_is_an_error():
    with pytest.raises(unfold.InputError, match="unfold.solvers.gone cannot be found"):
        source_digest("unfold.solvers.gone")


def test_a_process_shares_nothing_after_an_edit_under_it(as_new_process):
    write("edited.py", "x = 1")
    as_new_process()
    old = source_digest("edited")
    write("edited.py", "x = 2")
    between = source_digest("edited")
    as_new_process()
    assert len({old, between, source_digest("edited")}) == 3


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

    assert shards_after_editing() == shards_after_editing("network/model") == 1
    names = ("methods", "optimizers/cones", "optimizers/pdd", "system/floors")
    assert [shards_after_editing(name) for name in names] == [2, 3, 4, 5]
    monkeypatch.setitem(hashes.library_versions(), "scipy", "0.1")
    assert shards_after_editing() == 6


def test_shards_from_the_networks_start_follow_its_weights(monkeypatch):
    teacher = Teacher("exact", {"iterations": 1, "start": "network"})
    for name in ("unfolded", "unfolded", "unfolded_fast"):
        monkeypatch.setattr(cache, "model_path", lambda _, name=name: model_path(name))
        Cache().solve([drawn(1, M=2)], teacher)
    assert len(list(Path("data").rglob("*.npz"))) == 2


def test_figures_follow_a_custom_layer_and_its_helpers(cli, as_new_process):
    write("own_layer.py", "import own_helper\n")
    write("own_helper.py", "x = 1\n")
    model = load_model("unfolded_fast")
    model.architecture.layer = "own_layer.Layer"
    model.save("own.npz")
    job = ("figures", "only=[layout]", "style.dpi=30", "model=own.npz", "layer=own_layer.Layer")
    as_new_process()
    assert ["from stored data" in cli(*job) for _ in range(2)] == [False, True]
    write("own_helper.py", "x = 2\n")
    as_new_process()
    assert "from stored data" not in cli(*job)


def test_the_ablation_trains_again_after_other_settings_or_code(cli, as_new_process, monkeypatch):
    monkeypatch.setattr(ablation, "per_instance", lambda solvers, _: [1.0] * len(solvers))
    source = "from {} import {} as Layer\n".format(*BUILT_IN_LAYER.rsplit(".", 1))
    write("own_variant.py", source)

    def trains(*changes):
        as_new_process()
        base = [*TINY_RUN, *NO_TEACHER, "trainer.steps=1", "model.layer=own_variant.Layer"]
        job = (f"base={json.dumps([*base, *changes])}", "seeds=[0]", "draws=1", "only=[full]")
        job += ("scenarios=[]",)
        return "training runs" in cli("ablate", *job)

    assert [trains(), trains(), trains("optimizer.lr=0.1")] == [True, False, True]
    write("own_variant.py", source + "x = 1\n")
    assert trains()


def test_unlike_cpus_compile_into_different_folders():
    script = "from unfold.system.designs import finish; print(finish.entry.stats.cache_path)"
    here = unfold.system.designs.finish.entry.stats.cache_path
    other = subprocess.check_output(
        [sys.executable, "-c", script], env=os.environ | {"NUMBA_CPU_NAME": "generic"}, text=True
    ).strip()
    differing = [a != b for a, b in zip(Path(here).parts, Path(other).parts, strict=True)]
    assert sum(differing) == 1


@pytest.mark.parametrize("code", [errno.ENOSYS, errno.ENOLCK])
def test_a_file_system_without_locks_holds_nobody_up(cli, monkeypatch, code):
    fcntl = pytest.importorskip("fcntl")
    problem = drawn(1, M=2)
    Cache().solve([problem], TEACHER)
    (shard,) = Path("data").rglob("*.npz")
    shard.unlink()
    for left_behind in (shard.with_suffix(".lock"), "run/.lock"):
        write(left_behind, "1\nanother-node\n")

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
