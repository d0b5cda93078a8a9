import errno
import os
from pathlib import Path

import pytest

import unfold
from unfold.runtime.atomic import write_text

from helpers import disk_full_after, drawn


def test_an_output_that_cannot_be_replaced_stays_beside_the_new_one(monkeypatch):
    def deny(source, _):
        raise PermissionError(errno.EACCES, "Access is denied", source)

    Path("a.txt").write_text("old")
    monkeypatch.setattr(os, "replace", deny)
    with pytest.raises(PermissionError, match="Access is denied; .*: 'a.txt'") as caught:
        write_text("a.txt", "new")
    (kept,) = set(Path().iterdir()) - {Path("a.txt")}
    assert f"the new file is {kept}" in str(caught.value) and kept.match("a.*.txt")
    assert (Path("a.txt").read_text(), kept.read_text()) == ("old", "new")


def test_a_full_disk_leaves_the_old_output(refused):
    (problem := drawn(40)).save("a.npz")
    unfold.solver()(problem)  # fills the compile cache, which the full disk would not take
    for name in ("b.npz", "b.mat"):
        Path(name).write_text("old")
        with disk_full_after(9999):
            assert f"{name}: File too large" in refused("solve", "input=a.npz", f"output={name}")
        assert Path(name).read_text() == "old"
    assert not list(Path().glob(".*partial"))
