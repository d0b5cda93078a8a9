import shutil
from pathlib import Path

import pytest
import torch

from helpers import FOUR_STEPS, assert_same_run, disk_full_after, kill_when, start

TWENTY_STEPS = (*FOUR_STEPS, "trainer.steps=20")


def test_a_killed_run_resumes_to_the_same_weights(cli):
    def step():
        path = Path("killed/last.ckpt")
        return torch.load(path, weights_only=True)["global_step"] if path.exists() else 0

    kill_when(start(*TWENTY_STEPS, "output=killed"), step)
    assert 0 < step() < 20
    shutil.copytree("killed", "early", ignore=shutil.ignore_patterns("*.ckpt", "*.npz"))
    cli(*TWENTY_STEPS, "output=whole")
    for run in ("killed", "early"):
        cli("train", f"resume={run}")
        assert_same_run(run, "whole")


@pytest.mark.filterwarnings("error::pytest.PytestUnhandledThreadExceptionWarning")
def test_a_run_resumes_after_a_full_disk(cli, refused, whole):
    with disk_full_after(20_000):
        assert "File too large" in refused(*FOUR_STEPS, "output=full")
    cli("train", "resume=full")
    assert_same_run("full", whole)
