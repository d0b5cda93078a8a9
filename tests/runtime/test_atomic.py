import errno
import os
from pathlib import Path

import pytest

import unfold
from unfold.runtime.atomic import write_text

from helpers import disk_full_after, drawn, finish, posix, start


def test_an_output_that_cannot_be_replaced_stays_and_is_named(monkeypatch):
    def deny(source, _):
        raise PermissionError(errno.EACCES, "Access is denied", source)

    Path("a.txt").write_text("old")
    monkeypatch.setattr(os, "replace", deny)
    with pytest.raises(PermissionError, match="Access is denied: 'a.txt'"):
        write_text("a.txt", "new")
    assert os.listdir() == ["a.txt"] and Path("a.txt").read_text() == "old"


@posix
def test_a_full_disk_leaves_the_old_output():
    (problem := drawn(40)).save("a.npz")
    unfold.solver()(problem)  # fills the compile cache, which the full disk would not take
    for name in ("b.npz", "b.mat"):
        Path(name).write_text("old")
        text = finish(start("solve", "input=a.npz", f"output={name}", **disk_full_after(9999)), 2)
        assert f"{name}: File too large" in text and "Traceback" not in text
        assert Path(name).read_text() == "old"
    assert not list(Path().glob(".*partial"))
