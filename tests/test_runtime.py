"""Compiling leaves other code alone, and survives whatever happens to its cache."""

import errno
import gc
import os
import subprocess
import sys
import tempfile
import tomllib
from pathlib import Path

import numba
import numpy as np
import pytest
from helpers import ROOT, drawn
from packaging.requirements import Requirement

import unfold
from unfold.runtime import cache
from unfold.runtime.jit import compiled

PROJECT = tomllib.loads((ROOT / "pyproject.toml").read_text())["project"]
SMALL = """
import numpy as np
from unfold.runtime.jit import compiled, leaf

@leaf
def twice(x):
    return 2 * x

@compiled
def entry(x):
    return twice(np.sum(x))
"""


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

    yield run
    del sys.modules["small"]


def stored_code(folder="named"):
    return [path for path in Path(folder).rglob("*") if path.is_file()]


def test_the_users_own_numba_code_compiles_as_without_us(capsys):
    @numba.experimental.jitclass([("x", numba.int64)])
    class Box:
        def __init__(self, x):
            self.x = x

    class Watching(numba.core.compiler.Compiler):
        def compile_extra(self, function):
            collecting.append(gc.isenabled())
            return super().compile_extra(function)

    names, collecting = {}, []
    exec("def made(x): return x + 1", names)
    assert numba.njit(pipeline_class=Watching)(names["made"])(Box(2).x) == 3
    assert collecting == [True] and not capsys.readouterr().err


def test_disabling_numba_disables_the_users_code_only():
    Path("small.py").write_text(SMALL)
    script = (
        "import numba, numpy, small; print(small.entry(numpy.ones(3)));"
        "print(type(numba.njit(lambda: 1)).__name__)"
    )
    variables = {"NUMBA_DISABLE_JIT": "1", "NUMBA_CACHE_DIR": "named"}
    out = subprocess.check_output([sys.executable, "-c", script], env=os.environ | variables)
    assert out.split() == [b"6.0", b"function"]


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


def test_a_cache_that_cannot_be_written_only_costs_time(compiles, capsys, monkeypatch):
    resource = pytest.importorskip("resource")
    monkeypatch.setattr(sys, "dont_write_bytecode", True)  # Python would keep it truncated
    limits = resource.getrlimit(resource.RLIMIT_FSIZE)
    resource.setrlimit(resource.RLIMIT_FSIZE, (999, limits[1]))
    try:
        assert compiles() and compiles()
    finally:
        resource.setrlimit(resource.RLIMIT_FSIZE, limits)
    text = capsys.readouterr().err
    assert text.count("cannot write the compile cache") == 1 and "File too large" in text
    assert not stored_code()


@pytest.mark.parametrize("read_only", [("named",), ("named", "home")], ids=str)
def test_a_read_only_cache_is_read(compiles, monkeypatch, read_only):
    """Permissions do not bind root, so the probe is refused instead."""
    compiles()
    real = tempfile.TemporaryFile

    def probe(dir):
        if Path(dir).relative_to(Path.cwd()).parts[0] in read_only:
            raise PermissionError(errno.EACCES, "Permission denied")
        return real(dir=dir)

    monkeypatch.setattr(tempfile, "TemporaryFile", probe)
    assert not compiles()
    if "home" not in read_only:
        assert [compiles(0.25), compiles(0.25)] == [True, False]
        assert len(stored_code()) == len(stored_code("home")) == 1


def test_numba_is_capped_at_the_version_that_is_tested():
    (needed,) = (x for x in map(Requirement, PROJECT["dependencies"]) if x.name == "numba")
    (cap,) = (x.version for x in needed.specifier if x.operator == "<=")
    assert f"numba=={cap}" in (ROOT / "constraints.txt").read_text().split()


def test_the_package_and_the_command_give_the_version(cli):
    assert unfold.__version__ == cli("--version").strip() == PROJECT["version"]


@pytest.mark.parametrize(
    ("method", "options"),
    [("unfolded", {}), ("search", {"starts": 1}), ("exact", {"iterations": 1})],
)
def test_threads_may_be_a_numpy_integer(method, options):
    problem = drawn(9, M=2)
    one, two = (unfold.solver(method, threads=x, **options)(problem) for x in (1, np.int32(2)))
    np.testing.assert_array_equal(one.phi, two.phi)
    for threads in (np.int64(0), 1.5):
        with pytest.raises(unfold.InputError, match="threads is"):
            unfold.solver(method, threads=threads, **options)(problem)
