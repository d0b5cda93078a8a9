"""Octave's own formats, and files that another program has open."""

import gzip
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest
from helpers import assert_same_problem, drawn
from writers import LIMITS, cells, draws, matlab_links, records, save_octave

import unfold


@pytest.mark.parametrize("name", ["a.h5", "a.mat"])
def test_octave_hdf5(name, caplog):
    problem = drawn(11, M=6, K=3, Nt=2)
    links, rows = matlab_links(problem), draws(problem)
    users = cells([row["h_RU"][:, [k]] for k in range(3) for row in rows], (3, -1))
    rest = {"note": "信道", "weights": range(1, 6, 2), "h_RT": np.zeros((0, 0))}
    for values in (links, {"data": links | {"h_RU": users}}, {"trial": records(rows)}):
        save_octave(name, values | LIMITS | rest)
        assert_same_problem(unfold.load_problem(name), problem.replace(weights=[1, 3, 5]))
    assert "warning" not in caplog.text
    save_octave(name, {"data": links} | LIMITS)
    assert_same_problem(unfold.load_problem(name, names={"G_t": "data.value.G_t.value"}), problem)


@pytest.mark.parametrize("name", ["a.mat", "a.bin"])
@pytest.mark.parametrize(
    ("start", "cause"),
    [
        (b"Octave-1-L\0\3\0\0\0G_r", "Octave's binary format"),
        (b"# Created by Octave 10.3.0", "Octave's text format"),
        (gzip.compress(b"# Created by Octave", mtime=0), "compressed with gzip"),
    ],
    ids=["binary", "text", "zip"],
)
def test_other_formats_of_octave(name, start, cause):
    Path(name).write_bytes(start + bytes(200))
    with pytest.raises(unfold.InputError, match=f"{cause}.*-v7"):
        unfold.load_problem(name)


def test_a_locked_file_is_not_called_damaged():
    problem = drawn(2, M=5)
    problem.save("a.mat", "7.3")
    code = "import h5py; file = h5py.File('a.mat', 'r+', locking=True); print(flush=True); input()"
    pipes = {"stdin": subprocess.PIPE, "stdout": subprocess.PIPE}
    with subprocess.Popen([sys.executable, "-c", code], **pipes) as writer:
        writer.stdout.readline()
        with pytest.raises(unfold.InputError, match=r"^a\.mat: it is locked"):
            unfold.load_problem("a.mat")
        writer.communicate(b"\n")
    assert_same_problem(unfold.load_problem("a.mat"), problem)
