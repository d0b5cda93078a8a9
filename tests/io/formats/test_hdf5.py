import subprocess
import sys

import h5py
import numpy as np
import pytest

import unfold

from helpers import assert_same_problem, drawn
from writers import LIMITS, assert_reads, cells, channels, draws, matlab_links, records, save_octave


@pytest.mark.parametrize("name", ["a.h5", "a.hdf5", "a.mat", "a.npz", "a.dat", "a"])
@pytest.mark.parametrize("group", ["", "scene/links/"])
@pytest.mark.usefixtures("no_warning")
def test_plain_hdf5(problem, name, group):
    with h5py.File(name, "w") as file:
        file.update({group + k: v for k, v in channels(problem).items()} | LIMITS)
        file["comment"] = "traced"
        file.attrs.update(rcs=0.5, origin="a site", format_version=7)
    assert_reads(name, problem.replace(rcs=0.5))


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
