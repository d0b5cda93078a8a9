import shutil
from pathlib import Path

import pytest

from unfold.training.checkpoints import saved_step

from helpers import FOUR_STEPS, TINY_TRAINING, assert_same_run, disk_full_after


def test_a_killed_run_resumes_to_the_same_weights(cli, in_step):
    """A kill leaves what is on the disk at that moment, as a copy of the folder does."""
    in_step(5, lambda: shutil.copytree("whole", "killed"))
    cli(*TINY_TRAINING, "output=whole")
    assert saved_step(Path("killed")) == 3
    shutil.copytree("killed", "early", ignore=shutil.ignore_patterns("*.ckpt", "*.npz"))
    for run in ("killed", "early"):
        cli("train", f"resume={run}")
        assert_same_run(run, "whole")


@pytest.mark.filterwarnings("error::pytest.PytestUnhandledThreadExceptionWarning")
def test_a_run_resumes_after_a_full_disk(cli, refused, whole):
    with disk_full_after(20_000):
        assert "File too large" in refused(*FOUR_STEPS, "output=full")
    cli("train", "resume=full")
    assert_same_run("full", whole)
