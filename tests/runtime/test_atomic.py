import errno
import os
import time
from pathlib import Path

import pytest

import unfold
from unfold.runtime.atomic import write_text

from helpers import disk_full_after, drawn, finish, posix, start
from plain import assert_feasible


@pytest.fixture
def deny(monkeypatch):
    """Return a function that makes the next calls of an operation fail."""
    monkeypatch.setattr(time, "sleep", lambda _: None)

    def arrange(owner, name, times):
        real, refusals = getattr(owner, name), [errno.EACCES] * times

        def call(*arguments):
            if refusals:
                raise PermissionError(refusals.pop(), "Access is denied")
            return real(*arguments)

        monkeypatch.setattr(owner, name, call)

    return arrange


@pytest.mark.parametrize("operation", ["replace", "fsync"])
def test_a_short_denial_is_waited_out(deny, operation):
    Path("a.txt").write_text("old")
    deny(os, operation, 3)
    write_text("a.txt", "new")
    assert os.listdir() == ["a.txt"] and Path("a.txt").read_text() == "new"


@pytest.mark.parametrize("name", ["b.npz", "b.mat"])
def test_designs_are_kept_beside_an_output_that_stays_busy(deny, refused, name):
    (problem := drawn(2, M=4)).save("a.npz")
    Path(name).write_text("old")
    unfold.solver()(problem)  # the compile cache is written too
    deny(os, "replace", 99)
    message = refused("solve", "input=a.npz", f"output={name}")
    cause, _, kept = message.strip().partition("; the new file is kept as ")
    assert cause == f"{name}: Access is denied" and Path(name).read_text() == "old"
    assert Path(kept).match(name.replace(".", ".*."))
    assert_feasible(problem, unfold.load_solution(kept))


def test_a_new_file_that_cannot_be_moved_at_all_stays_where_it_is(deny):
    deny(os, "replace", 99)
    deny(Path, "rename", 99)
    with pytest.raises(PermissionError) as caught:
        write_text("a.txt", "new")
    assert Path(caught.value.strerror.partition("kept as ")[2]).read_text() == "new"


@posix
def test_a_full_disk_leaves_the_old_output():
    drawn(40).save("a.npz")
    for name in ("b.npz", "b.mat"):
        Path(name).write_text("old")
        text = finish(start("solve", "input=a.npz", f"output={name}", **disk_full_after(9999)), 2)
        assert f"{name}: File too large" in text and "Traceback" not in text
        assert Path(name).read_text() == "old"
    assert not list(Path().glob(".*partial"))
