import errno
import gc
import os
import subprocess
import sys
from pathlib import Path

import pytest

from unfold.runtime import cache
from unfold.runtime.jit import compiled
from unfold.solvers.finish import finish

from helpers import disk_full_after


def test_unlike_cpus_compile_into_different_folders():
    script = "from unfold.solvers.finish import finish; print(finish.entry.stats.cache_path)"
    here = finish.entry.stats.cache_path
    other = subprocess.check_output(
        [sys.executable, "-c", script], env=os.environ | {"NUMBA_CPU_NAME": "generic"}, text=True
    ).strip()
    differing = [a != b for a, b in zip(Path(here).parts, Path(other).parts, strict=True)]
    assert sum(differing) == 1


@pytest.fixture
def compiles(monkeypatch):
    """Return a function that runs a small function as a new process would; True if it compiled."""
    Path("small.py").write_text("def double(x):\n    return 2 * x\n")
    monkeypatch.syspath_prepend(os.getcwd())
    monkeypatch.setenv("NUMBA_CACHE_DIR", os.path.abspath("named"))
    monkeypatch.setenv("XDG_CACHE_HOME", os.path.abspath("home"))
    cache.tell_once.cache_clear()

    def run(value=21):
        function = compiled(__import__("small").double)
        assert function(value) == 2 * value
        return bool(function.entry.stats.cache_misses)

    return run


def stored_code(folder="named"):
    return [path for path in Path(folder).rglob("*") if path.is_file()]


def test_each_signature_compiles_once_and_says_so_once(compiles, capsys):
    assert [compiles(x) for x in (1, 0.25, 1, 0.25)] == [True, True, False, False]
    assert capsys.readouterr().err.count("compiling for this CPU") == 1
    assert gc.isenabled() and not Path("home").exists()


@pytest.mark.parametrize("damage", ["empty", "truncated", "one bit"])
def test_damaged_code_is_compiled_again_and_replaced(compiles, damage):
    compiles()
    for path in stored_code():
        content = bytearray(path.read_bytes())
        content[len(content) // 2] ^= 1
        kept = {"empty": 0, "truncated": len(content) // 2, "one bit": len(content)}[damage]
        path.write_bytes(content[:kept])
    assert [compiles(), compiles()] == [True, False]


def test_a_cache_that_cannot_be_written_only_costs_time(compiles, capsys):
    with disk_full_after(999):
        assert compiles() and compiles()
    text = capsys.readouterr().err
    assert text.count("cannot write the compile cache") == 1 and "File too large" in text
    assert not stored_code()


def test_a_read_only_cache_is_read(compiles, monkeypatch):
    """Permissions do not bind root, so the writer is refused instead."""

    def refuse(_):
        raise PermissionError(errno.EACCES, "Permission denied")

    compiles()
    monkeypatch.setattr(cache, "atomic_path", refuse)
    assert [compiles(), compiles(0.25), compiles(0.25)] == [False, True, True]
