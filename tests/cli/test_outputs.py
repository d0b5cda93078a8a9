from pathlib import Path

import numpy as np
import pytest

import unfold

from helpers import assert_same_problem, drawn


@pytest.mark.usefixtures("nothing_written")
def test_the_output_may_not_be_the_input(refused):
    drawn(1, M=4).save("a.npz")
    before = Path("a.npz").read_bytes()
    Path("link.npz").symlink_to("a.npz")
    for output in ("a.npz", "./a.npz", "link.npz"):
        assert "also an input" in refused("solve", "input=a.npz", f"output={output}")
    assert Path("a.npz").read_bytes() == before


def test_chunks_do_not_change_the_files(cli):
    for chunk in (2, 100):
        cli("generate", f"output=a{chunk}.npz", "draws=7", f"chunk={chunk}")
        cli("solve", "input=a2.npz", f"output=b{chunk}.npz", f"chunk={chunk}")
    assert_same_problem(unfold.load_problem("a2.npz"), unfold.load_problem("a100.npz"), 1e-14)
    np.testing.assert_array_equal(np.load("b2.npz")["phi"], np.load("b100.npz")["phi"])


@pytest.mark.parametrize(
    ("users", "words", "expected"),
    [
        (4, "threads=1", [20]),
        (4, "threads=1 method=search options.starts=1 options.iterations=1", [16, 4]),
        (64, "threads=1 model_file=short.npz", [16, 4]),
        (64, "threads=2 model_file=short.npz", [20]),
        (64, "threads=2 method=search options.starts=1 options.iterations=1", [2, 1]),
    ],
)
def test_chunks_follow_the_work_and_the_threads(cli, updates, users, words, expected):
    drawn(sum(expected), K=users, Nr=users, Gamma_r_dB=None).save("a.npz")
    unfold.nn.Network(1, branches=1).save("short.npz")
    cli("solve", "input=a.npz", "output=b.npz", *words.split())
    assert updates == expected
